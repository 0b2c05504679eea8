"""Linear operators with a few unknown parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesinv._core.adapters.distributions import as_distribution, is_distribution
from bayesinv._core.arrays import Array, as_number
from bayesinv._core.immutable import FrozenMap, Immutable
from bayesinv._core.parallel.probes import Probed, near
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator
from bayesinv.operators.convert import as_operator
from bayesinv.operators.faults import persist


class Parametric(Immutable, Probed):
    """A linear operator `build(**parameters)` whose parameters are inferred with `x`.

    The prior lives on the grid of the operator at the parameters' medians, so a parameter that stretches the domain
    belongs in the kernel, on a grid from 0 to 1.

    Parameters
    ----------
    build : returns a matrix or an operator, whose shape does not change with the parameters.
    unknowns : for each parameter, a distribution (frozen `scipy.stats`, or a PyMC `.dist()`), or a number to fix it.

    Examples
    --------
    >>> grid = bi.Grid.uniform(0, 1, 40)
    >>> def blur(width):
    ...     return bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=width), grid.points, grid)
    >>> forward = bi.operators.Parametric(blur, width=stats.uniform(0.02, 0.08))
    """

    build: Callable[..., Any]
    scales: Mapping[str, float | Hyperprior]
    typical: Operator
    shape: tuple[int, int]
    grid: Domain | None
    at: Array | None
    output_shape: tuple[int, ...]

    def __init__(self, build: Callable[..., Any], /, **unknowns: Any) -> None:
        if not callable(build) or not unknowns:
            raise InputError(
                "Parametric needs a function that builds the operator, and a distribution for each of its "
                "parameters, as in Parametric(build, depth=scipy.stats.uniform(0.1, 0.4))."
            )
        scales = {name: _parameter(value, name) for name, value in unknowns.items()}
        centers = {name: s.center if isinstance(s, Hyperprior) else s for name, s in scales.items()}
        typical = as_operator(build(**centers), "The operator that build returns")
        self._set(build=build, scales=FrozenMap(scales), typical=typical, shape=typical.shape, grid=typical.grid)
        self._set(at=typical.at, output_shape=typical.output_shape)

    def operator(self, values: Values) -> Operator:
        """The operator at the given values of its unknown parameters."""
        chosen = {name: float(values[name]) if isinstance(s, Hyperprior) else s for name, s in self.scales.items()}
        operator = as_operator(persist(lambda: self.build(**chosen)), f"The operator at {chosen}")
        if operator.shape != self.shape:
            raise InputError(
                f"The operator has shape {operator.shape} at {chosen}, and {self.shape} at the medians. "
                "Keep the number of cells and readings the same for all values."
            )
        return operator

    def _probe(self) -> list[Array]:
        centers = {name: scale.center for name, scale in self.scales.items() if isinstance(scale, Hyperprior)}
        return [self.operator(centers).apply(near(np.ones(self.shape[1])))]

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={scale!r}" for name, scale in self.scales.items())
        return f"Parametric({self.typical!r}, {parameters})"


def _parameter(value: Any, name: str) -> float | Hyperprior:
    if isinstance(value, Hyperprior):
        return value
    return (
        Hyperprior(as_distribution(value, name), positive=False) if is_distribution(value) else as_number(value, name)
    )
