"""Which classical methods `compare` runs by default, and what they are told of the prior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.convex import DENSE_SIZE
from bayesinv.engines.solve import map_estimate
from bayesinv.errors import BayesinvError
from bayesinv.operators.base import Matrix
from bayesinv.priors.constraints import Constraints
from bayesinv.problem import Problem
from bayesinv.regularize.filters import tikhonov
from bayesinv.regularize.paths import is_unconstrained
from bayesinv.regularize.tuned import Error, Rival, Tuned

VARIANTS = ("tikhonov_by_gcv", "tsvd", "hybrid_lsqr", "lsqr")
"""The methods that do what Tikhonov's does, by another rule or filter."""

# Total variation takes thousands of products with the operator. Beyond these sizes that is no longer quick.
_MOST_ENTRIES = 5 * 10**6  # of a stored matrix
_MOST_CELLS = 2**18  # beside a Gaussian posterior, which takes far fewer


class Defaults:
    """The default methods for a problem. `typical` is an `x` that the prior allows, at the hyperparameters `values`.

    `error` is the distance of an `x` from the truth, if that is known.
    """

    def __init__(self, problem: Problem, typical: Array, values: Mapping[str, float], error: Error | None) -> None:
        self.error = error
        self.problem = problem
        self.typical = typical
        self.values = values

    @cached_property
    def region(self) -> Constraints:
        """The prior's constraints. A prior that states none may still have no density where `x` is negative."""
        size, stated = self.problem.grid.size, self.problem.prior.constraints
        if stated is not None:
            return stated if isinstance(stated, Constraints) else Constraints(*stated)
        return Constraints(np.full(size, 0.0 if self._excludes_negatives() else -np.inf), np.full(size, np.inf))

    def _excludes_negatives(self) -> bool:
        prior, x = self.problem.prior, self.typical
        if prior.gaussian or prior.scale_mixture or self.problem.grid.labels or (x <= 0).any():
            return False
        probes = np.tile(x, (4, 1))
        probes[[1, 2, 3], [0, len(x) // 2, -1]] *= -1e-9
        try:
            with np.errstate(all="ignore"):
                allowed = np.isfinite(prior.log_density(probes, self.values))
        except (BayesinvError, ValueError):
            return False
        return bool(allowed[0] and not allowed[1:].any())

    @cached_property
    def x0(self) -> Array:
        """The mean that the prior states. That of a transformed prior, such as the mean of `ln x`, is of no use."""
        prior = self.problem.prior
        if not self.problem.is_linear:
            return prior.center
        inner = prior if prior.constraints is None else prior.underlying
        return inner.center if inner.gaussian or inner.scale_mixture else np.zeros(prior.grid.size)

    @cached_property
    def tuned(self) -> Tuned:
        return Tuned(self.problem, self.region, self.x0, None if self.problem.is_linear else self.typical)

    @property
    def affords_sparse(self) -> bool:
        problem, operator = self.problem, self.problem.operator()
        if problem.grid.size > DENSE_SIZE and isinstance(operator, Matrix) and operator.matrix.size > _MOST_ENTRIES:
            return False
        return problem.grid.size <= _MOST_CELLS or problem.prior.gaussian is None

    def methods(self) -> dict[str, Callable[..., Any]]:
        """By name. But for the MAP estimate, each is a function of the `Defaults` of some data."""
        problem = self.problem
        if not problem.is_linear:  # Named parameters have different units, so their norm means nothing.
            return {"map": map_estimate} | ({"least squares": _fit} if problem.grid.labels else {"tikhonov": _occam})
        tuned = self.tuned
        names = ["tikhonov"]
        if self.affords_sparse:
            names += [name.lower().replace(" ", "_") for name in tuned.sparse_terms]
        if tuned.has_counts:
            names += ["richardson_lucy"]
        if tuned.is_unconstrained:
            names += ["tikhonov_by_gcv", "tsvd", "lsqr"] if tuned.is_spectral else ["hybrid_lsqr", "lsqr"]
        found: dict[str, Callable[..., Any]] = {name: partial(_tuned, name) for name in names}
        return found if self.error is None else found | {"oracle": _oracle}

    def notes(self) -> list[str]:
        """What a reader must know to judge the comparison."""
        is_confined = not is_unconstrained(self.region)
        if not self.problem.is_linear:
            return ["Tikhonov's method is not held to the prior's constraints."] if is_confined else []
        tuned, notes = self.tuned, []
        if self.error is not None:
            orders = len(tuned.families if tuned.is_spectral else tuned.penalties)
            tried = [f"Tikhonov's method of order {', '.join(map(str, range(orders)))}"]
            tried += list(tuned.sparse_terms) if self.affords_sparse else []
            tried += ["Richardson-Lucy"] if tuned.has_counts else []
            notes.append(
                f"The oracle has the penalty and parameter that come nearest the truth, among: {'; '.join(tried)}. "
                "On measured data it cannot be had."
            )
        if is_confined:
            notes.append("The classical methods keep the prior's constraints.")
        if tuned.sparse_terms and not self.affords_sparse:
            notes.append("Total variation would be slow at this size, and is left out. It may do better at edges.")
        return notes


def _tuned(name: str, defaults: Defaults) -> Any:
    return getattr(defaults.tuned, name)()


def _oracle(defaults: Defaults) -> Rival:
    assert defaults.error is not None
    return defaults.tuned.oracle(defaults.error, with_sparse=defaults.affords_sparse)


def _fit(defaults: Defaults) -> Any:
    return replace(tikhonov(defaults.problem, 0.0), method="least squares")


def _occam(defaults: Defaults) -> Rival:
    """The order is that of greatest evidence for the model linearized at the posterior mean."""
    tuned = defaults.tuned
    return Rival(tikhonov(defaults.problem, None, tuned.penalties[tuned.order], defaults.x0), tuned.order)
