"""Coordinates `z` in which a prior is standard normal, or near it.

The latent vector `v = offset + basis @ z` is `x` itself, its logarithm, or each parameter's free coordinate. Vectors
lie along the last axis. A scale in `values` is a number, or a column with a row for each vector.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array
from bayesinv._core.linalg.differences import derivatives
from bayesinv._core.scales import LOG_2PI, Values, into_interval
from bayesinv.domains.grid import on_grid

_WIDEST = 5.0  # the most that a logarithm or logit is taken to spread; under a vague prior its quantiles overflow


class Quadratic(NamedTuple):
    """Near `z`, the log prior of `z + step` is `-½ ‖root · step - pull‖²`, up to a constant."""

    root: Array
    pull: Array


class Reparameterization(ABC):
    """`flat` marks the coordinates that the prior leaves free. `walls`, if any, bound `v` below and above."""

    prior: Any
    offset: Array
    flat: Array
    walls: tuple[Array, Array] | None = None

    @abstractmethod
    def basis(self, length: float | None) -> Array:
        """The basis at unit `prior_std`. It changes continuously with an unknown `prior_length`."""

    def stretch(self, values: Values) -> Array:
        """What the unit basis's columns are multiplied by."""
        return np.where(self.flat, 1.0, values.get("prior_std", 1.0))

    def x(self, v: Array) -> Array:
        return v

    def latent(self, x: Array) -> Array:
        """The inverse of `x`; not finite outside its range."""
        return x

    def log_slope(self, v: Array) -> Array:
        """`ln dx/dv`, entry by entry."""
        return np.zeros(v.shape)

    def log_prior(self, z: Array, v: Array, values: Values) -> Array:
        """The log density of `z`."""
        proper = z[..., ~self.flat] if self.flat.any() else z
        return np.asarray(-0.5 * (np.vecdot(proper, proper) + proper.shape[-1] * LOG_2PI))

    def guide(self, z: Array, v: Array, pressure: float) -> tuple[float, Quadratic]:
        """The smooth log prior that searches climb, and its shape.

        At `pressure` 1 its peak is that of `z`. As the pressure falls to 0, it moves to where `map_estimate` wants it.
        """
        root = 1.0 - self.flat
        return float(Reparameterization.log_prior(self, z, v, {})), Quadratic(root, -root * z)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Rows of `z` from a proper prior."""
        return rng.standard_normal((count, len(self.flat)))

    def as_start(self, start: Any) -> Array:
        """A user's starting point, as a checked, flat `x`."""
        return on_grid(as_array(start, "start"), self.prior.grid, "start")


class Whitening(Reparameterization):
    """For a Gaussian prior: its white coordinates, and then those of its null space."""

    def __init__(self, prior: Any, gaussian: Any) -> None:
        n = prior.grid.size
        memory.require(48 * n * n, f"A dense basis for {n} unknowns", "Use fewer cells.")
        self.prior, self.gaussian, self.offset = prior, gaussian, np.array(gaussian.center)
        self.fixed: Array | None = None
        self.flat = np.zeros(n, dtype=bool)
        if isinstance(gaussian.scales.get("prior_length", 1.0), float):
            root = gaussian.root()
            self.fixed = np.hstack([root.matrix, root.null])
            self.flat = np.arange(self.fixed.shape[1]) >= root.matrix.shape[1]

    def basis(self, length: float | None) -> Array:
        if self.fixed is not None:
            return self.fixed
        # A pivoted factor changes its order and its rank with the length. The symmetric one does not.
        root = self.gaussian.root(length).matrix
        variances, vectors = np.linalg.eigh(root @ root.T)
        return np.asarray(vectors * np.sqrt(np.maximum(variances, 0)) @ vectors.T)


class Logarithm(Whitening):
    """For `LogNormal`."""

    def x(self, v: Array) -> Array:
        return np.exp(v)

    def latent(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x)

    def log_slope(self, v: Array) -> Array:
        return v


