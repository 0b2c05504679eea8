"""Integral operators of the first kind."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, as_count, one_of
from bayesinv.domains.base import Domain, as_domain
from bayesinv.domains.grid import Grid, mesh
from bayesinv.errors import InputError, warn
from bayesinv.operators.base import Matrix
from bayesinv.operators.quadrature import Integrand, evaluate

_TOLERANCE = 0.01  # of the largest row's integral, by which a rule that the user names may miss without a warning


class Fredholm(Matrix):
    """`y_i = ∫ kernel(at_i, t) x(t) dt`, where `x` holds the function's value in each cell of `grid`.

    Parameters
    ----------
    kernel : `kernel(s, t)` takes arrays that broadcast. In several dimensions the last axis of `t` holds the
        coordinates, and so may that of `at`. On a log grid the kernel gets `t`, and the measure is `d ln t`.
    at : the place of each reading, or a `Grid` of them.
    grid : the cells. On a mesh, points or active cells, the kernel is taken at `grid.points` and must be smooth.
    rule : how the kernel is integrated over each cell. `"auto"` takes a smooth kernel at the midpoint, and bisects
        the cells for one that jumps, is weakly singular, or is much narrower than a cell. The fixed rules are
        `"midpoint"`, `"trapezoid"`, `"gauss"`, and `"galerkin"`, which is `"gauss"` with each reading also averaged
        over its cell of `at`. They warn if they have not converged on such a kernel.
    order : the number of Gauss-Legendre points in each direction; by default 4.

    Examples
    --------
    >>> grid = bi.Grid.uniform(0, 1, 40)
    >>> blur = bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=0.05), grid.points, grid)
    >>> running_integral = bi.operators.Fredholm(lambda s, t: t < s, grid.points, grid)
    """

    grid: Domain
    kernel: Callable[[Array, Array], Any]
    rule: str
    order: int | None
    _output: tuple[int, ...]

    def __init__(
        self,
        kernel: Callable[[Array, Array], Any],
        at: Any,
        grid: Domain,
        *,
        rule: str = "auto",
        order: int | None = None,
    ) -> None:
        grid = as_domain(grid)
        one_of(rule, "rule", ("auto", "midpoint", "trapezoid", "gauss", "galerkin"))
        if not callable(kernel):
            raise InputError("kernel must be a function kernel(s, t). A matrix can be passed to Problem as it is.")
        if order is not None and rule not in ("gauss", "galerkin"):
            raise InputError(f'order has no meaning for rule={rule!r}. Leave it out, or use rule="gauss".')
        if rule == "galerkin" and not isinstance(at, Grid):
            raise InputError('rule="galerkin" averages each reading over a cell, so at must be a Grid.')
        if grid.product is None and rule not in ("auto", "midpoint"):
            raise InputError(f"rule={rule!r} needs the cells of a product grid, and this is {grid!r}. Leave it out.")
        places = next(_nodes(at, "midpoint", None))[0] if isinstance(at, Grid) else np.atleast_1d(as_array(at, "at"))
        if grid.dimension == 1 and places.shape[1:] == (1,):
            places = places[:, 0]
        m, n = len(places), grid.size
        if not m:
            raise InputError("at is empty. Give the place of each reading.")
        memory.require(24 * m * n, f"A {m} × {n} kernel matrix", "Use fewer cells, or a matrix-free operator.")
        if grid.product is None:
            integrals = _at_points(kernel, places, grid)
        else:
            readings = list(_nodes(at, rule, order)) if rule == "galerkin" else [(places, 1.0)]
            integrals = _over_cells(kernel, readings, grid.product, rule, order)
        matrix = as_array(
            integrals,
            "The kernel's matrix (a row for each of at, a column for each cell)",
            allow_complex=True,
            remedy='Give the kernel its limit there. On a product grid, rule="auto" integrates a weak singularity.',
        )
        super().__init__(matrix, grid, places)
        self._set(kernel=kernel, rule=rule, order=order, _output=at.shape if isinstance(at, Grid) else (m,))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self._output

    def __getstate__(self) -> dict[str, Any]:
        # Workers need only the matrix, and the kernel is often a lambda, which cannot be pickled.
        return vars(self) | {"kernel": None}

    def __repr__(self) -> str:
        return f"Fredholm({self.shape[0]} × {self.shape[1]}, rule={self.rule!r})"


def _over_cells(
    kernel: Callable[[Array, Array], Any], readings: list[tuple[Array, float]], grid: Grid, rule: str, order: int | None
) -> Array:
    """The matrix. Each row is an average over the places in `readings`, with their weights."""
    nodes = _nodes(grid, "midpoint" if rule == "auto" else rule, order)
    with np.errstate(invalid="ignore"):  # a complex infinity
        terms = ((a * b, evaluate(kernel, s, t)) for t, b in nodes for s, a in readings)
        means: Any = reduce(add, (values if weight == 1 else weight * values for weight, values in terms))
        means = means.astype(float) if means.dtype.kind in "biu" else means
        matrix: Array = means * grid.weights.reshape(-1)
    integrand = Integrand(kernel, readings[0][0], grid)
    if means.dtype.kind not in "fc" or not len(rows := integrand.suspects(means)):
        return matrix
    if rule == "auto":
        integrals = integrand.integrals(np.arange(len(matrix)))
        if matrix.any() and not integrals.any():
            raise InputError(
                "The kernel is zero but at single points, so it has no integral. Pass a matrix to Problem."
            )
        return integrals
    if np.isfinite(matrix).all():
        exact: Any = sum(a * Integrand(kernel, s, grid).integrals(rows) for s, a in readings)
        error, size = np.abs(matrix[rows] - exact).sum(axis=1), np.abs(exact).sum(axis=1).max()
        if error.max() > _TOLERANCE * size > 0:
            warn(
                f"rule={rule!r} has not converged: row {rows[error.argmax()]} is off by {error.max() / size:.2g} times "
                'the size of a row. The kernel jumps, is singular, or is narrower than a cell. Use rule="auto".'
            )
    return matrix


def _at_points(kernel: Callable[[Array, Array], Any], places: Array, domain: Domain) -> Array:
    """The matrix on a domain with no boxes to bisect. A reading that nearly meets a singularity is refused."""
    points = np.asarray(domain.points, dtype=float).reshape(domain.size, -1)
    points = points[:, 0] if domain.dimension == 1 else points
    values = evaluate(kernel, places, points)
    matrix: Array = values * domain.weights
    row, cell = np.unravel_index(np.abs(np.nan_to_num(matrix)).argmax(), matrix.shape)
    shift = 0.01 * domain.weights[cell] ** (1 / domain.dimension)
    beside = evaluate(kernel, places[[row]], np.array([points[cell] - shift, points[cell] + shift]))
    if np.isfinite(matrix).all() and np.abs(beside).max() < 0.9 * np.abs(values[row, cell]):
        raise InputError(
            f"The kernel is singular for reading {row} at {domain.describe(int(cell))}, and on {domain!r} it is only "
            "sampled. Use a product grid, where it is integrated, or pass your own integrals as a matrix."
        )
    return matrix


def _nodes(grid: Grid, rule: str, order: int | None) -> Iterator[tuple[Array, float]]:
    """Each quadrature node, as one point in every cell, with its fraction of the cell."""
    if rule == "midpoint":
        along = [[(axis.centers, 1.0)] for axis in grid.axes]
    else:
        if rule == "trapezoid":
            nodes, weights = np.array([-1.0, 1.0]), np.ones(2)
        else:
            nodes, weights = np.polynomial.legendre.leggauss(4 if order is None else as_count(order, "order"))
        along = [
            [(axis.edges[:-1] + axis.weights * (1 + z) / 2, w / 2) for z, w in zip(nodes, weights, strict=True)]
            for axis in grid.axes
        ]
    for choice in itertools.product(*along):
        points = mesh([axis.value(place) for axis, (place, _) in zip(grid.axes, choice, strict=True)])
        yield points[:, 0] if grid.ndim == 1 else points, math.prod(fraction for _, fraction in choice)
