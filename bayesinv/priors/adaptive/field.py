"""`Adaptive` on images, volumes and meshes."""

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesinv._core.arrays import Array, as_bound
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg import packed
from bayesinv._core.scales import Hyperprior, Values, weak
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.priors.adaptive.field_differences import Differences, differences_on
from bayesinv.priors.base import STD_WIDTH, Prior
from bayesinv.priors.constraints import Constraints

EXPONENT = 1.05
"""`κ`. Above one, the prior is proper but for the level of `x`."""

_RIDGE = 1e-3  # bounds the ratio of a local covariance's eigenvalues


class AdaptiveField(Prior):
    """A field whose differences have their own covariance in each place: flat here, an edge or a texture there.

    On an image the differences are the three Haar details of each 2 × 2 block of cells, and on a volume the seven of
    each 2 × 2 × 2 block. On other domains they are the gradient on each element. With `S_g` the mean outer product of
    the `d` differences over group `g` and its neighbours, `k` groups and `r` directions other than the level of `x`,

        p(x | s) ∝ s^-r · Π_g det(I + (S_g + δ tr(S_g) I / d) / s²)^(-κ r / 2kd),    κ = 1.05, δ = 0.001.

    Each factor is a matrix Student's t. It charges little for large differences that share a direction with their
    neighbours, as along an edge. The power of `s`, which is `prior_std`, is exact, since this is a scale family. Bounds
    cut the joint density of `x` and `s`; between two bounds that tilts the hyperprior of `s`.
    """

    description: ClassVar[str] = "a field whose differences have a locally varying covariance (matrix Student's t)"

    given: tuple[Array, Array]
    bounds: Constraints | None

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        given = as_bound(lower, -np.inf, "lower"), as_bound(upper, np.inf, "upper")
        self._set(given=given, bounds=None, hyperparameters=FrozenMap({"prior_std": None}))

    def bind(self, grid: Domain) -> Self:
        if grid.size < 2 or grid.labels is not None:
            raise InputError(f"Adaptive compares neighbouring cells, and {grid!r} has none. Use priors.Gaussian.")
        low, high = on_grid(self.given[0], grid, "lower"), on_grid(self.given[1], grid, "upper")
        if (crossed := np.flatnonzero(low >= high)).size:
            raise InputError(f"lower is not below upper at index {crossed[0]}. Leave room between them.")
        is_free = np.isinf(low).all() and np.isinf(high).all()
        return self._with(grid=grid, bounds=None if is_free else Constraints(low, high))

    @property
    def constraints(self) -> Constraints | None:
        return self.bounds

    @property
    def center(self) -> Array:
        zero = np.zeros(self.grid.size)
        return zero if self.bounds is None else np.clip(zero, self.bounds.lower, self.bounds.upper)

    @property
    def local_covariances(self) -> Self:
        """Engines ask for this, to learn that the prior has `differences` and `precisions`."""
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

    def _factors(self, products: Array, std: float) -> Array:
        """The Cholesky factor of each local covariance, from the packed outer product of each group."""
        local = self.differences.average(products)
        floor = std**2 + _RIDGE / self.differences.parts * packed.trace(local)
        return packed.cholesky(packed.add_to_diagonal(local, floor))

    def precisions(self, products: Array, std: float) -> tuple[Array, float]:
        """Twice the derivative of `-log_density` in each group's outer product, and the best `std` given those.

        The density is convex in the products, so the Gaussian with these precisions bounds it from below.
        """
        inverses = packed.inverse(self._factors(products, std))
        traces = packed.trace(inverses) / self.differences.parts
        packed.add_to_diagonal(inverses, _RIDGE * traces)
        weights = self.differences.average(inverses, transpose=True)
        weights *= self._power
        return weights, float(np.sqrt((1 - 1 / EXPONENT) / traces.mean(dtype=float)))

    def log_density(self, x: Array, values: Values) -> Any:
        found = [
            -self._power / 2 * packed.log_det(self._factors(packed.outer(groups), 1.0)).sum() - self.rank * np.log(std)
            for groups, std in self._standardized(x, values)
        ]
        density = np.reshape(found, x.shape[:-1])
        return (density if self.bounds is None else np.where(self.bounds.contains(x), density, -np.inf))[()]

    def gradient(self, x: Array, values: Values) -> Array:
        found = [
            -self.differences.adjoint(packed.times(self.precisions(packed.outer(groups), 1.0)[0], groups)) / std
            for groups, std in self._standardized(x, values)
        ]
        return np.reshape(found, x.shape)

    def _standardized(self, x: Array, values: Values) -> list[tuple[Array, float]]:
        """For each row of `x`, its differences in units of its `prior_std`, and that."""
        stds = np.broadcast_to(values["prior_std"], (*x.shape[:-1], 1)).reshape(-1)
        rows = zip(x.reshape(-1, 1, self.grid.size), stds, strict=True)
        return [(self.differences.apply(row / std), std) for row, std in rows]

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return weak(0.003 * size, 1.5 * STD_WIDTH)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        raise InputError(
            f"{self!r} cannot be drawn from: it is improper, since it leaves the level of x free. To test its error "
            "bars, simulate data from a picture of your own, and give that as the truth to compare."
        )

    def __repr__(self) -> str:
        ends = zip(("lower", "upper"), self.given, strict=True)
        shown = {name: f"{end:g}" if end.ndim == 0 else f"<{end.size} values>" for name, end in ends}
        return f"priors.Adaptive({', '.join(f'{k}={text}' for k, text in shown.items() if 'inf' not in text)})"
