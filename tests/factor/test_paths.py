"""Each fast path against the dense one, and against textbook formulas."""

import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from bayesinv._core.linalg.line import on_line
from bayesinv.domains.grid import unit_grid
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.engines.gaussian.factor import choose
from bayesinv.engines.gaussian.factor.economy import SquaredSpectrum
from bayesinv.errors import ImproperPosteriorError
from bayesinv.operators import Convolution, Difference, Kronecker
from bayesinv.priors import Gaussian, Matern, Penalty, Smooth
from tests.checks import assert_agrees, assert_close, draws_of

RNG = np.random.default_rng(0)
N = 451
T = (np.arange(N) + 0.5) / N
BLUR = np.exp(-((T[:, None] - T) ** 2) / (2 * 0.04**2)) / 45
DERIV2 = np.minimum.outer(T, T) * (1 - np.maximum.outer(T, T)) / 45
PLANE = bi.Grid.uniform(0, 2, 7) * bi.Grid.uniform(0, 1, 10)


def lopsided(*shape):
    return RNG.uniform(0, 2, shape) / np.prod(shape)


def mirrored(*shape):
    psf = lopsided(*shape)
    for axis in range(psf.ndim):
        psf = (psf + np.flip(psf, axis)) / 2
    return psf


def laplacian(boundary):
    gradient = Difference(PLANE, 1, boundary).matrix
    return sparse.csr_array(gradient.T @ gradient)


def _cases():
    for path, boundary, psf in (("fft", "periodic", lopsided), ("dct", "reflect", mirrored)):
        for grid, size in ((unit_grid((15,)), (21,)), (PLANE, (3, 5)), (unit_grid((4, 3, 6)), (3, 1, 3))):
            priors = [Gaussian(mean=1), Matern(length=0.2), Smooth(2), Penalty(Difference(grid, 1, boundary))]
            for prior in priors:
                yield path, Convolution(psf(*size), grid, boundary), prior, {}
        forward = Convolution(psf(3, 3), PLANE, boundary)
        for prior in (Matern(), Penalty(0.1 * laplacian(boundary)), Gaussian(precision=laplacian(boundary))):
            yield path, forward, prior, {}
    yield "fft", Convolution(np.ones((2, 2)), (6, 4), "periodic"), Smooth(1), {}  # its response has zeros
    yield "dct", Convolution([0, 1, 2, 1], 12), Smooth(1, boundary="free"), {}

    tall, wide, bell = lopsided(9, 7), lopsided(4, 10), np.exp(-(np.arange(-2.0, 3) ** 2))
    yield "kronecker", Kronecker(tall, wide), Matern(separable=True), {}
    yield "kronecker", Kronecker(wide, tall), Gaussian(profile=np.outer(1 + T[:10], 2 - T[:7])), {}
    yield "kronecker", Kronecker(wide, lopsided(2, 3), tall), Matern(length=[0.2, 1, 3], nu=np.inf), {}
    yield "kronecker", Kronecker(tall, wide), Gaussian(), {"profile": np.outer(np.arange(1, 10), [1, 2, 3, 1])}
    yield "kronecker", Convolution(np.outer(bell, bell[1:]), PLANE, "zero"), Gaussian(), {}

    uneven = bi.Grid(np.linspace(1, 2, N) ** 2)
    for prior in (Gaussian(), Matern(length=0.1), Matern(length=0.2, boundary="reflect"), Smooth(2)):
        yield "low-rank", BLUR, prior, {}
    yield "low-rank", BLUR[::2], Penalty(Difference(N, 1, "zero")), {"profile": 1 + T[::2]}
    yield "low-rank", aslinearoperator(np.vstack([BLUR, BLUR[:99]])), Penalty(np.diff(np.eye(N), axis=0)), {}
    yield "low-rank", bi.operators.Fredholm(np.hypot, 1 + T, uneven), Matern(length=2, nu=np.inf), {}
    yield "low-rank", lopsided(13, N), Matern(length=0.3), {}
    yield "low-rank", Kronecker(lopsided(3, 21), lopsided(5, 22)), Matern(length=0.3, nu=1.5), {}
    yield "low-rank", DERIV2, Matern(length=1), {}

    # Each of these lacks one condition of a fast path.
    forward = Convolution(mirrored(3, 3), PLANE)
    yield "dense", Convolution(lopsided(3, 3), PLANE), Matern(length=0.2), {}
    yield "dense", Convolution(np.ones(4), 12), Smooth(1), {}
    yield "dense", forward, Matern(length=0.2, boundary="free"), {}
    yield "dense", forward, Smooth(2, boundary="periodic"), {}
    yield "dense", forward, Penalty(Difference(PLANE, 2)), {}
    yield "dense", forward, Penalty(Difference((10, 7))), {}
    yield "dense", forward, Penalty(sparse.diags_array(np.r_[1 + 1e-6, np.ones(69)]) @ laplacian("reflect")), {}
    yield "dense", forward, Smooth(1), {"profile": 1 + T[:70]}
    yield "dense", Kronecker(tall, wide), Matern(length=0.2), {}
    yield "dense", BLUR * np.where(T < 0.5, 1, 1e-12), Gaussian(std=np.where(T < 0.5, 1, 1e12)), {}


