"""Priors that penalize a derivative, in the grid's units."""

import math
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import Array, as_count, one_of
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.banded import banded_field
from bayesinv._core.linalg.fields import Field, FourierField
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.precision import Precision
from bayesinv._core.linalg.roots import Root, penalty_root
from bayesinv._core.scales import Hyperprior, as_scale, describe, weak
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.operators.difference import BOUNDARIES
from bayesinv.priors import derivatives
from bayesinv.priors.base import STD_WIDTH, GaussianPrior, followed_boundary


class Smooth(GaussianPrior):
    """The density `exp(-∫ |Dᵏ(x - mean)|² dt / 2 std²)` for the derivative of order `k`, on any domain.

    With `boundary="free"` the integrand sums all derivatives of that order (order 2 in 2-D is the thin plate), and
    polynomials of lower degree are left flat. With `"reflect"` (no slope at the edge), `"periodic"` or `"zero"`
    (`x = mean` at the edge) the integral is `⟨x, (-Δ)ᵏ x⟩`. Left out, the boundary follows a `Convolution`'s
    where that is one of the first two. Bands converge under refinement only where `order > dimension / 2`.

    Parameters
    ----------
    order : `k`. On a mesh, active cells or points it is 1 or 2, unless the boundary is `"reflect"`.
    mean : a number, or one value for each cell. By default zero.
    std : a number, a distribution, or None to infer it.
    boundary : `"free"` or `"reflect"`; on a product grid also `"periodic"` or `"zero"`.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(20), np.linspace(0, 1, 20) ** 2, prior=bi.priors.Smooth(order=2))
    """

    description = "a Gaussian that penalizes the squared derivative"

    order: int
    given_boundary: str | None

    def __init__(self, order: int = 2, *, mean: Any = None, std: Any = None, boundary: str | None = None) -> None:
        self._start(mean, FrozenMap({"prior_std": as_scale(std, "The prior's std")}))
        boundary = None if boundary is None else one_of(boundary, "boundary", BOUNDARIES)
        self._set(order=as_count(order, "order"), given_boundary=boundary, boundary=boundary)

    def with_boundary(self, boundary: str | None) -> Self:
        return self._with(boundary=followed_boundary(self.given_boundary, boundary))

    def bind(self, grid: Domain) -> Self:
        boundary = self.boundary or "free"
        if boundary == "free" and max(grid.shape) <= self.order:
            raise InputError(
                f"A grid of shape {grid.shape} has no derivative of order {self.order}. "
                "Use more cells, a lower order, or priors.Gaussian."
            )
        bound = super().bind(grid)._with(boundary=boundary)
        if grid.product is None:
            bound._check_irregular()
        return bound

    def _check_irregular(self) -> None:
        if self.boundary in ("zero", "periodic") or (self.boundary == "free" and self.order > 2):
            raise InputError(
                f"{self!r} needs the rows and columns of a Grid. On {self.grid!r} use order 1 or 2, or "
                'boundary="reflect" with any order, or a Matern prior.'
            )
        if (
            self.boundary == "free"
            and self.order == 2
            and (hinge := derivatives.hinge(self.grid, self.penalty, self.null)) is not None
        ):
            raise InputError(
                f"The domain is too thin near ({self.grid.describe(hinge)}) to have a curvature, so x could bend "
                'freely there. Use boundary="reflect", order=1 or a Matern prior, or widen the domain.'
            )

    @cached_property
    def penalty(self) -> Any:
        return derivatives.penalty(self.grid, self.order, str(self.boundary))

    @cached_property
    def null(self) -> Array:
        """Columns that span the directions that the prior leaves flat."""
        return derivatives.null_space(self.grid, self.order, str(self.boundary))

    @cached_property
    def null_space(self) -> Array:
        return np.linalg.qr(self.null)[0]

    @cached_property
    def _fixed_root(self) -> Root:
        return penalty_root(self.penalty, self.null)

    def _root(self, length: float | None) -> Root:
        return self._fixed_root

    @property
    def _fourier_boundary(self) -> str:
        return "reflect" if self.boundary == "free" and self.order == 1 else str(self.boundary)

    def stored_precision(self) -> Precision:
        return Precision(self.penalty, nullity=self.null.shape[1])

    def fourier_stds(self, fourier: FourierBasis, length: float | None = None) -> Array | None:
        if fourier.boundary != self._fourier_boundary or not self.grid.is_uniform:
            return None
        steps = self.grid.extents / self.grid.shape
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
        volume = float(self.grid.weights.sum() if self.grid.product is None else self.grid.extents.prod())
        return weak(size * math.sqrt(volume) * (np.pi / self.grid.extent) ** self.order, STD_WIDTH + self.order / 2)

    def __repr__(self) -> str:
        return (
            f"priors.Smooth(order={self.order}, std={describe(self.scales['prior_std'])}, boundary={self.boundary!r})"
        )
