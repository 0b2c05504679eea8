"""`Adaptive` on images, volumes and meshes."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import packed
from bayesinv._core.scales import Hyperprior, Values, weak
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.priors.adaptive.base import AdaptiveBase
from bayesinv.priors.adaptive.field_differences import Differences, differences_on
from bayesinv.priors.base import STD_WIDTH

EXPONENT = 1.05
"""`κ`. Above one, the prior is proper but for the level of `x`."""

_RIDGE = 1e-3  # bounds the ratio of a local covariance's eigenvalues
_HEIGHTS = 0.8  # α
_CONTRAST = 5.0  # C


class AdaptiveField(AdaptiveBase):
    """A field whose differences have their own covariance in each place: flat here, an edge or a texture there.

    On an image the differences are the three Haar details of each 2 × 2 block of cells, and on a volume the seven of
    each 2 × 2 × 2 block. On other domains they are the gradient on each element. With `S_g` the mean outer product of
    the `d` differences over group `g` and its neighbours, `k` groups and `r` directions other than the level of `x`,

        p(x | s) ∝ s^-r · Π_g det(I + (S_g + δ tr(S_g) I / d) / s²)^(-κ r / 2kd),    κ = 1.05, δ = 0.001.

    Each factor is a matrix Student's t. It charges little for large differences that share a direction with their
    neighbours, as along an edge. Where every cell has a bound, each factor is multiplied by `(1 - a_g)^(-ακr / 2k)`,
    with `a_g = C G / (C G + h² + s²)`, `α = 0.8` and `C = 5`; `G` is the `d`-th root of the local covariance's
    determinant, and `h²` the mean square height above the bound. Close to the bound it is then the height that is held
    small, more than the differences, so that a dark background may be grainy.

    The power of `s`, which is `prior_std`, is exact, since this is a scale family. Bounds cut the joint density of `x`
    and `s`; between two bounds that tilts the hyperprior of `s`.
    """

    description = "a field whose differences have a locally varying covariance (matrix Student's t)"

    def bind(self, grid: Domain) -> Self:
        if grid.size < 2:
            raise InputError(f"Adaptive compares neighbouring cells, and {grid!r} has only one. Use priors.Gaussian.")
        return super().bind(grid)

    @property
    def center(self) -> Array:
        return np.clip(np.zeros(self.grid.size), *self.bounds)

    @property
    def local_covariances(self) -> Self:
        return self

    @cached_property
    def differences(self) -> Differences:
        return differences_on(self.grid)

    @property
    def null(self) -> Array:
        """Orthonormal columns that span the directions that the prior leaves flat."""
        return self.grid.levels

    @cached_property
    def rank(self) -> int:
        return self.grid.size - int(self.null.shape[1])

    @property
    def _power(self) -> float:
        return EXPONENT * self.rank / (self.differences.count * self.differences.parts)

    @cached_property
    def baseline(self) -> Array | None:
        """The bound from which the height of `x` is measured, if every cell has one."""
        low, high = self.bounds
        nearest = np.where(np.isfinite(low), low, high)
        return nearest if np.isfinite(nearest).all() else None

    def _local(self, products: Array, squares: Array | None, std: float) -> tuple[Array, Array, Array]:
        """For each group: the Cholesky factor of its covariance, its mean square height, and `1 - a`."""
        local = self.differences.average(products)
        floor = std**2 + _RIDGE / self.differences.parts * packed.trace(local)
        factors = packed.cholesky(packed.add_to_diagonal(local, floor))
        if squares is None:
            return factors, np.ones(1, products.dtype), np.ones(1, products.dtype)
        heights = self.differences.average(self.differences.of_cells(squares)) + std**2
        sizes = np.exp(packed.log_det(factors) / self.differences.parts)
        return factors, heights, heights / (heights + _CONTRAST * sizes)

    def precisions(self, products: Array, squares: Array | None, std: float) -> tuple[Array, Array, float]:
        """The Gaussian that touches the density: a packed precision for each group, and one for each cell's height.

        `products` are the groups' packed outer products, and `squares` the squared heights above the `baseline`. The
        third result is the `std` at which the density would be stationary, were these precisions held.
        """
        factors, heights, clear = self._local(products, squares, std)
        parts, near = self.differences.parts, _HEIGHTS * (1 - clear)
        inverses = packed.inverse(factors)
        inverses *= 1 - near
        traces = packed.trace(inverses) / parts
        packed.add_to_diagonal(inverses, _RIDGE * traces)
        weights = self.differences.average(inverses, transpose=True)
        weights *= self._power
        best = float(np.sqrt((1 - 1 / EXPONENT) / (traces + near / heights).mean(dtype=float)))
        if squares is None:
            return weights, np.zeros(1, products.dtype), best
        cells = self.differences.of_cells(self.differences.average(near / heights, transpose=True), transpose=True)
        return weights, self._power * parts * cells, best

    def log_density(self, x: Array, values: Values) -> Any:
        found = []
        for groups, heights, std in self._standardized(x, values):
            factors, _, clear = self._local(packed.outer(groups), None if heights is None else heights**2, 1.0)
            logs = packed.log_det(factors).sum() + _HEIGHTS * self.differences.parts * np.log(clear).sum()
            found.append(-self._power / 2 * logs - self.rank * np.log(std))
        density = np.reshape(found, x.shape[:-1])
        return (density if self.constraints is None else np.where(self.constraints.contains(x), density, -np.inf))[()]

    def gradient(self, x: Array, values: Values) -> Array:
        found = []
        for groups, heights, std in self._standardized(x, values):
            weights, cells, _ = self.precisions(packed.outer(groups), None if heights is None else heights**2, 1.0)
            slope = self.differences.adjoint(packed.times(weights, groups))[0]
            found.append(-(slope if heights is None else slope + cells * heights) / std)
        return np.reshape(found, x.shape)

    def _standardized(self, x: Array, values: Values) -> Iterator[tuple[Array, Array | None, float]]:
        """For each row of `x`: its differences and its heights in units of its `prior_std`, and that."""
        stds = np.broadcast_to(values["prior_std"], (*x.shape[:-1], 1)).reshape(-1)
        for row, std in zip(x.reshape(-1, self.grid.size), stds, strict=True):
            heights = None if self.baseline is None else (row - self.baseline) / std
            yield self.differences.apply(row[None] / std), heights, std

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return weak(0.003 * size, 1.5 * STD_WIDTH)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        raise InputError(
            f"{self!r} cannot be drawn from: it is improper, since it leaves the level of x free. To test its error "
            "bars, simulate data from a picture of your own, and give that as the truth to compare."
        )