CASES = list(_cases())


def problem_of(forward, prior, noise, std=None):
    model = bi.Problem(forward, np.ones(forward.shape[0]), prior=prior)
    clean = model.predict(1 + np.sin(np.linspace(0, 5, model.grid.size)))
    data = clean + 0.01 * clean.std() * np.random.default_rng(1).standard_normal(len(clean))
    return model.replace(data=data, noise=bi.noise.Gaussian(std=std, **noise))


def dense(monkeypatch, compute):
    with monkeypatch.context() as patch:
        patch.setattr(choose, "_fast", lambda *_: None)
        patch.setattr(choose, "_SMALL", np.inf)
        return compute()


@pytest.mark.parametrize(("path", "forward", "prior", "noise"), CASES, ids=lambda value: repr(value)[:24])
def test_each_path_agrees_with_the_dense_one(path, forward, prior, noise, monkeypatch):
    problem = problem_of(forward, prior, noise)
    fast = bi.posterior(problem)
    assert fast.path == path
    if path == "dense":
        return
    slow = dense(monkeypatch, lambda: bi.posterior(problem))
    assert slow.path == "dense"
    error = max(1e-8, fast.mixture.heaviest.truncation)
    assert error < 1e-4
    assert_close(fast.mean, slow.mean, error)
    np.testing.assert_allclose(fast.std, slow.std, rtol=error)
    assert fast.log_evidence == pytest.approx(slow.log_evidence, abs=100 * error)
    assert_close(fast.covariance(), slow.covariance(), error)
    assert_close(fast.predict().mean, slow.predict().mean, error)
    assert_close(fast.predict().std, slow.predict().std, error)
    spectrum = pickle.loads(pickle.dumps(fast.mixture)).heaviest.spectrum
    modes = np.eye(len(spectrum.s))
    images = problem.weighting().apply(problem.predict(spectrum.expand(modes)))
    assert_close(images, spectrum.left(modes * spectrum.s), error)


