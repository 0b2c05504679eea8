"""The structured engine on fields: units, its choice of moves, other engines' answers, and what it refuses."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

import bayesinv as bi
from bayesinv import priors
from bayesinv._core.adapters.arviz import ess_and_rhat, to_groups
from bayesinv.engines.gibbs.choose import kernel
from tests.checks import assert_agrees, assert_close, draws_of

refusal = bi.engines.Structured().unsupported


def blurred(n, prior, *, noise=0.05, known=False, data_unit=1.0, x_unit=1.0):
    t = (np.arange(n) + 0.5) / n
    A = stats.norm.pdf(t[:, None] - t, scale=0.08) / n
    y = A @ ((t > 0.3) & (t < 0.6)) + noise * np.random.default_rng(0).standard_normal(n)
    stated = bi.noise.Gaussian(std=noise * data_unit) if known else None
    return bi.Problem(A * data_unit / x_unit, y * data_unit, prior=prior, noise=stated)


def columns(idata, data_unit=1.0, x_unit=1.0):
    scales = draws_of(idata, "noise_std") / data_unit, draws_of(idata, "prior_std") / x_unit
    return np.concatenate([draws_of(idata) / x_unit, *np.log(scales)], axis=-1)


def gap(a, b):
    """The largest difference of two sets of draws in their means and mean deviations, in Monte Carlo errors."""
    middle = np.median(a, axis=(0, 1))
    a, b = (np.concatenate([draws, np.abs(draws - middle)], axis=-1) for draws in (a, b))
    variance = sum(draws.var(axis=(0, 1)) / ess_and_rhat(draws)[0] for draws in (a, b))
    return np.abs((a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) / np.sqrt(variance)).max()


@pytest.mark.parametrize("prior", [priors.Positive(), priors.TotalVariation()], ids=repr)
@pytest.mark.slow
def test_the_units_do_not_matter(prior):
    def run(seed, **units):
        return columns(bi.sample(blurred(10, prior, **units), rng=seed, executor=1), **units)

    plain = run(0)
    assert gap(plain, run(1, data_unit=1e-20, x_unit=1e20)) < 4.5
    assert gap(plain, run(2, data_unit=1e20, x_unit=1e-20)) < 4.5
    assert gap(plain, plain.mean(axis=(0, 1)) + 0.8 * (plain - plain.mean(axis=(0, 1)))) > 4.5


@pytest.mark.slow
def test_nuts_agrees_on_a_positive_field():
    # Eight readings leave the default hyperpriors a funnel, in which NUTS diverges and so could not be the judge.
    noise = bi.noise.Gaussian(std=stats.lognorm(0.3, scale=0.05))
    problem = blurred(8, priors.Positive(priors.Matern(nu=1.5, std=stats.lognorm(0.5)))).replace(noise=noise)
    theirs = bi.sample(problem, method="nuts", rng=0, executor=1, target_accept=0.95)
    assert gap(columns(bi.sample(problem, rng=0, executor=1)), columns(theirs)) < 4.5


@pytest.mark.parametrize("nu", [2.5, np.inf])
def test_bounds_that_are_never_reached_leave_the_closed_form(nu):
    field = priors.Matern(std=1, length=0.5, nu=nu)
    problem = blurred(60, priors.Bounded(field, lower=-100))
    assert nu < np.inf or problem.prior.root.basis.shape[1] < 20  # numerically singular
    exact = bi.posterior(problem.replace(prior=field))
    assert_agrees(draws_of(bi.sample(problem, rng=0, executor=1)), exact.mean, exact.std)


def test_a_singular_covariance_keeps_x_in_its_range():
    line = np.array([1.0, 2.0, 0.0])
    prior = priors.Positive(priors.Gaussian(cov=np.outer(line, line)))
    x = draws_of(bi.sample(bi.Problem(np.eye(3), [-1, -1, 5], noise=bi.noise.Gaussian(std=1), prior=prior), rng=0))
    assert_close(x, x[..., :1] * line, 1e-14)
    exact = stats.truncnorm(0.5 * 6**0.5, np.inf, -0.5, 6**-0.5)
    assert_agrees(x[..., :1], exact.mean(), exact.std())


def test_a_singular_covariance_that_misses_the_bounds_is_refused():
    prior = priors.Positive(priors.Gaussian(mean=-1, cov=[[1, -1], [-1, 1]]))
    with pytest.raises(ValueError, match="No x that the prior allows lies inside the bounds"):
        bi.sample(bi.Problem(np.eye(2), [1, 1], noise=bi.noise.Gaussian(std=1), prior=prior))


def test_noise_too_low_for_a_cholesky_factor():
    idata = bi.sample(blurred(24, priors.TotalVariation(), noise=1e-9), rng=0, executor=1)
    lo, hi = np.quantile(draws_of(idata, "noise_std"), [0.001, 0.999])
    assert 1e-11 < lo < 1e-9 < hi < 1e-6
    truth, x = np.r_[np.zeros(7), np.ones(7), np.zeros(10)], draws_of(idata)
    assert (np.abs(x.mean(axis=(0, 1)) - truth) < 4 * x.std(axis=(0, 1))).all()


IMAGE = bi.operators.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, (48, 48))


@pytest.mark.parametrize(
    ("forward", "prior", "moves"),
    [
        (sparse.eye_array(5000), priors.TotalVariation(), "banded"),
        (np.random.default_rng(0).standard_normal((30, 400)), priors.Horseshoe(), "wide"),
        (IMAGE, priors.TotalVariation(), "cells"),
        (IMAGE, priors.Positive(priors.Smooth()), "cells"),
    ],
    ids=["signal", "few readings", "image", "positive image"],
)
def test_structure_chooses_the_moves(forward, prior, moves):
    rng = np.random.default_rng(0)
    chosen = kernel(bi.Problem(forward, 1 + rng.random(forward.shape[0]), prior=prior), "auto", 1)
    assert chosen.moves == moves
    assert np.isfinite(chosen.draw(chosen.start(rng), rng, 2, 1)["x"]).all()


def test_what_it_cannot_sample_is_left_to_other_engines():
    problem = blurred(8, priors.Positive())
    widths = bi.operators.Parametric(lambda gain: gain * np.eye(8), gain=stats.uniform(1, 1))
    assert "Gaussian noise" in refusal(problem.replace(noise=bi.noise.StudentT()))
    assert "unknown parameters" in refusal(problem.replace(forward=widths))
    assert "dense covariance" in refusal(bi.Problem(IMAGE, np.ones(48 * 48), prior=priors.Positive()))
    with pytest.raises(ValueError, match="needs a prior with a penalty"):
        bi.sample(problem, moves="cells")


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")  # the runs are short
@pytest.mark.parametrize(
    ("prior", "moves"),
    [(priors.Positive(), "auto"), (priors.Horseshoe(), "auto"), (priors.Laplace(), "cells")],
    ids=repr,
)
def test_a_run_continues_from_its_checkpoint_on_any_number_of_cores(prior, moves, tmp_path):
    problem, options = blurred(8, prior), {"rng": 0, "chains": 2, "tune": 50, "moves": moves}
    whole = bi.sample(problem, 60, executor=1, **options)
    bi.sample(problem, 30, checkpoint=tmp_path / "run", executor=1, **options)
    resumed = bi.sample(problem, 60, checkpoint=tmp_path / "run", executor=2 if moves == "auto" else 1, **options)
    np.testing.assert_array_equal(draws_of(resumed), draws_of(whole))
    assert to_groups(whole)["posterior"].attrs["exact"]


NOISE, STD = 0.05, 0.3
SQUARE, ABSOLUTE = NOISE / STD, np.sqrt(2 * np.sqrt(2) * NOISE**2 / STD)
SECOND = np.diff(np.eye(36), 2, axis=0)


@pytest.mark.parametrize(
    ("prior", "classical"),
    [
        (priors.Positive(priors.Gaussian(std=STD)), lambda p: bi.regularize.nonnegative(p, SQUARE)),
        (
            priors.Positive(priors.Penalty(SECOND, mean=0.1, std=STD)),
            lambda p: bi.regularize.nonnegative(p, SQUARE, SECOND, 0.1),
        ),
        (
            priors.Positive(priors.Matern(std=STD, length=0.2, nu=1.5)),
            lambda p: bi.regularize.nonnegative(p, SQUARE, np.linalg.inv(p.prior.root.basis)),
        ),
        (priors.Laplace(std=STD), lambda p: bi.regularize.l1(p, ABSOLUTE)),
        (priors.Laplace(SECOND, std=STD), lambda p: bi.regularize.l1(p, ABSOLUTE, SECOND)),
        (priors.TotalVariation(std=STD), lambda p: bi.regularize.total_variation(p, ABSOLUTE)),
        (
            priors.TotalVariation(std=STD, isotropic=False),
            lambda p: bi.regularize.total_variation(p, ABSOLUTE, isotropic=False),
        ),
        (
            priors.Bounded(priors.TotalVariation(std=STD), lower=0, upper=0.9),
            lambda p: bi.regularize.total_variation(p, ABSOLUTE, bounds=(0, 0.9)),
        ),
    ],
)
@pytest.mark.parametrize("shape", [(36,), (4, 9)])
def test_the_map_is_the_classical_estimate(prior, classical, shape):
    problem = blurred(36, None, known=True).replace(prior=prior, grid=bi.operators.Difference(shape).grid)
    found, expected = bi.map_estimate(problem), classical(problem)
    # Isotropic norms leave the solver a gap of about 1e-9, and so x right to its root.
    assert_close(found.x, expected.x, 1e-4 if len(shape) > 1 and "TotalVariation" in repr(prior) else 1e-5)
    assert found.parameter == pytest.approx(expected.parameter)
    assert found.solution_norm == pytest.approx(expected.solution_norm, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_map_does_not_depend_on_the_units(unit):
    for make in (lambda std: priors.Positive(priors.Matern(std=std)), lambda std: priors.TotalVariation(std=std)):
        other = blurred(20, make(STD * unit), known=True, data_unit=1 / unit, x_unit=unit)
        assert_close(bi.map_estimate(other).x / unit, bi.map_estimate(blurred(20, make(STD), known=True)).x, 1e-6)


def test_the_map_sets_an_unknown_scale_where_its_marginal_peaks():
    y, logs = np.array([2.0, -0.3, 0.1, 1.2, 0.4, -2.5]), np.linspace(-2, 2, 801)
    problem = bi.Problem(np.eye(6), y, noise=bi.noise.Gaussian(std=0.3), prior=priors.Laplace(std=stats.lognorm(1)))
    x = np.linspace(-6, 6, 2001)
    evidence = stats.laplace.pdf(x, scale=np.exp(logs)[:, None] / 2**0.5) @ stats.norm.pdf(y - x[:, None], scale=0.3)
    peak = logs[np.argmax(np.log(evidence).sum(axis=1) - logs**2 / 2)]
    found = bi.map_estimate(problem)
    assert np.log(found.scales["prior_std"]) == pytest.approx(peak, abs=0.05)  # its posterior std is 0.39
    assert_close(found.x, bi.regularize.l1(problem, found.parameter).x, 1e-6)


def test_a_horseshoe_has_no_map():
    with pytest.raises(ValueError, match="no MAP estimate"):
        bi.map_estimate(blurred(8, priors.Horseshoe()))


@pytest.mark.parametrize("prior", [priors.Positive(), priors.TotalVariation()], ids=repr)
def test_a_vague_hyperprior_does_not_set_the_start(prior):
    def run(seed, precision):
        problem = blurred(16, prior).replace(noise=bi.noise.Gaussian(precision=precision))
        return columns(bi.sample(problem, rng=seed, executor=1))

    # Where the data have weight both densities are nearly 1 / precision, but the median of the first is 1e-295.
    assert gap(run(0, stats.gamma(1e-3, scale=1e6)), run(1, stats.loguniform(1, 1e6))) < 4.5


def test_the_default_band_holds_a_peak_beside_a_long_stretch_of_zeros():
    made = bi.gallery.heat(48, noise=0.01, rng=0).replace(prior=priors.Positive(), noise=None)
    idata = bi.sample(made, rng=0, executor=1)
    (floor,) = (finding for finding in bi.check(made, idata).findings if finding.kind == "floor")
    assert made.truth[list(floor.where)].max() < 0.1 * made.truth.max()
    lo, hi = np.quantile(draws_of(idata), [0.025, 0.975], axis=(0, 1))
    assert ((lo < made.truth) & (made.truth < hi))[made.truth > 0.02 * made.truth.max()].mean() > 0.8


def test_few_readings_of_many_cells_need_no_square_matrix():
    rng, n = np.random.default_rng(0), 5000
    problem = bi.Problem(rng.standard_normal((5, n)), np.ones(5), prior=priors.Horseshoe())
    tracemalloc.start()
    kernel(problem, "auto", 1)
    problem.prior.draw({"prior_std": 1.0}, 2, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n


@pytest.mark.slow
def test_total_variation_is_calibrated_though_its_level_is_flat():
    problem = blurred(12, priors.TotalVariation(std=stats.lognorm(0.5)), known=True)
    assert bi.calibrate(problem, 60, draws=100, tune=50, rng=0, executor=1).ok
