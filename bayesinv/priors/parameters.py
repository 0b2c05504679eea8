"""A few physical parameters, each with a name and a distribution of its own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.adapters.distributions import as_distribution, is_distribution
from bayesinv._core.arrays import Array, as_array, frozen, one_of
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.domains.grid import Grid, from_axes
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior
from bayesinv.priors.reparameterization import Named, Reparameterization


class Parameters(Prior):
    """Independent, named components of `x`, in the order given: `Parameters(rate=stats.lognorm(1), offset="flat")`.

    Each is a frozen `scipy.stats` distribution, a PyMC `.dist()`, or `"flat"`. Names alone, as in
    `Parameters("a", "b")`, are flat. Results label `x` with the names.

    `start`, a list or a dictionary, is where searches begin; it does not change the prior. By default it is each
    median, and 1 for a flat parameter. `.distributions` maps each name to its `Hyperprior`, or to None if flat.
    """

    distributions: Mapping[str, Hyperprior | None]
    start: Any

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

    def bind(self, grid: Grid) -> Self:
        if grid.size != len(self.names):
            raise InputError(
                f"Parameters names {len(self.names)} unknowns, but the forward model takes {grid.size}. Name each once."
            )
        return self._with(grid=grid)

    def reparameterization(self) -> Reparameterization:
        return Named(self)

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
