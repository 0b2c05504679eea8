"""Priors that are cut off at bounds."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import EPS, Array, as_bound, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.roots import Root
from bayesinv._core.linalg.tilting import Tilted, log_between
from bayesinv._core.scales import Hyperprior, Values, as_rows
from bayesinv.domains.grid import Grid, on_grid
from bayesinv.errors import InputError
from bayesinv.priors.base import Bounds, GaussianPrior, Prior
from bayesinv.priors.gaussian import Penalty
from bayesinv.priors.matern import Matern
from bayesinv.priors.reparameterization import Guided, Reparameterization
from bayesinv.priors.smooth import Smooth
from bayesinv.priors.sparse import Laplace, SparsePrior

# A cut field that is long or smooth cannot lie near its bound in one place and peak in another, and then its band
# misses both. So what the user leaves out is short and rough; benchmarks/positivity.py shows the gain and the price.
_LENGTH = 0.05  # of the grid's extent
_NU = 0.5
_TILTED = 2000  # cells, up to which draws are steered into the bounds
_TRIES = 2 * 10**7  # numbers drawn, at most, in search of draws inside the bounds


class Bounded(Prior):
    """The Gaussian or sparse `prior` (by default `Matern(nu=0.5)`), cut to `lower ≤ x ≤ upper` and normalized again.

    A bound is a number, or one value for each cell, and may be infinite. The share of the prior that lies inside the
    bounds depends on its scales, and in general has no formula. So a scale is inferred only where that share is known:

    - `std` is inferred if every finite bound is at the prior's mean (as in `Positive` with no mean), since the share
      is then the same for all `std`, and for a `Gaussian` of independent components. Otherwise it must be a number.
      Left out of a `Matern` between two bounds, it is fixed at the distance from the mean to the farther one.
    - A `Matern` length is never inferred. Left out, it is fixed at a twentieth of the grid's extent.

    The values that were fixed show in the repr, in `problem.known` and in the attributes of the draws.
    """

    base: GaussianPrior | SparsePrior
    given: tuple[GaussianPrior | SparsePrior, Array, Array]
    bounds: tuple[Array, Array]
    fixed: tuple[str, ...] = ()

    def __init__(self, prior: Prior | None = None, *, lower: Any = None, upper: Any = None) -> None:
        base = Matern(nu=_NU) if prior is None else prior
        if not isinstance(base, GaussianPrior | SparsePrior):
            raise InputError(
                f"{type(self).__name__} takes a Gaussian or sparse prior, as in Positive(Matern()); got {base!r}."
            )
        low, high = as_bound(lower, -np.inf, "lower"), as_bound(upper, np.inf, "upper")
        if np.isinf(low).all() and np.isinf(high).all():
            raise InputError("Bounded has no finite bound. Give lower= or upper=, or use the prior by itself.")
        self._set(base=base, given=(base, low, high), hyperparameters=base.scales)

    def with_boundary(self, boundary: str | None) -> Self:
        base, low, high = self.given
        return self._with(given=(base.with_boundary(boundary), low, high))

    def bind(self, grid: Grid) -> Self:
        base, low, high = self.given
        low, high = on_grid(low, grid, "lower"), on_grid(high, grid, "upper")
        if (crossed := np.flatnonzero(low >= high)).size:
            raise InputError(f"lower is not below upper at index {crossed[0]}. Leave room between them.")
        base = base.bind(grid)
        bound = self._with(base=base, grid=grid, bounds=(low, high), boundary=base.boundary)
        fixed = bound._fixed_scales()
        scales = FrozenMap(dict(base.scales) | fixed)
        return bound._with(base=bound.base._with(hyperparameters=scales), hyperparameters=scales, fixed=tuple(fixed))

    def _fixed_scales(self) -> dict[str, float]:
        scales, fixed = self.base.scales, {}
        if isinstance(scales.get("prior_length"), Hyperprior):
            raise InputError(
                "The length of a bounded prior cannot be inferred: the share of the prior inside the bounds changes "
                "with it, and has no formula. Give length a number, or leave it out, or use priors.LogNormal."
            )
        if scales.get("prior_length", 1.0) is None:
            fixed["prior_length"] = _LENGTH * max(axis.extent for axis in self.grid.axes)
        if isinstance(scales["prior_std"], float) or self._is_diagonal:
            return fixed
        if self.is_cone:
            self._check_flat()
            return fixed
        reach = np.abs(np.array(self.bounds) - self.base.center).max(axis=0)
        if scales["prior_std"] is None and isinstance(self.base, Matern) and np.isfinite(reach).all():
            return fixed | {"prior_std": rms(reach)}
        raise InputError(
            "The std of this bounded prior cannot be inferred: its bounds are not at its mean, so the share of it "
            "inside them changes with std, and has no formula. Give std a number, or use one bound and put the mean "
            "there, as Positive does with no mean."
        )

    def _check_flat(self) -> None:
        """The share inside a cone is free of `std` only if the flat directions stay flat, and are not boxed in."""
        low, high = self.bounds
        signs, penalty = np.isfinite(low) * 1.0 - np.isfinite(high), self.base.penalty
        if isinstance(self.base, Matern) or (penalty is not None and _is_flat(penalty, signs)):
            return
        if not _leads_inside(signs[:, None] * flat_directions(self.base)):
            raise InputError(
                "The std of this bounded prior cannot be inferred: the bounds close off a direction that the prior "
                "leaves flat, so the share of it inside them changes with std. Give std a number."
            )

    @property
    def _is_diagonal(self) -> bool:
        return isinstance(self.base, GaussianPrior) and self.base.is_diagonal

    @cached_property
    def is_cone(self) -> bool:
        """Whether stretching `x` about the mean, or about a point that the prior rates the same, keeps the bounds."""
        (low, high), mean = self.bounds, self.base.center
        if (np.isfinite(low) & np.isfinite(high)).any():
            return False
        offset = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, mean)) - mean
        return not offset.any() or (self.base.penalty is not None and _is_flat(self.base.penalty, offset))

    @property
    def constraints(self) -> Bounds:
        return Bounds(*self.bounds)

    @property
    def underlying(self) -> Prior:
        return self.base

    def reparameterization(self) -> Reparameterization:
        return Guided(self, self.base.gaussian or self.base.scale_mixture.reference)

    @property
    def center(self) -> Array:
        return np.clip(self.base.center, *self.bounds)

    def default_grid(self) -> Grid | None:
        return self.base.default_grid()

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return self.base.default_hyperprior(name, size)

    @cached_property
    def root(self) -> Root:
        """That of a Gaussian `base`."""
        assert isinstance(self.base, GaussianPrior)
        return self.base.root()

    def log_mass(self, std: Any) -> Array:
        """The log share of `base` inside the bounds, up to a constant that depends on no unknown."""
        std = np.asarray(std, dtype=float)
        if not self._is_diagonal or self.is_cone:
            return np.zeros(std.shape)
        ends, counts = np.unique(
            (np.array(self.bounds) - self.base.center) / self.root.basis, axis=1, return_counts=True
        )
        return np.asarray(sum(k * log_between(a / std, b / std) for a, b, k in zip(*ends, counts, strict=True)))

    def log_density(self, x: Array, values: Values) -> Any:
        """Up to a constant that depends on no unknown; minus infinity outside the bounds.

        Where the covariance is singular, this is the density within its range, and `x` must lie there.
        """
        std, (low, high) = values["prior_std"], self.bounds
        density = self.base.log_density(x, values) - self.log_mass(as_rows(std))
        return np.where(((low <= x) & (x <= high)).all(axis=-1), density, -np.inf)[()]

    def gradient(self, x: Array, values: Values) -> Array:
        return self.base.gradient(x, values)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        (low, high), n = self.bounds, self.grid.size
        if self._is_diagonal:
            from scipy.stats import truncnorm

            mean, std = self.base.center, values["prior_std"] * self.root.basis
            return np.asarray(
                truncnorm.rvs((low - mean) / std, (high - mean) / std, mean, std, size=(count, n), random_state=rng)
            )
        if isinstance(self.base, SparsePrior) and self.base.on == "values" and self.is_cone:
            offsets = self.base.draw(values, count, rng) - self.base.center  # each is symmetric, so it can be folded
            signs = np.where(np.isfinite(low), 1, np.where(np.isfinite(high), -1, np.sign(offsets)))
            return np.asarray(self.base.center + signs * np.abs(offsets))
        mean, tilted = self.base.center, None
        if isinstance(self.base, GaussianPrior) and n <= _TILTED and not self.root.null.size:
            tilted = Tilted(values["prior_std"] * self.root.matrix, low - mean, high - mean)
        kept, size, tried = np.empty((0, n)), count + 32, 0
        while len(kept) < count:
            if tried * n > _TRIES * min((2 * len(kept) + 8) / count, 1):  # at this rate the tries would run out
                raise InputError(
                    f"{self!r} cannot be drawn from: only {len(kept)} of {tried} tries lay inside the bounds. "
                    "Use fewer cells, a longer length, or a mean further inside the bounds."
                )
            size = min(2 * size, max(2**20 // n, 1))
            x = self.base.draw(values, size, rng) if tilted is None else mean + tilted.attempt(size, rng)
            kept, tried = np.vstack([kept, x[((low <= x) & (x <= high)).all(axis=1)]]), tried + size
        return kept[:count]

    def _inside(self) -> str:
        return repr(self.base) + (f" with {' and '.join(self.fixed)} fixed" if self.fixed else "")

    def __repr__(self) -> str:
        low, high = (f"{end:g}" if end.ndim == 0 else f"<{end.size} values>" for end in self.given[1:])
        return f"priors.Bounded({self._inside()}, lower={low}, upper={high})"


class Positive(Bounded):
    """The Gaussian or sparse `prior` (by default `Matern(nu=0.5)`), cut to `x ≥ 0` and normalized again.

    With no `mean`, its `std` is inferred as usual. A `Matern` length cannot be: left out, it is fixed at a twentieth of
    the grid's extent. `Bounded` says why. For a Gaussian prior the MAP estimate is that of `regularize.nonnegative`.
    """

    def __init__(self, prior: Prior | None = None) -> None:
        super().__init__(prior, lower=0.0)

    def __repr__(self) -> str:
        return f"priors.Positive({self._inside()})"


def unwrapped(prior: Prior) -> GaussianPrior | SparsePrior:
    """The prior without its bounds."""
    base = prior.base if isinstance(prior, Bounded) else prior
    assert isinstance(base, GaussianPrior | SparsePrior)
    return base


def flat_directions(prior: GaussianPrior | SparsePrior) -> Array:
    """Orthonormal columns that span the prior's null space, found without a dense factorization where that can be."""
    if isinstance(prior, Penalty) and prior.given is None:
        return Laplace(prior.operator).bind(prior.grid).null
    return np.linalg.qr(prior.null)[0] if isinstance(prior, Smooth | SparsePrior) else prior.root().null


def _is_flat(penalty: Any, direction: Array) -> bool:
    return bool((np.abs(penalty @ direction) <= 64 * EPS * (abs(penalty) @ np.abs(direction))).all())


def _leads_inside(null: Array) -> bool:
    """Whether some combination of the columns is positive in every row that is not zero."""
    from scipy.optimize import linprog

    norms = np.linalg.norm(null, axis=1)
    rows = null[norms > 1e-9] / norms[norms > 1e-9, None]
    if not rows.size or (rows @ rows.sum(axis=0) > 1e-9).all():
        return True
    return bool(linprog(np.zeros(rows.shape[1]), -rows, -np.ones(len(rows)), bounds=(None, None)).success)
