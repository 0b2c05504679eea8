"""What the models behind `Adaptive` share: their bounds."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import Array, as_bound
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.scales import Values
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior
from bayesinv.priors.constraints import Constraints


class AdaptiveBase(Prior):
    """`given` holds the bounds as they were stated, and `bounds` has them for each cell."""

    given: tuple[Array, Array]
    bounds: tuple[Array, Array]

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        given = as_bound(lower, -np.inf, "lower"), as_bound(upper, np.inf, "upper")
        self._set(given=given, hyperparameters=FrozenMap({"prior_std": None}))

    def bind(self, grid: Domain) -> Self:
        if grid.labels is not None:
            raise InputError(f"Adaptive needs cells that have neighbours, and {grid!r} has none. Use priors.Gaussian.")
        low, high = on_grid(self.given[0], grid, "lower"), on_grid(self.given[1], grid, "upper")
        if (crossed := np.flatnonzero(low >= high)).size:
            raise InputError(f"lower is not below upper at index {crossed[0]}. Leave room between them.")
        return self._with(grid=grid, bounds=(low, high))

    @cached_property
    def constraints(self) -> Constraints | None:
        return Constraints(*self.bounds) if np.isfinite(self.bounds).any() else None

    def log_density(self, x: Array, values: Values) -> Any:
        raise InputError(f"{self!r} has no density until it is on a grid. Use problem.prior.")

    def __repr__(self) -> str:
        ends = zip(("lower", "upper"), self.given, strict=True)
        shown = {name: f"{end:g}" if end.ndim == 0 else f"<{end.size} values>" for name, end in ends}
        return f"priors.Adaptive({', '.join(f'{k}={text}' for k, text in shown.items() if 'inf' not in text)})"