@pytest.mark.parametrize(
    ("forward", "prior"),
    [
        (Convolution(lopsided(2, 3), (5, 4), "periodic"), Smooth(1)),
        (Convolution(mirrored(3, 3), (5, 4)), Matern(length=0.3)),
        (Kronecker(lopsided(2, 4), lopsided(3, 5)), Matern(length=0.3, separable=True)),
        (BLUR, Penalty(Difference(N))),
        (lopsided(13, N), Matern(length=0.05)),
    ],
)
def test_draws_keep_the_variance_that_the_data_do_not_see(forward, prior):
    problem = problem_of(forward, prior, {}, std=0.01)
    posterior, cells = bi.posterior(problem), slice(None, None, 1 + problem.grid.size // 20)
    draws = posterior.draw(3000, rng=0).reshape(2, 1500, -1)
    assert_agrees(draws[..., cells], posterior.mean.reshape(-1)[cells], posterior.std.reshape(-1)[cells])


def test_a_tiny_posterior_variance_survives_the_low_rank_path(monkeypatch):
    problem = problem_of(BLUR, Smooth(4, std=1e6), {}, std=1e-4)
    fast, slow = bi.posterior(problem), dense(monkeypatch, lambda: bi.posterior(problem))
    assert fast.path == "low-rank"
    np.testing.assert_allclose(fast.std, slow.std, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("make", [lambda unit: unit * BLUR, lambda unit: Convolution([unit, 2 * unit, unit], N)])
def test_units_do_not_matter(make, unit):
    plain, scaled = (bi.posterior(problem_of(make(u), Smooth(1), {})) for u in (1, unit))
    assert scaled.path == plain.path != "dense"
    assert_close(scaled.std, plain.std, 1e-6)


@pytest.mark.parametrize("forward", [Convolution([0.1, -0.3, 0.2], 9, "periodic"), BLUR - BLUR.mean(axis=1)[:, None]])
def test_an_unseen_level_is_refused(forward):
    with pytest.raises(ImproperPosteriorError):
        bi.posterior(problem_of(forward, Smooth(1), {}))


@pytest.mark.parametrize("forward", [Convolution(mirrored(5), N), BLUR, Kronecker(lopsided(9, 7), lopsided(4, 10))])
def test_the_classical_filters_take_the_same_paths(forward, monkeypatch):
    problem = problem_of(forward, Gaussian(), {})
    for method in (lambda: bi.regularize.tikhonov(problem, "gcv"), lambda: bi.regularize.tsvd(problem, 9)):
        assert_close(method().x, dense(monkeypatch, method).x, 1e-5)


@pytest.mark.parametrize(
    ("forward", "prior", "path"),
    [
        (Convolution(mirrored(5, 5), (200, 301)), Matern(length=0.1), "dct"),
        (Kronecker(lopsided(20, 200), lopsided(30, 301)), Matern(length=0.1, separable=True), "kronecker"),
        (bi.operators.Fredholm(np.hypot, 1 + T[::2], bi.Grid.uniform(0, 1, 20_000)), Matern(length=0.1), "low-rank"),
    ],
)
def test_large_problems_need_no_dense_prior(forward, prior, path):
    posterior = bi.posterior(problem_of(forward, prior, {}))
    assert posterior.path == path
    assert posterior.predict().std.max() < posterior.scales["noise_std"]
    first = posterior.grid.points.reshape(posterior.grid.size, -1)[0]
    assert posterior.at(first).std.item() == pytest.approx(posterior.std.flat[0], rel=1e-6)
    assert 0.3 < np.std((posterior.draw(20, rng=0) - posterior.mean) / posterior.std) < 2


@pytest.mark.parametrize("ripple", [0, 1])
def test_with_an_unknown_length_the_rank_follows_the_data(ripple, monkeypatch):
    """A ripple that lies beyond the leading modes must not be taken for noise."""
    monkeypatch.setattr(choose, "_SMALL", 100)
    forward, t = np.tri(226) / 226, T[::2]
    data = forward @ np.sin(5 * t) + ripple * 0.1 * np.sin(600 * t) + 0.02 * np.random.default_rng(0).normal(size=226)
    problem = bi.Problem(forward, data, prior=Matern(length=stats.lognorm(0.3, scale=0.7)))
    fast, slow = bi.posterior(problem), dense(monkeypatch, lambda: bi.posterior(problem))
    assert fast.path == ("dense" if ripple else "low-rank")
    assert fast.scales == pytest.approx(dict(slow.scales), rel=0.01)
    assert np.abs((fast.mean - slow.mean) / slow.std).max() < fast.tolerance < 5e-3
    np.testing.assert_allclose(fast.std, slow.std, rtol=fast.tolerance)
    assert fast.log_evidence == pytest.approx(slow.log_evidence, abs=fast.tolerance)
    first = fast.draw(3, rng=0)
    fast.mixture._conditionals.clear()
    np.testing.assert_array_equal(fast.draw(3, rng=0), first)
    mode = bi.map_estimate(problem)
    fixed = problem.replace(prior=Matern(length=mode.scales["prior_length"]))
    assert_close(mode.x, bi.regularize.tikhonov(fixed, mode.parameter, L="prior").x, 1e-10)


def test_a_rough_field_takes_few_squared_factorizations(monkeypatch):
    monkeypatch.setattr(choose, "_SMALL", 100)
    rng = np.random.default_rng(0)
    forward = np.eye(200)[rng.permutation(200)[:170]]
    problem = bi.Problem(forward, forward @ np.cumsum(rng.normal(size=200)) + 0.1 * rng.normal(size=170))
    fast, slow = bi.posterior(problem), dense(monkeypatch, lambda: bi.posterior(problem))
    assert isinstance(fast.mixture.heaviest.spectrum, SquaredSpectrum)
    assert len(fast.mixture._scales) < len(slow.mixture._scales)
    assert np.abs((fast.mean - slow.mean) / slow.std).max() < fast.tolerance < 1e-3
    for ours, theirs in ((fast, slow), (fast.predict(), slow.predict()), (fast.at([0.5, 1.1]), slow.at([0.5, 1.1]))):
        np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-3)
    lengths = [draws_of(bi.sample(problem, 500, rng=0), "prior_length")]
    lengths.append(dense(monkeypatch, lambda: draws_of(bi.sample(problem, 500, rng=1), "prior_length")))
    assert stats.ks_2samp(*map(np.ravel, lengths)).pvalue > 0.001


def test_very_precise_data_keep_the_modes_that_a_dense_root_would_lose():
    """Without them the evidence jumps by tens as the length grows, and its integral does not settle."""
    t = np.linspace(0, 1, 100)
    problem = bi.Problem(np.eye(100), np.sin(9 * t) + 1e-7 * np.random.default_rng(0).normal(size=100))
    assert Mixture(problem).tolerance < 1e-3


@pytest.mark.parametrize(
    ("density", "suits"),
    [
        (stats.norm(-2.2, 0.004), True),
        (stats.norm(4.1, 0.2), True),
        (stats.skewnorm(3, 0.3, 0.15), True),
        (stats.norm(0, 1), False),
        (stats.uniform(-0.5, 0.7), False),
        (stats.dgamma(30, -1.6, 0.05), False),
    ],
    ids=["narrow", "far", "skewed", "wide", "edged", "two peaks"],
)
def test_the_sparing_rule_keeps_its_tolerance_or_declines(density, suits):
    rule = on_line(lambda place: max(float(density.logpdf(place)), -1e6 - abs(place)))
    assert (rule is not None) == suits
    if rule:
        assert abs(rule.log_integral) < rule.tolerance < 1e-3
        assert rule.weights @ rule.points[:, 0] == pytest.approx(density.mean(), abs=0.005 * density.std())
