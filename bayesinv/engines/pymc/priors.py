"""The form of each prior in PyMC, chosen by what the prior can do."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesinv._core.scales import Hyperprior, Values
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.engines.pymc import gaussian, large, structured, surrogate
from bayesinv.engines.pymc.lengths import SmoothRoot
from bayesinv.engines.pymc.linearization import Linearization, at_mode
from bayesinv.engines.pymc.variables import flat, unknown, unused
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior
from bayesinv.problem import Problem


@dataclass
class Builder:
    """Adds the variables of bound priors to the model in context. A prior's `as_pymc` is handed one.

    The coordinates follow a `linearization`; or with no data, only the `usual` scales and the `size` of the field.
    It records typical values of free variables in `starts`, and the prior's `root` if its length is unknown.
    """

    name: str
    values: Values
    usual: Values
    size: float
    linearization: Linearization | None = None
    fitted: surrogate.Surrogate | None = None
    taken: tuple[str, ...] = ()
    starts: dict[Any, Any] = field(default_factory=dict)
    root: SmoothRoot | None = None

    def field(self, prior: Prior) -> Any:
        """The graph of a flat `x` with this prior."""
        is_large = prior.grid.size > limits.DENSE_STEP
        if prior.gaussian is not None:
            return self._gaussian(prior.gaussian, is_large)
        if _has_twin(prior):
            return prior.as_pymc(replace(self, linearization=None) if is_large else self)
        if is_large:
            return large.cells(self.name, prior, self.values, self.usual, self.linearization, self.size)
        given = self.name, self.fitted or surrogate.Surrogate(prior, self.size), self.values, self.linearization
        mixture = prior.scale_mixture
        if mixture is not None and mixture.rate is None and mixture.is_independent:
            x, starts = structured.coefficients(*given, self.usual)
            self.starts.update(starts)
            return x
        return structured.cells(*given, self.usual)

    def _gaussian(self, prior: Any, is_large: bool) -> Any:
        given = self.name, prior, self.values
        if is_large and (x := large.gaussian_field(*given, self.usual, self.linearization)) is not None:
            return x
        if is_large or self.linearization is None:
            x, self.root = gaussian.plain(*given, self.usual.get("prior_length"))
        else:
            x, self.root = gaussian.informed(*given, self.linearization)
        return x

    def numbers(self, distributions: Mapping[str, Hyperprior | None]) -> Any:
        """The graph of a flat `x` whose entries are independent, named numbers. None stands for an improper one."""
        linear = self.linearization
        if linear is None:
            typical = np.array([1.0 if own is None else own.center for own in distributions.values()])
            widths = np.full(len(distributions), self.size)
        else:
            precisions = np.linalg.norm(linear.whitener.apply(linear.jacobian.to_dense().T), axis=1)
            typical, widths = linear.x, 1 / np.where(precisions > 0, precisions, 1.0)
        parts = []
        for (key, hyperprior), value, width in zip(distributions.items(), typical, widths, strict=True):
            own = unused(f"{self.name}_{key}" if linear is None else key, *self.taken)
            parts.append(flat(own, value, width) if hyperprior is None else unknown(own, hyperprior))
        self.starts.update(zip(parts, typical, strict=True))
        return pt.stack(parts)


def _has_twin(prior: Prior) -> bool:
    return type(prior).as_pymc is not Prior.as_pymc


def require_density(prior: Prior) -> None:
    """Refuse a prior that PyMC cannot hold."""
    if not prior.has_density:
        raise InputError(
            f"{prior!r} has no form in PyMC: it has hidden variables, and no density of x alone. Use sample(problem), "
            "or a prior with a density, such as Matern or TotalVariation."
        )


def linearize(problem: Problem, start: Any) -> tuple[Linearization, surrogate.Surrogate | None]:
    """What the data say of a problem's posterior."""
    prior = problem.prior
    require_density(prior)
    if problem.grid.size > limits.DENSE_STEP and not has_closed_form(problem):
        return surrogate.first_guess(problem, start), None
    if prior.gaussian is not None or _has_twin(prior):
        return at_mode(problem, start), None
    return surrogate.fit(problem, start)
