"""Units, degenerate data and unusable settings, for every method and rule."""

from functools import partial

import numpy as np
import pytest

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.errors import ImproperPosteriorError, InputError
from tests.checks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")

BASE = bi.gallery.phillips(16, 0.02, rng=0)
A, Y, STD = BASE.forward.to_dense(), BASE.data, BASE.known["noise_std"]
NAMES = ["tikhonov", "tsvd", "generalized_inverse", "selective_svd", "damped_svd", "iterated_tikhonov", "downsampled"]
NAMES += ["lsqr", "landweber", "kaczmarz", "gmres", "rrgmres", "minres", "rrminres", "hybrid_lsqr", "hybrid_gmres"]
NAMES += ["nonnegative", "l1", "total_variation", "wavelet_vaguelette"]
# Each takes a problem and the unit of its x.
METHODS = {name: lambda p, unit, name=name: getattr(reg, name)(p).x for name in NAMES} | {
    "maxent": lambda p, unit: reg.maxent(p, reference=unit).x,
    "bounded": lambda p, unit: reg.tikhonov(p, "discrepancy", bounds=(0, unit)).x,
    "smooth": lambda p, unit: reg.tikhonov(p, "gcv", bi.operators.Difference(p.grid.size, 2), unit).x,
    "norm bound": lambda p, unit: reg.tikhonov(p, reg.NormBound(2 * unit)).x,
    "strict": lambda p, unit: np.array(reg.strict_bounds(p, np.ones(p.grid.size), 5 * unit)),
    "minimax": lambda p, unit: np.array(reg.minimax_interval(p, np.ones(p.grid.size), 5 * unit)),
}
UNITS = [(1e20, 1), (1e-20, 1), (1, 1e20), (1, 1e-20), (1e20, 1e-20)]


def assert_free_of_units(solve, known=True, units=UNITS):
    def at(data, operator):
        noise = bi.noise.Gaussian(std=STD * data) if known else None
        return solve(bi.Problem(A * operator, Y * data, noise=noise), data / operator) * operator / data

    expected = at(1, 1)
    for data, operator in units:
        assert_close(at(data, operator), expected, 1e-4)


@pytest.mark.parametrize("name", METHODS)
def test_methods_in_any_units(name):
    assert_free_of_units(METHODS[name])


@pytest.mark.parametrize("method", [reg.tikhonov, reg.tsvd, reg.lsqr, reg.hybrid_lsqr, reg.nonnegative])
@pytest.mark.parametrize("rule", [*reg.rules.RULES, None])
def test_rules_in_any_units(method, rule):
    known = rule in ("discrepancy", "chi2", "upre")
    try:
        method(BASE, rule)
    except InputError as error:  # a rule that has no meaning for the method says so
        assert rule in ("chi2", "evidence") or "hybrid" in str(error)  # noqa: PT017
    else:
        assert_free_of_units(lambda p, unit: method(p, rule).x, known, [(1e20, 1e-20), (1e-20, 1e20)])


def test_source_conditions_and_the_noise_estimate_in_any_units():
    def radius(problem, unit):  # of w, where x = (AᵀA)^½ w
        return 3 * unit / np.abs(problem.forward.to_dense()).max()

    assert_free_of_units(lambda p, unit: reg.pinsker(p, radius(p, unit)).x)
    assert_free_of_units(lambda p, unit: reg.tikhonov(p, reg.APriori(radius(p, unit))).x)
    assert_free_of_units(lambda p, unit: reg.estimate_noise(p) / p.data.max() * unit, known=False)


@pytest.mark.parametrize("name", NAMES)
def test_zero_data_give_zero(name):
    for noise in (bi.noise.Gaussian(std=1), None):
        if noise or name not in ("selective_svd", "wavelet_vaguelette"):
            assert np.abs(getattr(reg, name)(bi.Problem(A, 0 * Y, noise=noise)).x).max() < 1e-9


