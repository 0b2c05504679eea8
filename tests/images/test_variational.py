"""The variational engine, against closed forms, exact samplers and truths that its priors did not draw."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, sparse, stats

import bayesinv as bi
from bayesinv._core.linalg import packed
from bayesinv.engines.variational import bounds, fit, likelihood, penalties, terms
from bayesinv.engines.variational.products import products
from bayesinv.priors.adaptive.field_differences import differences_on

BELL = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256
SQUARE = bi.Grid.uniform(0, 1, 6, name="y") * bi.Grid.uniform(0, 2, 7, name="x")
DOMAINS = {
    "image": SQUARE,
    "volume": bi.Grid.uniform(0, 1, 3) * bi.Grid.uniform(0, 1, 2) * bi.Grid.uniform(0, 1, 4),
    "masked": SQUARE.where(np.arange(42).reshape(6, 7) % 11 > 0),
}


def photograph(side=32, prior=None, level=0.02, unit=1.0, **arguments):
    scene = bi.gallery.deblurring(side + 4, rng=0).truth
    data = np.random.default_rng(0).normal(signal.convolve(scene, BELL, "valid"), level)
    blur = bi.operators.Convolution(BELL, (side, side), "unknown")
    return bi.Problem(
        blur, unit * data, prior=prior or bi.priors.Adaptive(), truth=unit * scene[2:-2, 2:-2], **arguments
    )


def error(x, problem):
    return np.sqrt(np.mean((x - problem.truth) ** 2))


def coverage(found, problem):
    lo, hi = found.interval(0.95)
    return np.mean((lo <= problem.truth) & (problem.truth <= hi))


def test_packed_algebra_is_that_of_dense_matrices():
    vectors = np.random.default_rng(0).standard_normal((9, 4, 5))
    matrices, dense = packed.outer(vectors), np.einsum("cik,cjk->kij", vectors, vectors) / 9
    assert_allclose(packed.log_det(packed.cholesky(matrices)), np.linalg.slogdet(dense)[1])
    assert_allclose(packed.times(packed.inverse(packed.cholesky(matrices)), packed.times(matrices, vectors)), vectors)


@pytest.mark.parametrize("name", DOMAINS)
def test_the_assembled_precision_is_the_product_of_its_factors(name):
    domain, rng = DOMAINS[name], np.random.default_rng(0)
    differences, unit = differences_on(domain), np.eye(domain.size, dtype="f4")
    weights = packed.outer(rng.standard_normal((9, differences.parts, differences.count), "f4"))
    add_product, diagonal = differences.normal(weights)
    found = np.zeros_like(unit)
    add_product(unit, found)
    assert_allclose(found, differences.adjoint(packed.times(weights, differences.apply(unit))), atol=1e-5)
    assert_allclose(diagonal, found.diagonal(), atol=1e-5)


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("name", DOMAINS)
def test_the_density_has_its_gradient_and_is_a_scale_family(name, lower):
    prior = bi.priors.Adaptive(lower=lower).bind(DOMAINS[name])
    x, values = np.random.default_rng(0).random(prior.grid.size) + 0.1, {"prior_std": 0.1}
    assert_allclose(prior.gradient(x, values), bi.priors.Prior.gradient(prior, x, values), atol=1e-5)
    change = prior.log_density(3 * x, {"prior_std": 0.3}) - prior.log_density(x, values)
    assert_allclose(change, -(prior.grid.size - 1) * np.log(3))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("psf", [np.outer([1, -2, 4, 1], [3, 1, 1]), np.eye(3, 4)], ids=["separable", "streak"])
@pytest.mark.parametrize("boundary", ["unknown", "reflect", "periodic", "zero"])
def test_single_precision_products_are_the_operators(boundary, psf, masked):
    data = np.ma.masked_array(np.ones((5, 100)), masked & (np.arange(500) % 3 == 0))
    operator = bi.Problem(bi.operators.Convolution(1e20 * psf, (5, 100), boundary), data).extended.forward
    found, rng = products(operator), np.random.default_rng(0)
    matrix = operator.to_dense() / found.gain
    y, x = (rng.standard_normal((2, n), "f4") for n in matrix.shape)
    assert_allclose(found.apply(x), x @ matrix.T, atol=1e-5)
    assert_allclose(found.adjoint(y), y @ matrix, atol=1e-5)
    if found.gram:
        assert_allclose(found.gram(x), x @ matrix.T @ matrix, atol=1e-5)
    if found.squared:
        assert_allclose(found.squared(y), y @ matrix**2, atol=1e-5)


@pytest.mark.parametrize("masked", [False, True])
def test_the_normal_product_of_a_sparse_matrix_takes_one_pass(masked):
    rng = np.random.default_rng(0)
    data = np.ma.masked_array(np.ones(30), masked & (np.arange(30) % 3 == 0))
    operator = bi.Problem(sparse.csc_array(rng.random((30, 20)) * (rng.random((30, 20)) < 0.2)), data).forward
    found, weights = products(operator), rng.random(operator.shape[0], "f4")
    matrix, out = operator.to_dense() / found.gain, np.zeros((20, 20), "f4")
    found.add_normal(weights, np.eye(20, dtype="f4"), out)
    assert_allclose(out, matrix.T * weights @ matrix, atol=1e-5)
    assert_allclose(found.squared(weights[None])[0], weights @ matrix**2, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("factored", [0, 1000])
def test_under_a_gaussian_prior_it_finds_the_closed_form(factored, monkeypatch):
    monkeypatch.setattr(terms, "MOST_FACTORED", factored)
    problem = photograph(16, bi.priors.Smooth(1), extras={"ramp": np.arange(256.0) ** 2})
    exact, found = bi.posterior(problem), bi.posterior(problem, method="variational", executor=1)
    assert np.abs((found.mean - exact.mean) / exact.std).max() < 0.2
    assert_allclose(np.mean(found.std / exact.std), 1, atol=0.04)
    assert_allclose(list(found.scales.values()), [exact.scales[name] for name in found.scales], rtol=0.05)
    patch = np.pad(np.ones((4, 4)), 6)
    assert_allclose(found.functional(patch).std, exact.functional(patch).std, rtol=0.05)


def test_independent_cells_get_their_truncated_normals():
    data, box = np.linspace(-3, 4, 400), bi.priors.Bounded(bi.priors.Gaussian(std=1), lower=0, upper=3)
    problem = bi.Problem(sparse.eye_array(400), data, noise=bi.noise.Gaussian(std=1), prior=box)
    exact = stats.truncnorm(-data / 2**0.5, (6 - data) / 2**0.5, data / 2, 0.5**0.5)
    found = bi.posterior(problem, method="variational", executor=1)
    assert np.abs((found.mean - exact.mean()) / exact.std()).max() < 0.15
    assert_allclose(np.mean(found.std / exact.std()), 1, atol=0.02)
    assert np.abs((found.interval(0.9) - np.array(exact.interval(0.9))) / exact.std()).mean() < 0.1


def test_truncated_moments_hold_far_out_and_in_a_narrow_gap():
    a, b = np.array([30.0, -np.inf, -1, 0.5, -20]), np.array([np.inf, -12, 2, 0.501, 20])
    mean, variance = bounds.truncated_moments(a, b)
    assert_allclose(mean, stats.truncnorm.mean(a, b), atol=1e-6)
    assert_allclose(variance, stats.truncnorm.var(a, b), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [bi.priors.TotalVariation(), bi.priors.Positive(bi.priors.Smooth(1))], ids=repr)
def test_it_is_close_to_the_exact_sampler(prior):
    problem = photograph(10, prior, noise=bi.noise.Gaussian(std=0.02))
    draws = bi.sample(problem, 400, method="structured", rng=0, executor=1).posterior["x"]
    mean, std = draws.mean(("chain", "draw")).values, draws.std(("chain", "draw")).values
    found = bi.posterior(problem, executor=1)
    assert np.sqrt(np.mean(((found.mean - mean) / std) ** 2)) < 0.25
    assert 0.85 < np.median(found.std / std) < 1.15
    assert np.sqrt(np.mean(((problem.data.reshape(10, 10) - mean) / std) ** 2)) > 0.5


def test_adaptive_beats_a_gaussian_prior_and_covers_the_truth():
    problem = photograph()
    found = bi.posterior(problem, draws=100, executor=1)
    assert error(found.mean, problem) < error(bi.map_estimate(photograph(prior=bi.priors.Smooth(1))).x, problem)
    lo, hi = found.interval(0.95)
    inside = (lo <= problem.truth) & (problem.truth <= hi)
    inside = np.r_[inside[:17].ravel(), inside[17:, :12].ravel()]  # the bars in the last quarter are not resolved
    assert inside.mean() > 0.9
    assert_allclose(found.scales["noise_std"], 0.02, rtol=0.1)
    assert not found.exact
    assert "approximate" in repr(found)
    assert_array_equal(pickle.loads(pickle.dumps(found)).draw(2, rng=0), found.draw(2, rng=0))


@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("prior", [bi.priors.Adaptive(lower=0), bi.priors.TotalVariation()], ids=repr)
def test_the_answer_follows_the_units(prior, unit):
    plain, scaled = (bi.posterior(photograph(12, prior, unit=u), draws=16, executor=1) for u in (1, unit))
    assert np.abs((scaled.mean / unit - plain.mean) / plain.std).max() < 0.05
    assert_allclose(scaled.std / unit, plain.std, rtol=0.05)


@pytest.mark.parametrize("prior", [bi.priors.Adaptive(lower=0), bi.priors.Positive()], ids=repr)
@pytest.mark.parametrize("background", [0, 1])
def test_counts_give_draws_within_the_bound(prior, background):
    clean = photograph(24, level=0, unit=60)
    counts = np.random.default_rng(0).poisson(clean.data + background)
    problem = clean.replace(data=counts, prior=prior, noise=bi.noise.Poisson(background=background))
    idata = bi.sample(problem, 25, method="variational", rng=0, executor=1)
    x = idata.posterior["x"].values
    assert x.min() >= 0
    assert not idata.posterior.attrs["exact"]
    assert_allclose(x.mean(), problem.truth.mean(), rtol=0.04)
    assert error(x.mean(axis=(0, 1)), problem) < error(counts.reshape(24, 24) - background, problem)


def test_a_step_is_found_on_a_masked_grid():
    grid = bi.Grid.uniform(-1, 1, 24, name="y") * bi.Grid.uniform(-1, 1, 24, name="x")
    disc = grid.where(np.linalg.norm(grid.points, axis=-1) < 1)
    truth = 1.0 * (disc.points @ [1, 0.5] > 0.1)
    data = np.random.default_rng(0).normal(truth, 0.1)
    noise = bi.noise.Gaussian(std=0.1)
    problem = bi.Problem(
        sparse.eye_array(disc.size), data, grid=disc, noise=noise, prior=bi.priors.Adaptive(), truth=truth
    )
    found = bi.posterior(problem, draws=100, executor=1)
    assert error(found.mean, problem) < 0.05
    assert coverage(found, problem) > 0.88


def scattered(noise=None):
    """A wave on a disc, read at 100 cells on one side."""
    grid = bi.Grid.uniform(0, 1, 24, name="y") * bi.Grid.uniform(0, 1, 24, name="x")
    disc, rng = grid.where(np.linalg.norm(grid.points - 0.5, axis=-1) < 0.55), np.random.default_rng(0)
    truth = np.sin(5 * disc.points[:, 0]) * np.cos(4 * disc.points[:, 1])
    cells = rng.permutation(np.flatnonzero(disc.points[:, 0] < 0.6))[:100]
    reading, data = sparse.eye_array(disc.size, format="csr")[cells], rng.normal(truth[cells], 0.05)
    return bi.Problem(reading, data, grid=disc, noise=noise, prior=bi.priors.Adaptive(), truth=truth)


def holed():
    """A picture whose mask hides a square."""
    scene, hole = np.zeros((36, 36)), np.zeros((32, 32), bool)
    scene[:, :8] = scene[14:22, 16:24] = hole[8:24, 10:26] = 1
    data = np.random.default_rng(0).normal(signal.convolve(scene, BELL, "valid"), 0.02)
    blur = bi.operators.Convolution(BELL, hole.shape, "unknown")
    return bi.Problem(blur, np.ma.masked_array(data, hole), prior=bi.priors.Adaptive(), truth=scene[2:-2, 2:-2])


def test_the_band_covers_the_cells_beyond_the_readings(monkeypatch):
    problem = scattered(bi.noise.Gaussian(std=0.05))
    found = bi.posterior(problem, draws=100, executor=1)
    assert coverage(found, problem) > 0.92
    assert found.std.mean() < 3 * error(found.mean, problem)
    monkeypatch.setattr(penalties, "widened", lambda precisions, _: precisions)
    assert coverage(bi.posterior(problem, draws=100, executor=1), problem) < 0.85


def test_the_band_opens_in_a_hole_and_nowhere_else():
    problem = holed()
    std = bi.posterior(problem, draws=100, executor=1).std
    assert std[13:19, 15:21].mean() > 0.7 * problem.truth.std()
    assert std[27:, 10:].mean() < 0.02


def test_a_noise_level_that_the_readings_cannot_tell_is_flagged():
    with pytest.warns(bi.errors.BayesinvWarning, match="noise cannot be told"):
        found = bi.posterior(scattered(), draws=8, executor=1)
    assert found.scales["noise_std"] > 1e-4


@pytest.mark.parametrize("share", [0.5, 1e-4, 1 - 1e-4])
def test_the_fitted_and_the_free_directions_are_counted_to_a_small_relative_error(share):
    errors, others = np.random.default_rng(0).standard_normal((2, 64, 100))
    images = share * errors + np.sqrt(share * (1 - share)) * others
    assert_allclose(fit._shares(images, errors), [100 * share, 100 * (1 - share)], rtol=0.06)


def test_a_factored_precision_solves_as_the_iterations_do():
    state = fit.Iteration(scattered(), 0)
    state.advance()
    plain, factored = (terms.Precision(state.precision.terms, products) for products in (0, 10**6))
    right = plain.noise(3, np.random.default_rng(0))
    (x, steps), (y, none) = plain.solve(right, 1e-4), factored.solve(right, 1e-4)
    assert steps > none == 0
    assert_allclose(x, y, atol=1e-3 * x.std())


@pytest.mark.parametrize("level", [0, 0.1])
def test_a_blank_picture_stays_blank(level):
    problem = photograph(16).replace(data=np.random.default_rng(0).normal(np.ones(256), level), truth=np.ones(256))
    found = bi.posterior(problem.replace(noise=bi.noise.Gaussian(std=0.1)), draws=32, executor=1)
    assert error(found.mean, problem) < 0.03
    assert (found.std > 0.1 / 16 / 2).all()


def test_the_simultaneous_band_holds_whole_draws_and_the_usual_one_does_not():
    found = bi.posterior(photograph(8), draws=100, executor=1)
    draws = found.draw(200, rng=1)
    bands = (found.interval(0.8, simultaneous=flag) for flag in (True, False))
    whole, each = (((lo <= draws) & (draws <= hi)).all(axis=(1, 2)).mean() for lo, hi in bands)
    assert each < 0.1
    assert 0.8 - 3 * 0.03 < whole < 1


@pytest.mark.parametrize("is_correlated", [False, True])
def test_check_tells_correlated_noise_from_the_error_of_the_approximation(is_correlated):
    clean, white = photograph(96, level=0), np.random.default_rng(0).normal(0, 0.02, 96**2 + 1)
    problem = clean.replace(data=clean.data + white[1:] - 0.5 * is_correlated * white[:-1])
    kinds = {finding.kind for finding in bi.check(problem, bi.sample(problem, 4, rng=0, executor=1)).findings}
    assert ("correlated residuals" in kinds) == is_correlated


def test_an_unseen_level_is_refused():
    with pytest.raises(bi.errors.ImproperPosteriorError, match="level of x"):
        bi.posterior(photograph(8, extras={"baseline": 1}))


def test_reaching_a_cap_is_flagged(monkeypatch):
    monkeypatch.setattr(fit, "MOST_ROUNDS", 4)
    monkeypatch.setattr(terms, "MOST_FACTORED", 0)
    for module in (fit, terms):
        monkeypatch.setattr(module, "MOST_STEPS", 3)
    with pytest.warns(bi.errors.BayesinvWarning):
        flags = " ".join(bi.posterior(photograph(8), draws=8).flags)
    assert "had not settled" in flags
    assert "had not converged" in flags


@pytest.mark.parametrize("grain", [0, 4])
def test_the_data_pull_as_by_chance_unless_the_prior_misses_fine_detail(grain):
    rng, blur = np.random.default_rng(0), bi.operators.Convolution(BELL, (64, 64), "periodic")
    prior = bi.priors.Matern(nu=0.5, std=1, length=0.3, boundary="periodic")
    truth = prior.bind(blur.grid).draw({"prior_std": 1, "prior_length": 0.3}, 1, rng)[0]
    data = rng.normal(blur @ (truth + 0.1 * grain * rng.standard_normal(truth.shape)), 0.05)
    state = fit.Iteration(bi.Problem(blur, data, prior=prior, noise=bi.noise.Gaussian(std=0.05)), 0)
    for _ in range(4):
        state.advance()
    found, chance = state.pulls().mean(axis=1)
    assert found / chance > 2 if grain else found / chance == pytest.approx(1, abs=0.15)


def test_the_measure_of_hidden_detail_widens_a_texture_s_band_and_narrows_a_smooth_part_s(monkeypatch):
    rng, wide = np.random.default_rng(0), signal.convolve(BELL, BELL)
    white = rng.standard_normal((2, 72, 72))
    smooth = signal.convolve(white[0], signal.convolve(wide, wide), "same")
    scene = 0.1 * np.hstack([smooth / smooth.std(), white[1]])
    data = rng.normal(signal.convolve(scene, BELL, "valid"), 0.003)
    problem = bi.Problem(bi.operators.Convolution(BELL, data.shape, "unknown"), data, prior=bi.priors.Adaptive())

    def errors_in_stds():
        found = bi.posterior(problem)
        scores = (found.mean - scene[2:-2, 2:-2]) / found.std
        return scores[:, :55].std(), scores[:, -55:].std()

    smooth, texture = errors_in_stds()
    monkeypatch.setattr(penalties, "hidden_detail", lambda *_: 1)
    plain_smooth, plain_texture = errors_in_stds()
    assert plain_smooth < smooth < 1.2
    assert 0.8 < texture < plain_texture


@pytest.mark.parametrize("count", [1, 16])
def test_the_data_s_precision_is_the_dense_one_for_few_vectors_and_for_many(count):
    rng = np.random.default_rng(0)
    A, errors = sparse.random_array((30, 20), density=0.3, random_state=rng), rng.uniform(0.5, 2, 30)
    problem = bi.Problem(A, rng.standard_normal(30), noise=bi.noise.Gaussian(std=errors))
    rows, B = rng.standard_normal((count, 20), np.float32), A.toarray() / errors[:, None]
    likelihood.Likelihood(problem).term().add_product(rows, found := np.zeros_like(rows))
    assert_allclose(found, rows @ B.T @ B, atol=1e-4)
