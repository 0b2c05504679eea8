"""What `Constrained` makes of its arguments: shapes on any grid, scales, and contradictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv import priors
from bayesinv.errors import InputError
from bayesinv.priors import Constrained

FIRST, LAST = np.eye(8)[[0, -1]]


def stated(prior, grid=None):
    return bi.Problem(np.eye(8), np.ones(8), noise=bi.noise.Gaussian(std=1), prior=prior, grid=grid)


@pytest.mark.parametrize(
    "grid", [bi.Grid([0, 1, 2, 5, 6, 10, 11, 30]), bi.Grid.log(1e-3, 1e3, 8), bi.Grid(np.linspace(9, 2, 8))], ids=repr
)
def test_shapes_are_those_of_the_points(grid):
    t = grid.points
    meets = stated(Constrained(monotone="increasing", concave=True), grid).prior.constraints.contains
    assert meets(np.array([t, t**0.9, np.log1p(t)])).all()
    assert not meets(np.array([-t, t**1.1, -np.sqrt(t)])).any()
    x = stated(Constrained(priors.Matern(std=1, length=3), total=5), grid).prior.center
    assert x @ grid.weights == pytest.approx(5)


@pytest.mark.parametrize(
    ("prior", "unknown"),
    [
        (Constrained(monotone="increasing"), ["prior_std"]),
        (Constrained(priors.Matern(mean=3), convex=True, monotone="decreasing"), ["prior_std"]),
        (priors.Positive(Constrained(priors.Smooth(2), monotone="decreasing")), ["prior_std"]),
        (Constrained(priors.Smooth(2), np.diff(np.eye(8), axis=0), lower=0.1), ["prior_std"]),
        (Constrained(Constrained(priors.Positive(), FIRST, equals=0), monotone="increasing"), ["prior_std"]),
        (Constrained(monotone="increasing", total=3), []),
        (Constrained(priors.Smooth(1), monotone="increasing", total=3), ["prior_std"]),
        (Constrained(total=3), ["prior_std", "prior_length"]),
        (Constrained(lower=0, total=1), []),
        (Constrained(lower=0, upper=1, monotone="increasing"), []),
    ],
    ids=repr,
)
def test_which_scales_are_inferred(prior, unknown):
    problem = stated(prior)
    assert list(problem.unknowns) == unknown
    assert problem.prior.constraints is None or problem.prior.constraints.contains(problem.prior.center)
    assert repr(problem.replace(prior=problem.prior).prior) == repr(problem.prior)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constrained(), "no finite limit"),
        (lambda: Constrained(None, np.eye(8), convex=True), "no finite limit"),
        (lambda: Constrained(equals=1), "needs a matrix"),
        (lambda: Constrained(None, FIRST, equals=1, lower=0), "takes the place"),
        (lambda: Constrained(monotone="up"), "increasing"),
        (lambda: Constrained(convex="yes"), "True or False"),
        (lambda: Constrained(None, np.eye(3), lower=0), "3 columns"),
        (lambda: Constrained(None, np.eye(8)[:2], lower=[0, 1, 2]), "L has 2 rows"),
        (lambda: Constrained(None, FIRST + LAST, lower=1, upper=0), "row 0"),
        (lambda: Constrained(None, np.zeros(8), lower=1), "all zero"),
        (lambda: Constrained(None, [FIRST, 2 * FIRST], equals=1), "equalities contradict"),
        (lambda: Constrained(None, np.eye(8), equals=1), "fix all of x"),
        (lambda: Constrained(priors.Positive(), FIRST, equals=-1), "outside a limit"),
        (lambda: Constrained(lower=0, total=-1), "contradict each other"),
        (lambda: Constrained(lower=0, total=0), "no room"),
        (lambda: Constrained(convex=True, concave=True), "no room"),
        (lambda: Constrained(priors.Matern(length=stats.lognorm(1)), convex=True), "length of a constrained prior"),
        (lambda: Constrained(priors.Smooth(), lower=0, total=1), "std of this constrained prior"),
        (lambda: Constrained(priors.Laplace(), total=1), "std of this constrained prior"),
        (lambda: Constrained(priors.Gaussian(cov=np.ones((8, 8))), FIRST - LAST, equals=1), "range misses"),
        (lambda: Constrained(priors.LogNormal(), convex=True), "Gaussian or sparse"),
        (lambda: Constrained(priors.Adaptive(), convex=True), "only its own lower= and upper="),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        stated(make())


def test_a_shape_needs_one_coordinate():
    with pytest.raises(InputError, match="one coordinate"):
        stated(Constrained(convex=True), bi.Grid([0, 1]) * bi.Grid([0, 1, 2, 3]))


def test_constraints_that_repeat_others_change_nothing():
    base = priors.Matern(std=1, length=0.3)
    plain = Constrained(Constrained(base, FIRST, lower=0), monotone="increasing", total=1)
    twice = Constrained(Constrained(plain, np.ones((2, 8)), equals=8), lower=0, monotone="increasing")
    y = np.sin(np.arange(8))
    modes = [bi.map_estimate(stated(prior).replace(data=y)).x for prior in (plain, twice)]
    assert_allclose(*modes, atol=1e-6)
    low, high = stated(twice).prior.constraints.essential()
    assert np.isfinite(np.r_[low, high]).sum() == 8


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_units_do_not_matter(unit):
    def mode(unit):
        prior = Constrained(lower=0, monotone="decreasing", total=0.4 * unit)
        noise = bi.noise.Gaussian(std=0.1 * unit)
        return bi.map_estimate(bi.Problem(np.eye(8), unit * np.cos(np.arange(8)), noise=noise, prior=prior)).x / unit

    assert_allclose(mode(unit), mode(1.0), atol=1e-6)