@pytest.mark.parametrize(("shape", "known"), [((1, 1), True), ((1, 4), True), ((4, 1), True), ((1, 1), False)])
def test_one_reading_or_one_unknown(shape, known):
    problem = bi.Problem(
        np.full(shape, 2.0), np.full(shape[0], 3.0), noise=bi.noise.Gaussian(std=0.1) if known else None
    )
    assert_close(reg.tikhonov(problem, 1).x, np.full(shape[1], 6 * shape[0] / (4 * shape[0] * shape[1] + 1)))
    for name in [*NAMES, "maxent"]:
        try:
            x = getattr(reg, name)(problem).x
        except InputError:
            assert name not in ("tikhonov", "tsvd", "lsqr", "nonnegative", "l1", "total_variation")
        else:
            assert (np.abs(x) <= 1.5 + 1e-6).all(), name


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reg.tikhonov(BASE, "l-curve"), "Did you mean 'lcurve'"),
        (lambda: reg.tikhonov(BASE, -1), "cannot be negative"),
        (lambda: reg.tikhonov(BASE, np.nan), "not finite"),
        (lambda: reg.tikhonov(BASE, reg.GCV), "Call it"),
        (lambda: reg.tikhonov(BASE, 1, np.eye(5)), "5 columns"),
        (lambda: reg.tikhonov(BASE, 1, x0=np.ones(5)), "x0 has shape"),
        (lambda: reg.tikhonov(BASE, 1, start=0), "start has no effect"),
        (lambda: reg.tikhonov(BASE, 1, bounds=(1, 0)), "not below"),
        (lambda: reg.tikhonov(A), "problem must be"),
        (lambda: reg.tsvd(BASE, 2.5), "whole number"),
        (lambda: reg.tsvd(BASE, 17), "only 16"),
        (lambda: reg.tsvd(BASE, "evidence"), "for Tikhonov's method"),
        (lambda: reg.lsqr(BASE, 3, max_steps=9), "max_steps"),
        (lambda: reg.lsqr(BASE, 3, preconditioner="prior"), "known shape"),
        (lambda: reg.hybrid_lsqr(BASE, k=3, tolerance=0.1), "tolerance"),
        (lambda: reg.landweber(BASE, 3, step=1), "diverges"),
        (lambda: reg.kaczmarz(BASE, 3, relaxation=2), "diverges"),
        (lambda: reg.filtered(BASE, [1, 1], 0.1), "lam has no effect"),
        (lambda: reg.maxent(BASE, 0), "lam must be positive"),
        (lambda: reg.downsampled(BASE, 0.1), "by a rule"),
        (lambda: reg.Discrepancy(delta=-1), "delta must be positive"),
    ],
)
def test_an_unusable_setting_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("method", [reg.tikhonov, reg.nonnegative, reg.l1, partial(reg.l1, bounds=(0, None))])
def test_a_null_vector_that_the_operator_shares_with_l_is_refused(method):
    blind = bi.Problem(A - A.mean(axis=1, keepdims=True), Y)
    with pytest.raises(ImproperPosteriorError):
        method(blind, 0.1, bi.operators.Difference(16))


def test_the_same_where_the_operator_is_too_large_to_factorize():
    n = 5000
    with pytest.raises(ImproperPosteriorError):
        reg.tikhonov(bi.Problem(bi.operators.Difference(n, 2), np.ones(n - 2)), 0.1, bi.operators.Difference(n))


def test_the_problems_own_prior_brings_its_mean():
    problem = BASE.replace(prior=bi.priors.Matern(mean=np.linspace(1, 3, 16), std=0.2, length=3))
    mode = bi.map_estimate(problem).x
    assert_close(reg.tikhonov(problem, STD / 0.2, "prior").x, mode)
    assert_close(reg.hybrid_lsqr(problem, STD / 0.2, 16, preconditioner="prior").x, mode, 1e-6)
    assert_close(reg.lsqr(problem, 0, preconditioner="prior").x, problem.prior.mean)


def test_minres_with_error_bars_measures_x_in_its_own_units():
    bars = STD * np.linspace(1, 2, 16)
    plain, scaled = (reg.minres(bi.Problem(A * u, Y * u, noise=bi.noise.Gaussian(std=bars * u)), 3) for u in (1, 1e20))
    assert scaled.solution_norm == pytest.approx(plain.solution_norm)


@pytest.mark.parametrize("method", [reg.gmres, reg.rrgmres, reg.rrminres, reg.lsqr])
def test_an_iteration_on_a_singular_operator_ends_before_rounding_takes_over(method):
    grid = bi.Grid.uniform(0, 1, 3, name="a") * bi.Grid.uniform(0, 1, 4, name="b")
    singular = bi.operators.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, grid, "periodic").to_dense()
    for y in 1 + 0.1 * np.random.default_rng(0).standard_normal((10, 12)):
        path = method(bi.Problem(singular, y), 12).path
        assert_close(path.residual_norms, np.linalg.norm(path.iterates @ singular - y, axis=1), 1e-2)


@pytest.mark.parametrize("rule", ["lcurve", "quasi", "ncp"])
@pytest.mark.parametrize("method", [reg.landweber, reg.kaczmarz])
def test_rounding_after_convergence_is_not_passed_off_as_an_optimum(method, rule):
    orthogonal = np.linalg.qr(np.random.default_rng(1).standard_normal((16, 16)))[0]
    assert method(bi.Problem(3 * orthogonal, Y), rule).flags


def test_truncating_among_equal_singular_values_is_flagged():
    assert reg.tsvd(bi.Problem(np.eye(16), Y, noise=bi.noise.Gaussian(std=1))).flags == ("flat",)
