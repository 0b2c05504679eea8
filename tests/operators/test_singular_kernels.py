"""Kernels that jump, are singular or are narrow, against their antiderivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, special, stats

import bayesinv as bi
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.operators import Fredholm
from bayesinv.operators.abel import Abel

GRID = bi.Grid.uniform(0, 1, 40)
T = (np.arange(40) + 0.5) / 40
EDGES = np.linspace(0, 1, 41)
PLACES = {"centres": T, "edges": EDGES, "anywhere": np.random.default_rng(0).uniform(-0.1, 1.1, 30).clip(0)}


def abel(s, u):
    return np.where(u > s, 2 * u / np.sqrt(u * u - s * s), 0)


def power(p):
    return lambda s, t: np.abs(t - s) ** -p, lambda s, t: np.sign(t - s) * np.abs(t - s) ** (1 - p) / (1 - p)


KERNELS = {
    "abel": (abel, lambda s, t: 2 * np.sqrt(np.maximum(t * t - s * s, 0))),
    "square root": power(0.5),
    "nearly too strong": power(0.9),
    "half-order integral": (
        lambda s, t: np.where(t < s, (s - t) ** -0.5, 0),
        lambda s, t: -2 * np.sqrt(np.maximum(s - t, 0)),
    ),
    "off the diagonal": (lambda s, t: power(0.7)[0](s / 3, t), lambda s, t: power(0.7)[1](s / 3, t)),
    "at the end": (lambda s, t: (1 + s) / np.sqrt(t), lambda s, t: 2 * (1 + s) * np.sqrt(t)),
    "logarithm": (lambda s, t: np.log(np.abs(t - s)), lambda s, t: special.xlogy(t - s, np.abs(t - s)) - t),
    "complex": (lambda s, t: (1 + 2j) * power(0.5)[0](s, t), lambda s, t: (1 + 2j) * power(0.5)[1](s, t)),
    "step": (lambda s, t: t < s, np.minimum),
    "slit": (lambda s, t: np.abs(t - s) < 0.06, lambda s, t: np.clip(t - s, -0.06, 0.06)),
    "narrow": (lambda s, t: stats.norm.pdf(t - s, scale=0.002), lambda s, t: special.ndtr((t - s) / 0.002)),
    "outer": (lambda s, t: np.subtract.outer(s.ravel(), t.ravel()) > 0, np.minimum),
    "first row of t": (lambda s, t: t[0] < s, np.minimum),
}


@pytest.mark.parametrize("places", PLACES)
@pytest.mark.parametrize("name", KERNELS)
def test_each_entry_is_the_integral_over_its_cell(name, places):
    (kernel, antiderivative), at = KERNELS[name], PLACES[places]
    edges = np.where(np.abs(EDGES - at[:, None] / 3) < 1e-15, at[:, None] / 3, EDGES)
    exact = np.diff(antiderivative(at[:, None], edges if name == "off the diagonal" else EDGES))
    assert_allclose(Fredholm(kernel, at, GRID).matrix, exact, rtol=0, atol=1e-4 * np.abs(exact).max())


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_the_chords_of_a_disc_in_any_units_and_order(unit):
    for grid in (bi.Grid.uniform(0, unit, 40), bi.Grid(unit * T[::-1])):
        for forward in (Fredholm(abel, unit * T, grid), Abel(unit * T, grid)):
            assert_allclose(forward @ np.ones(40), 2 * unit * np.sqrt(1 - T**2), rtol=1e-5)


def test_a_singularity_on_a_logarithmic_grid_or_far_from_the_origin():
    grid = bi.Grid.log(0.01, 100, 30)
    forward = Fredholm(lambda s, t: t * abel(s, t), grid.points, grid)
    assert_allclose(forward.matrix, Abel(grid, grid).matrix, rtol=1e-4)
    forward = Fredholm(power(0.5)[0], 5e6 + 40 * T, bi.Grid.uniform(5e6, 5e6 + 40, 40))
    assert_allclose(forward @ np.ones(40), 2 * np.sqrt(40) * (np.sqrt(T) + np.sqrt(1 - T)), rtol=1e-4)


def test_a_point_singularity_and_a_curved_edge_on_a_plane():
    grid = bi.Grid.uniform(0, 1, 10, "x") * bi.Grid.uniform(0, 1, 10, "y")
    at = np.array([[0.45, 0.45], [0.5, 0.5], [0.37, 0.62]])
    distance = lambda s, t: np.linalg.norm(s - t, axis=-1)  # noqa: E731
    corner = lambda a, b: a * np.arcsinh(b / a) + b * np.arcsinh(a / b)  # noqa: E731
    exact = sum(corner(a, b) for a in (at[:, 0], 1 - at[:, 0]) for b in (at[:, 1], 1 - at[:, 1]))
    for rows in (slice(None), slice(2, None)):
        assert_allclose(Fredholm(lambda s, t: 1 / distance(s, t), at[rows], grid) @ np.ones(100), exact[rows], 1e-3)
    assert_allclose(Fredholm(lambda s, t: distance(s, t) < 0.3, at, grid) @ np.ones(100), np.pi * 0.09, 1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda s, t: stats.norm.pdf(s - t, scale=0.0125),
        lambda s, t: np.exp(-np.abs(s - t) / 0.05),
        lambda s, t: np.minimum(s, t) * (1 - np.maximum(s, t)),
        lambda s, t: np.cos(80 * s * t),
        lambda s, t: np.exp(-200 * s * t),
    ],
)
def test_a_smooth_kernel_keeps_its_midpoint_values_for_a_few_more_evaluations(kernel):
    at, sizes = np.linspace(0, 1, 500), []
    forward = Fredholm(lambda s, t: sizes.append(np.broadcast(s, t).size) or kernel(s, t), at, GRID)
    assert_array_equal(forward.matrix, kernel(at[:, None], GRID.points) * GRID.weights)
    assert sum(sizes) < 1.3 * 500 * 40


@pytest.mark.parametrize(
    "kernel",
    [
        lambda s, t: np.tri(40),
        lambda s, t: (t <= s) / (t <= s).sum(axis=1, keepdims=True),
        lambda s, t: s * interpolate.interp1d(GRID.points, T**2)(t),
    ],
    ids=["a table", "normalized over the grid", "known between the centres"],
)
def test_a_kernel_that_is_tied_to_the_grid_keeps_its_values(kernel):
    t = GRID.points
    assert_array_equal(Fredholm(kernel, t, GRID).matrix, kernel(t[:, None], t[None]) * GRID.weights)


@pytest.mark.parametrize("rule", ["midpoint", "gauss", "galerkin"])
def test_a_fixed_rule_that_has_not_converged_says_so(rule):
    with pytest.warns(BayesinvWarning, match='has not converged.*rule="auto"'):
        Fredholm(lambda s, t: (np.abs(t - s) + 1e-12) ** -0.5, GRID, GRID, rule=rule)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda s, t: 1 / (s - t), "has no integral"),
        (lambda s, t: np.abs(s - t) ** -1.5, "has no integral"),
        (lambda s, t: 1 / np.sqrt(t - s), "is not finite at index"),
        (lambda s, t: s == t, "single points"),
    ],
)
def test_a_kernel_with_no_integral_is_refused(kernel, message):
    with pytest.raises(InputError, match=message):
        Fredholm(kernel, GRID.points + (0 if "single" in message else 0.001), GRID)


def test_abel_gives_the_projection_of_a_gaussian_on_both_sides():
    at = np.linspace(-3, 3, 61)
    for grid in (bi.Grid.uniform(0, 5, 1000), bi.Grid(np.linspace(0, 5, 1000))):
        assert_allclose(Abel(at, grid) @ np.exp(-(grid.points**2)), np.sqrt(np.pi) * np.exp(-(at**2)), atol=2e-4)
    with pytest.raises(InputError, match="Begin it at 0"):
        Abel(at, bi.Grid.uniform(-1, 1, 10))


def test_abel_agrees_with_pyabel():
    # PyAbel 0.9.1: abel.daun.daun_transform(x, degree=0, direction="forward")
    theirs = [43.0, 42.4567343103299, 45.99527531429007, 41.720879283782544, 51.456087414966106, 41.24318125460256]
    assert_allclose(Abel(np.arange(6), bi.Grid(np.arange(6))) @ [3, 1, 4, 1, 5, 9], theirs, rtol=1e-13)
