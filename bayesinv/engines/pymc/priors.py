"""The form of each prior in PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesinv._core.scales import Values
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.engines.pymc import gaussian, large, structured, surrogate
from bayesinv.engines.pymc.lengths import SmoothRoot
from bayesinv.engines.pymc.linearization import Guide, at_mode
from bayesinv.engines.pymc.variables import flat, unknown, unused
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior, Prior
from bayesinv.priors.bounded import Bounded
from bayesinv.priors.lognormal import LogNormal
from bayesinv.priors.parameters import Parameters
from bayesinv.priors.sparse import Horseshoe, SparsePrior
from bayesinv.problem import Problem


@dataclass(frozen=True)
class Hints:
    """What chooses a field's coordinates: a `guide`, or only the `usual` scales and `size`. Some names are `taken`."""

    guide: Guide | None
    usual: Values = field(default_factory=dict)
    size: float = 1.0
    taken: tuple[str, ...] = ()
    fitted: surrogate.Surrogate | None = None


@dataclass(frozen=True)
class Field:
    """The graph of a flat `x`, typical values of its free variables, and the prior's root if its length is unknown."""

    x: Any
    starts: Mapping[Any, Any] = field(default_factory=dict)
    root: SmoothRoot | None = None


def hints_for(problem: Problem, start: Any, taken: tuple[str, ...]) -> tuple[Guide, Hints]:
    """What the data say of a problem's posterior."""
    prior, fitted = problem.prior, None
    if problem.grid.size > limits.DENSE_STEP and not has_closed_form(problem):
        guide = surrogate.first_guess(problem, start)
    elif prior.is_structured:
        guide, fitted = surrogate.fit(problem, start)
    else:
        guide = at_mode(problem, start)
    return guide, Hints(guide, guide.values, taken=taken, fitted=fitted)


def form(name: str, prior: Prior, values: Values, hints: Hints) -> Field:
    """Add the variables of a bound prior to the model in context."""
    is_large = prior.grid.size > limits.DENSE_STEP
    if isinstance(prior, GaussianPrior):
        if is_large and (x := large.gaussian_field(name, prior, values, hints.usual, hints.guide)) is not None:
            return Field(x)
        if is_large or hints.guide is None:
            x, root = gaussian.plain(name, prior, values, hints.usual.get("prior_length"))
        else:
            x, root = gaussian.guided(name, prior, values, hints.guide)
        return Field(x, root=root)
    if isinstance(prior, LogNormal):
        logarithm = form(name, prior.base, values, replace(hints, guide=None) if is_large else hints)
        return Field(pt.exp(logarithm.x), logarithm.starts, logarithm.root)
    if isinstance(prior, Parameters):
        return _parameters(name, prior, hints)
    if isinstance(prior, Bounded | SparsePrior):
        if is_large:
            return Field(large.cells(name, prior, values, hints.usual, hints.guide))
        given = (
            name,
            hints.fitted or surrogate.Surrogate(prior),
            values,
            hints.guide,
            hints.usual["prior_std"],
            hints.size,
        )
        if isinstance(prior, Horseshoe) and prior.is_independent:
            return Field(*structured.coefficients(*given))
        return Field(structured.cells(*given))
    raise InputError(f"{prior!r} has no form in PyMC. Use one of bayesinv.priors, or another method.")


def _parameters(name: str, prior: Parameters, hints: Hints) -> Field:
    guide = hints.guide
    if guide is None:
        typical, widths = prior.center, np.full(len(prior.names), hints.size)
    else:
        precisions = np.linalg.norm(guide.whitener.apply(guide.jacobian.to_dense().T), axis=1)
        typical, widths = guide.x, 1 / np.where(precisions > 0, precisions, 1.0)
    parts = []
    for (key, hyperprior), value, width in zip(prior.distributions.items(), typical, widths, strict=True):
        own = unused(f"{name}_{key}" if guide is None else key, *hints.taken)
        parts.append(flat(own, value, width) if hyperprior is None else unknown(own, hyperprior))
    return Field(pt.stack(parts), dict(zip(parts, typical, strict=True)))
