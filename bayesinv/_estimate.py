"""A single estimate of `x`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, Protocol

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.immutable import FrozenMap
from bayesinv.noise.whitener import Deflated
from bayesinv.problem import Problem

_SHOWN = 0.1  # correlations below this are left out of a repr


class Curvature(Protocol):
    """What gives an estimate's standard errors, for the flat `x`. None means that the mode has no curvature."""

    def std(self) -> Array | None: ...

    def covariance(self) -> Array | None: ...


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
    std, cov, correlation : for `map_estimate`, the standard errors of `x` (shaped like it), and the covariance and
        correlations of the flat `x`, from the curvature at the mode and at these `scales`. They are computed when
        first read. They are None for a regularizer, and under a bounded or non-smooth prior: use `sample` there.
    solves : the calls of a nonlinear model that the search made, by kind.

    Examples
    --------
    >>> t = np.linspace(0, 4, 20)
    >>> model = bi.operators.Nonlinear(lambda p: p[0] * np.exp(-p[1] * t), 2)
    >>> data = 2 * np.exp(-1.3 * t) + 0.01 * np.cos(40 * t)
    >>> fit = bi.map_estimate(bi.Problem(model, data, prior=bi.priors.Parameters("size", "rate")))
    >>> fit.x, fit.std, fit.correlation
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
    solves: Mapping[str, int] = field(default_factory=dict)
    curvature: Curvature | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", frozen(self.x.reshape(self.problem.grid.shape)))
        object.__setattr__(self, "scales", FrozenMap(self.scales))
        object.__setattr__(self, "solves", FrozenMap(self.solves))

    @cached_property
    def std(self) -> Array | None:
        found = None if self.curvature is None else self.curvature.std()
        return None if found is None else frozen(found[self._reported].reshape(self.x.shape))

    @cached_property
    def cov(self) -> Array | None:
        found = None if self.curvature is None else self.curvature.covariance()
        return None if found is None else frozen(found[self._reported][:, self._reported])

    @property
    def correlation(self) -> Array | None:
        if self.cov is None:
            return None
        with np.errstate(invalid="ignore"):
            return frozen(self.cov / np.sqrt(np.outer(self.cov.diagonal(), self.cov.diagonal())))

    @property
    def _reported(self) -> Array | slice:
        """The cells that `x` holds, of those that were solved for."""
        return slice(None) if self.problem.frame is None else self.problem.frame.inside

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
        named = dict(zip(labels, self.x, strict=True)) if labels and self.x.ndim == 1 else {}
        errors = [f" ± {std:.4g}" for std in self.std] if named and self.std is not None else [""] * len(named)
        parts = [self.method + (f" by {self.rule}" if self.rule else "")]
        parts += [f"{name}={_rounded(value, self.std, i)}{errors[i]}" for i, (name, value) in enumerate(named.items())]
        numbers = {"parameter": self.parameter, "residual_norm": self.residual_norm, **self.scales}
        parts += [f"{name}={value:.4g}" for name, value in numbers.items() if value is not None]
        lines = [f"Estimate({', '.join(parts)}{f', flags={self.flags}' if self.flags else ''})"]
        if named and (correlation := self.correlation) is not None:
            pairs = [(correlation[i, j], a, b) for (i, a), (j, b) in combinations(enumerate(named), 2)]
            pairs = sorted((pair for pair in pairs if abs(pair[0]) >= _SHOWN), key=lambda pair: -abs(pair[0]))
            lines += [f"  correlation({a}, {b}) = {value:+.3f}" for value, a, b in pairs[:10]]
        return "\n".join(lines)


def _rounded(value: float, stds: Array | None, index: int) -> str:
    """To four digits, or as many more as its standard error makes significant."""
    ratio = abs(value) / stds[index] if stds is not None and stds[index] > 0 else 0.0
    return f"{value:.{int(np.clip(np.log10(max(ratio, 1.0)) + 3, 4, 16))}g}"
