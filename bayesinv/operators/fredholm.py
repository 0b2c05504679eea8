"""Integral operators of the first kind."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, as_count, one_of
from bayesinv.domains.grid import Grid, as_grid, mesh
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix


class Fredholm(Matrix):
    """`y_i = ∫ kernel(at_i, t) x(t) dt`, where `x` holds the function's value in each cell of `grid`.

    `kernel(s, t)` takes arrays that broadcast. On a product grid the last axis of `t` holds the coordinates, and
    so may that of `at`. On a log grid the kernel gets `t` and the measure is `d ln t`. `at` may be a `Grid`.

    `rule` says how the kernel is integrated over each cell: at its `"midpoint"`; from its edges (`"trapezoid"`);
    or at `order` (by default 4) Gauss-Legendre points in each direction (`"gauss"`), for a kernel that varies
    within a cell. `"galerkin"` is `"gauss"` with each reading also averaged over its cell of `at`.
    """

    grid: Grid
    kernel: Callable[[Array, Array], Any]
    rule: str
    order: int | None

    def __init__(
        self,
        kernel: Callable[[Array, Array], Any],
        at: Any,
        grid: Grid,
        *,
        rule: str = "midpoint",
        order: int | None = None,
    ) -> None:
        grid = as_grid(grid)
        one_of(rule, "rule", ("midpoint", "trapezoid", "gauss", "galerkin"))
        if not callable(kernel):
            raise InputError("kernel must be a function kernel(s, t). A matrix can be passed to Problem as it is.")
        if order is not None and rule in ("midpoint", "trapezoid"):
            raise InputError(f'order has no meaning for rule={rule!r}. Leave it out, or use rule="gauss".')
        if rule == "galerkin" and not isinstance(at, Grid):
            raise InputError('rule="galerkin" averages each reading over a cell, so at must be a Grid.')
        places = next(_nodes(at, "midpoint", None))[0] if isinstance(at, Grid) else np.atleast_1d(as_array(at, "at"))
        if grid.ndim == 1 and places.shape[1:] == (1,):
            places = places[:, 0]
        m, n = len(places), grid.size
        if not m:
            raise InputError("at is empty. Give the place of each reading.")
        memory.require(24 * m * n, f"A {m} × {n} kernel matrix", "Use fewer cells, or a matrix-free operator.")
        rows = list(_nodes(at, rule, order)) if rule == "galerkin" else [(places, 1.0)]
        average = sum(a * b * _evaluate(kernel, s, t) for t, b in _nodes(grid, rule, order) for s, a in rows)
        matrix = as_array(
            average * grid.weights.reshape(-1),
            "The kernel's matrix (a row for each of at, a column for each cell)",
            allow_complex=True,
            remedy='Give the kernel its limit there, or move the points off its singularity with rule="gauss".',
        )
        super().__init__(matrix, grid, places)
        self._set(kernel=kernel, rule=rule, order=order, _output=at.shape if isinstance(at, Grid) else (m,))

    _output: tuple[int, ...]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self._output

    def __getstate__(self) -> dict[str, Any]:
        # Workers need only the matrix, and the kernel is often a lambda, which cannot be pickled.
        return vars(self) | {"kernel": None}

    def __repr__(self) -> str:
        return f"Fredholm({self.shape[0]} × {self.shape[1]}, rule={self.rule!r})"


def _nodes(grid: Grid, rule: str, order: int | None) -> Iterator[tuple[Array, float]]:
    """Each quadrature node, as one point in every cell, with its share of the cell."""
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
        yield points[:, 0] if grid.ndim == 1 else points, math.prod(share for _, share in choice)


def _evaluate(kernel: Callable[[Array, Array], Any], s: Array, t: Array) -> Array:
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported with its place
            return np.broadcast_to(kernel(s[:, None], t[None]), (len(s), len(t)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The kernel did not give a {len(s)} × {len(t)} array for s of shape {s[:, None].shape} and t of shape "
            f"{t[None].shape}: {error}. Write it with NumPy functions that broadcast, or wrap it in numpy.vectorize."
        ) from error
