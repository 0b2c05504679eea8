"""A few physical parameters, each with a name and a distribution of its own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.adapters.distributions import as_distribution, is_distribution
from bayesinv._core.arrays import Array, as_array, frozen, one_of
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.differences import derivatives
from bayesinv._core.scales import Hyperprior, Values, into_interval
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import Grid, from_axes
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior
from bayesinv.priors.reparameterization import Quadratic, Reparameterization

_WIDEST = 5.0  # the most that a logarithm or logit is taken to spread; under a vague prior its quantiles overflow


class Parameters(Prior):
    """Independent, named components of `x`, in the order given: `Parameters(rate=stats.lognorm(1), offset="flat")`.

    Each is a frozen `scipy.stats` distribution, a PyMC `.dist()`, or `"flat"`. Names alone, as in
    `Parameters("a", "b")`, are flat. Results label `x` with the names.

    `start`, a list or a dictionary, is where searches begin; it does not change the prior. By default it is each
    median, and 1 for a flat parameter. `.distributions` maps each name to its `Hyperprior`, or to None if flat.

    Examples
    --------
    >>> prior = bi.priors.Parameters("offset", rate=stats.lognorm(1), start={"offset": 10})
    """

    distributions: Mapping[str, Hyperprior | None]
    start: Any
    description = "an independent distribution for each parameter"

    def __init__(self, /, *flat: str, start: Any = None, **distributions: Any) -> None:
        names = [*flat, *distributions]
        if not names or not all(isinstance(name, str) for name in flat) or len(set(names)) < len(names):
            raise InputError(
                "Parameters needs a different name for each unknown, as in "
                'Parameters(rate=scipy.stats.lognorm(1), offset="flat").'
            )
        if is_distribution(start) or isinstance(start, str):
            raise InputError("start is where searches begin, and cannot name a parameter. Call the parameter x0, say.")
        read = dict.fromkeys(flat) | {name: _read(value, name) for name, value in distributions.items()}
        self._set(distributions=FrozenMap(read), hyperparameters=FrozenMap({}), start=None)
        self._set(start=None if start is None else self.as_vector(start))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.distributions)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper end of each parameter's support."""
        ends = frozen([(-np.inf, np.inf) if p is None else p.support for p in self.distributions.values()])
        return ends[:, 0], ends[:, 1]

    @property
    def center(self) -> Array:
        if self.start is not None:
            return frozen(self.start)
        return frozen([1.0 if p is None else p.center for p in self.distributions.values()])

    @cached_property
    def reference_point(self) -> Array | None:
        """The medians. A start says nothing of the size of the data, and a flat parameter has no typical value."""
        return self._with(start=None).center if all(self.distributions.values()) else None

    def as_vector(self, start: Any) -> Array:
        """A starting point, from a list or from a dictionary of some of the parameters."""
        if isinstance(start, Mapping):
            given = {one_of(name, "parameter", self.names): value for name, value in start.items()}
            start = [given.get(name, usual) for name, usual in zip(self.names, self.center, strict=True)]
        vector = as_array(start, "start").reshape(-1)
        if len(vector) != len(self.names):
            raise InputError(f"start has {len(vector)} values. Give one for each of {', '.join(self.names)}.")
        for name, value, lo, hi in zip(self.names, vector, *self.bounds, strict=True):
            if not lo < value < hi:
                raise InputError(f"start has {name} = {value:g}, and must lie inside its prior, ({lo:g}, {hi:g}).")
        return vector

    def default_grid(self) -> Grid:
        axis = Grid(np.arange(len(self.names)), "parameter").axes[0]
        return from_axes(replace(axis, labels=self.names))

    def bind(self, grid: Domain) -> Self:
        if grid.size != len(self.names):
            raise InputError(
                f"Parameters names {len(self.names)} unknowns, but the forward model takes {grid.size}. Name each once."
            )
        return self._with(grid=grid)

    def reparameterization(self) -> Reparameterization:
        return Named(self)

    def as_pymc(self, builder: Any) -> Any:
        return builder.numbers(self.distributions)

    def log_density(self, x: Array, values: Values) -> Any:
        terms = [p.logpdf(x[..., i]) for i, p in enumerate(self.distributions.values()) if p is not None]
        return sum(terms, np.zeros(x.shape[:-1]))[()]

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        if flat := [name for name, p in self.distributions.items() if p is None]:
            raise InputError(
                f"The prior is improper: it is flat in {', '.join(flat)}, so it cannot be drawn from. "
                "Give each parameter a distribution."
            )
        return np.column_stack([p.draw(count, rng) for p in self.distributions.values() if p is not None])

    def draw_pinned(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Draws that are zero in the flat parameters."""
        if not any(self.distributions.values()):
            return self.draw(values, count, rng)
        return np.column_stack([p.draw(count, rng) if p else np.zeros(count) for p in self.distributions.values()])

    def __repr__(self) -> str:
        parts = [f"{name}={'flat' if p is None else repr(p)}" for name, p in self.distributions.items()]
        return f"priors.Parameters({', '.join(parts)})"


def _read(value: Any, name: str) -> Hyperprior | None:
    if value is None or (isinstance(value, str) and value == "flat"):
        return None
    if not is_distribution(value):
        raise InputError(
            f'{name} must be a frozen scipy.stats distribution, a PyMC .dist() or "flat"; got {value!r:.40}. '
            "A known number belongs inside the forward model, and a first guess in start=."
        )
    return Hyperprior(as_distribution(value, name), positive=False)


class Named(Reparameterization):
    """Each free coordinate, less its centre, over its spread. A flat parameter is its own."""

    def __init__(self, prior: Parameters) -> None:
        self.prior = prior
        self.proper = {i: p for i, p in enumerate(prior.distributions.values()) if p is not None}
        n = len(prior.names)
        self.flat = ~np.isin(np.arange(n), list(self.proper))
        self.offset, self.spread = np.zeros(n), np.ones(n)
        self.lower, self.upper = prior.bounds
        kinds = 2 * np.isfinite(self.lower) + np.isfinite(self.upper)
        self.groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds) if kind]
        for i, distribution in self.proper.items():
            with np.errstate(all="ignore"):
                low, self.offset[i], high = self._free(
                    i, np.insert(distribution.quantile([0.16, 0.84]), 1, distribution.center)
                )
                self.spread[i] = np.fmin((high - low) / 2, _WIDEST if kinds[i] else np.inf)

    @property
    def has_barrier(self) -> bool:
        return bool(self.groups)

    def _free(self, i: int, x: Array) -> Array:
        bounded = np.isfinite(self.lower[i]) or np.isfinite(self.upper[i])
        return self.proper[i].to_free(x) if bounded else x

    def _map(self, v: Array) -> tuple[Array, Array]:
        x, log_slope = np.array(v), np.zeros(v.shape)
        for group in self.groups:
            x[..., group], log_slope[..., group] = into_interval(v[..., group], self.lower[group], self.upper[group])
        return x, log_slope

    def _terms(self, v: Array, barrier: float = 1.0) -> Array:
        x, log_slope = self._map(v)
        terms = barrier * log_slope
        for i, hyperprior in self.proper.items():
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

    def gradient(self, z: Array, v: Array, values: Values) -> tuple[Array | float, Array | float]:
        return 0.0, derivatives(self._terms, v, 1e-3 * self.spread)[0]

    def curvature(self, x: Array, values: Values, scales: Array) -> Array:
        bends = np.zeros(len(x))
        for i, distribution in self.proper.items():
            step = 1e-3 * min(scales[i], float(np.ptp(distribution.quantile([0.16, 0.84]))))
            inside = np.clip(x[i], self.lower[i] + 3 * step, self.upper[i] - 3 * step)
            bends[i] = -derivatives(distribution.logpdf, np.array([inside]), np.array([step]))[1][0]
        return np.diag(bends)

    def quadratic(self, z: Array, v: Array, barrier: float) -> tuple[float, Quadratic]:
        # The Jacobian of the free coordinate acts as a barrier, so without it the peak is that of x, bounds and all.
        step = 1e-3 * self.spread
        slope, bend = derivatives(lambda v: self._terms(v, barrier), v, step)
        turn = derivatives(self.log_slope, v, step)[0]
        # Where the data press x against a bound, their gradient balances this slope and bends with the coordinate.
        curvature = np.maximum(-bend, slope * turn - bend) * self.spread**2
        root = np.sqrt(np.maximum(curvature, 0.01 * np.maximum(barrier * (turn != 0), (slope * self.spread) ** 2)))
        residual = np.divide(slope * self.spread, root, out=np.zeros(len(v)), where=root > 0)
        return float(self._terms(v, barrier).sum()), Quadratic(root, residual)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        return np.asarray((self.latent(self.prior.draw(values, count, rng)) - self.offset) / self.spread)

    def as_start(self, start: Any) -> Array:
        return np.asarray(self.prior.as_vector(start))