class Guided(Whitening):
    """For bounded and sparse priors: the coordinates of the uncut Gaussian, or of the one with the same penalty.

    That Gaussian only guides the search and shapes the proposals. `log_prior` is the prior's own.
    """

    def __init__(self, prior: Any, gaussian: Any) -> None:
        super().__init__(prior, gaussian)
        self.is_sparse = prior.underlying.scale_mixture is not None
        self._last_mass = (np.nan, np.nan)
        self.walls = prior.constraints

    def log_prior(self, z: Array, v: Array, values: Values) -> Array:
        if self.is_sparse:
            base = self.prior.base if self.walls else self.prior
            density = base.log_shape(base.sizes(v) / values["prior_std"]).sum(axis=-1)
        else:
            density = super().log_prior(z, v, values)
        if self.walls is not None:
            inside = ((self.walls[0] <= v) & (v <= self.walls[1])).all(axis=-1)
            density = np.where(inside, density - self._log_mass(values["prior_std"]), -np.inf)
        return np.where(density < np.inf, density, -np.inf)  # the horseshoe's pole has no mass, and would trap a chain

    def _log_mass(self, std: Any) -> Any:
        if self.has_fixed_mass:
            return 0.0
        if np.ndim(std):
            return self.prior.log_mass(std[:, 0])
        if std != self._last_mass[0]:  # a chain makes many steps at one scale
            self._last_mass = (std, float(self.prior.log_mass(std)))
        return self._last_mass[1]

    @cached_property
    def has_fixed_mass(self) -> bool:
        return isinstance(self.prior.scales["prior_std"], float) or bool(self.prior.is_cone)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        std = values["prior_std"]
        if np.ndim(std) and (self.walls is None or self.has_fixed_mass):  # z is then alike at every scale
            std = 1.0
        scaled = (self.prior.draw({"prior_std": std}, count, rng) - self.offset) / std
        return np.asarray(np.linalg.lstsq(self.basis(None), scaled.T)[0].T)


class Named(Reparameterization):
    """For `Parameters`: each free coordinate, less its centre, over its spread. A flat parameter is its own."""

    def __init__(self, prior: Any) -> None:
        self.prior, self.given = prior, {i: p for i, p in enumerate(prior.distributions.values()) if p is not None}
        n = len(prior.names)
        self.flat, self.offset, self.spread = ~np.isin(np.arange(n), list(self.given)), np.zeros(n), np.ones(n)
        self.lower, self.upper = prior.bounds
        kinds = 2 * np.isfinite(self.lower) + np.isfinite(self.upper)
        self.groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds) if kind]
        for i, distribution in self.given.items():
            with np.errstate(all="ignore"):
                low, self.offset[i], high = self._free(
                    i, np.insert(distribution.quantile([0.16, 0.84]), 1, distribution.center)
                )
                self.spread[i] = np.fmin((high - low) / 2, _WIDEST if kinds[i] else np.inf)

    def _free(self, i: int, x: Array) -> Array:
        bounded = np.isfinite(self.lower[i]) or np.isfinite(self.upper[i])
        return self.given[i].to_free(x) if bounded else x

    def _map(self, v: Array) -> tuple[Array, Array]:
        x, log_slope = np.array(v), np.zeros(v.shape)
        for group in self.groups:
            x[..., group], log_slope[..., group] = into_interval(v[..., group], self.lower[group], self.upper[group])
        return x, log_slope

    def _terms(self, v: Array, pressure: float = 1.0) -> Array:
        x, log_slope = self._map(v)
        terms = pressure * log_slope
        for i, hyperprior in self.given.items():
            terms[..., i] += hyperprior.distribution.logpdf(x[..., i])
        return np.where(terms < np.inf, terms, -np.inf)  # a pole is met only when rounding reaches the bound

    def basis(self, length: float | None) -> Array:
        return np.diag(self.spread)

    def x(self, v: Array) -> Array:
        return self._map(v)[0]

    def latent(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.stack([self._free(i, x[..., i]) for i in range(x.shape[-1])], axis=-1)

    def log_slope(self, v: Array) -> Array:
        return self._map(v)[1]

    def log_prior(self, z: Array, v: Array, values: Values) -> Array:
        return np.asarray(self._terms(v).sum(axis=-1) + np.log(self.spread).sum())

    def guide(self, z: Array, v: Array, pressure: float) -> tuple[float, Quadratic]:
        # The Jacobian of the free coordinate acts as a barrier, so without it the peak is that of x, bounds and all.
        step = 1e-3 * self.spread
        slope, bend = derivatives(lambda v: self._terms(v, pressure), v, step)
        turn = derivatives(self.log_slope, v, step)[0]
        # Where the data press x against a bound, their pull balances this slope and bends with the coordinate.
        curvature = np.maximum(-bend, slope * turn - bend) * self.spread**2
        root = np.sqrt(np.maximum(curvature, 0.01 * np.maximum(pressure * (turn != 0), (slope * self.spread) ** 2)))
        pull = np.divide(slope * self.spread, root, out=np.zeros(len(v)), where=root > 0)
        return float(self._terms(v, pressure).sum()), Quadratic(root, pull)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        return np.asarray((self.latent(self.prior.draw(values, count, rng)) - self.offset) / self.spread)

    def as_start(self, start: Any) -> Array:
        return np.asarray(self.prior.as_vector(start))
