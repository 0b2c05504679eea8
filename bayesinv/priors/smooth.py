"""Priors that penalize a derivative, in the grid's units."""

import itertools
import math
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, as_count, one_of
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.banded import banded_field
from bayesinv._core.linalg.fields import Field, FourierField
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.roots import Root, penalty_root
from bayesinv._core.scales import Hyperprior, as_scale, describe, weak
from bayesinv.domains.grid import Axis, Grid, along_axis, kron
from bayesinv.errors import InputError
from bayesinv.operators.difference import BOUNDARIES
from bayesinv.priors.base import STD_WIDTH, GaussianPrior, followed_boundary


class Smooth(GaussianPrior):
    """The density `exp(-∫ |Dᵏ(x - mean)|² dt / 2 std²)` for the derivative of order `k`, on any grid.

    With `boundary="free"` the integrand sums all derivatives of that order (order 2 in 2-D is the thin plate), and
    polynomials of lower degree are left flat. With `"reflect"` (no slope at the edge), `"periodic"` or `"zero"`
    (`x = mean` at the edge) the integral is `⟨x, (-Δ)ᵏ x⟩`. Left out, the boundary follows a `Convolution`'s
    where that is one of the first two. Bands converge under refinement only where `order > dimension / 2`.
    """

    order: int
    given_boundary: str | None

    def __init__(self, order: int = 2, *, mean: Any = None, std: Any = None, boundary: str | None = None) -> None:
        self._start(mean, FrozenMap({"prior_std": as_scale(std, "The prior's std")}))
        boundary = None if boundary is None else one_of(boundary, "boundary", BOUNDARIES)
        self._set(order=as_count(order, "order"), given_boundary=boundary, boundary=boundary)

    def with_boundary(self, boundary: str | None) -> Self:
        return self._with(boundary=followed_boundary(self.given_boundary, boundary))

    def bind(self, grid: Grid) -> Self:
        boundary = self.boundary or "free"
        if boundary == "free" and max(grid.shape) <= self.order:
            raise InputError(
                f"A grid of shape {grid.shape} has no derivative of order {self.order}. "
                "Use more cells, a lower order, or priors.Gaussian."
            )
        return super().bind(grid)._with(boundary=boundary)

    @cached_property
    def penalty(self) -> Any:
        grid = self.grid
        if self.boundary == "free":
            terms = [
                math.sqrt(math.factorial(self.order) / math.prod(map(math.factorial, orders)))
                * kron([_derivative(axis, k) for axis, k in zip(grid.axes, orders, strict=True)])
                for orders in self._orders()
                if sum(orders) == self.order
            ]
            return sparse.vstack(terms, format="csr")
        root_weights = np.sqrt(grid.weights).reshape(-1)
        # In the variable sqrt(weights)·x the gradient's transpose is minus the divergence, so their product is -Δ.
        slopes = [along_axis(_slope(axis, str(self.boundary)), grid.shape, i) for i, axis in enumerate(grid.axes)]
        gradient = sparse.vstack(slopes, format="csr")
        matrix = sparse.diags_array(root_weights, format="csr")
        for step in range(self.order):
            matrix = (gradient.T if step % 2 else gradient) @ matrix
        return sparse.csr_array(matrix)

    @cached_property
    def null(self) -> Array:
        """Columns that span the directions that the prior leaves flat."""
        if self.boundary != "free":
            return np.ones((self.grid.size, 0 if self.boundary == "zero" else 1))
        unit = [(axis.centers - axis.centers.mean()) / axis.extent for axis in self.grid.axes]
        monomials = [
            reduce(np.multiply.outer, [t**k for t, k in zip(unit, orders, strict=True)]).reshape(-1)
            for orders in self._orders()
            if sum(orders) < self.order
        ]
        return np.column_stack(monomials)

    @cached_property
    def null_space(self) -> Array:
        return np.linalg.qr(self.null)[0]

    def _orders(self) -> list[tuple[int, ...]]:
        return list(itertools.product(*(range(min(self.order + 1, n)) for n in self.grid.shape)))

    @cached_property
    def _fixed_root(self) -> Root:
        return penalty_root(self.penalty, self.null)

    def _root(self, length: float | None) -> Root:
        return self._fixed_root

    @property
    def _fourier_boundary(self) -> str:
        return "reflect" if self.boundary == "free" and self.order == 1 else str(self.boundary)

    def fourier_stds(self, fourier: FourierBasis, length: float | None = None) -> Array | None:
        if fourier.boundary != self._fourier_boundary or not self.grid.is_uniform:
            return None
        steps = [axis.extent / axis.size for axis in self.grid.axes]
        laplacian = reduce(np.add.outer, [t / step**2 for t, step in zip(fourier.curvatures, steps, strict=True)])
        with np.errstate(divide="ignore"):
            return np.asarray(laplacian.reshape(-1) ** (-self.order / 2) / math.sqrt(math.prod(steps)))

    def fast_field(self, length: float | None = None) -> Field | None:
        return self._fixed_field

    @cached_property
    def _fixed_field(self) -> Field | None:
        fourier = FourierBasis(self.grid.shape, self._fourier_boundary)
        if fourier.boundary != "free" and (stds := self.fourier_stds(fourier)) is not None:
            return FourierField(fourier, stds)
        return banded_field(self.penalty, self.null)

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        # The scale at which a half wave across the grid, of the given size, is a typical draw.
        extents = np.array([axis.extent for axis in self.grid.axes])
        return weak(
            size * math.sqrt(extents.prod()) * (np.pi / extents.max()) ** self.order, STD_WIDTH + self.order / 2
        )

    def __repr__(self) -> str:
        return (
            f"priors.Smooth(order={self.order}, std={describe(self.scales['prior_std'])}, boundary={self.boundary!r})"
        )


def _derivative(axis: Axis, order: int) -> Any:
    """Divided differences, each times the root of the length that it stands for."""
    matrix, lengths = sparse.eye_array(axis.size, format="csr"), axis.weights
    for k in range(1, order + 1):
        lengths = (axis.centers[k:] - axis.centers[:-k]) / k
        matrix = sparse.diags_array(1 / lengths, format="csr") @ (matrix[1:] - matrix[:-1])
    return sparse.diags_array(np.sqrt(lengths)) @ matrix


def _slope(axis: Axis, boundary: str) -> Any:
    """The slope across each face between cells, times the root of its length, as a map on `sqrt(weights)·x`."""
    cells = sparse.eye_array(axis.size, format="csr")
    jumps, lengths = cells[1:] - cells[:-1], np.diff(axis.centers)
    ends = np.abs(axis.centers[[0, -1]] - axis.edges[[0, -1]])
    if boundary == "zero":
        jumps, lengths = sparse.vstack([jumps, cells[[0, -1]]]), np.r_[lengths, ends]
    elif boundary == "periodic":
        jumps, lengths = sparse.vstack([jumps, cells[[0]] - cells[[-1]]]), np.r_[lengths, ends.sum()]
    return sparse.csr_array(jumps.multiply(lengths[:, None] ** -0.5).multiply(axis.weights**-0.5))
