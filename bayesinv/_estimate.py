"""A single estimate of `x`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.immutable import FrozenMap
from bayesinv.noise.whitener import Deflated
from bayesinv.problem import Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """What a regularizer or `map_estimate` returns.

    Attributes
    ----------
    x : the estimate, shaped like the grid.
    method : its name.
    parameter : the regularization parameter: `λ` in Tikhonov's convention, or a count `k`.
    rule : how the parameter was chosen; None if it was given.
    residual_norm : `‖W(Ax - y)‖`, with the `W` of Tikhonov's convention.
    solution_norm : `‖L(x - x0)‖`, or the method's own penalty.
    curve : the rule's criterion against the parameter.
    flags : reasons to doubt the estimate. Each was also issued as a warning.
    scales : the values found for unknown scales, operator parameters and extra terms.
    """

    x: Array
    problem: Problem
    method: str
    residual_norm: float
    parameter: float | int | None = None
    rule: str | None = None
    solution_norm: float | None = None
    curve: Any = None
    flags: tuple[str, ...] = ()
    scales: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", frozen(self.x.reshape(self.problem.grid.shape)))
        object.__setattr__(self, "scales", FrozenMap(self.scales))

    @classmethod
    def at_mode(cls, problem: Problem, x: Array, scales: Mapping[str, float], **fields: Any) -> "Estimate":
        """The result of `map_estimate` for the flat `x`. Extra terms that `scales` lacks are fitted to the rest."""
        values = problem.known | dict(scales)
        whitener = problem.weighting(values)
        residual = problem.data - problem.predict(x, values) - problem.noise.offset(values)
        if isinstance(whitener, Deflated) and not set(problem.extras) <= set(scales):
            scales = dict(scales) | dict(zip(problem.extras, whitener.coefficients(residual).tolist(), strict=True))
        norm = whitener.level * float(np.linalg.norm(whitener.apply(residual)))
        rule = "marginal posterior" if problem.unknowns else None
        return cls(x=x, problem=problem, method="map", residual_norm=norm, rule=rule, scales=scales, **fields)

    def plot(self, **options: Any) -> Any:
        """The estimate, and the truth if it is known; see `plot.band`."""
        from bayesinv.plot.bands import band

        return band(self, **options)

    def __repr__(self) -> str:
        labels = self.problem.grid.labels
        numbers = dict(zip(labels, self.x, strict=True)) if labels and self.x.ndim == 1 else {}
        numbers |= {"parameter": self.parameter, "residual_norm": self.residual_norm, **self.scales}
        parts = [self.method + (f" by {self.rule}" if self.rule else "")]
        parts += [f"{name}={value:.4g}" for name, value in numbers.items() if value is not None]
        return f"Estimate({', '.join(parts)}{f', flags={self.flags}' if self.flags else ''})"
