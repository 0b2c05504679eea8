"""What the classical methods return."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._estimate import Estimate
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import warn
from bayesinv.noise.whitener import Deflated
from bayesinv.regularize.modes import Modes, divided
from bayesinv.regularize.precondition import Preconditioned
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares

E = TypeVar("E", bound=Estimate)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterEstimate(Estimate):
    """An estimate by filtering. `filter_factors` go with `singular_values`, which fall.

    With an `L` they are the finite generalized singular values; its null space passes unfiltered.
    """

    singular_values: Array
    filter_factors: Array
    _system: LeastSquares
    _spectrum: Spectrum
    _factors: Array
    _rank: int

    def _respond(self, readings: Array) -> Array:
        """What the same filter makes of other readings, with `x0` left out of both. This map is linear."""
        factors = np.ones(len(self._spectrum.s))
        factors[~self._spectrum.free] = self._factors
        return self._spectrum.expand(self._spectrum.project(readings)[0] * divided(factors, self._spectrum.s))


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """Every iterate, the first being the one after one step. They are formed only when asked for."""

    residual_norms: Array
    _coefficients: Array | None
    _basis: Array
    _space: Preconditioned

    def _inner(self, k: int) -> Array:
        """Iterate `k` in the preconditioner's coordinates. An iteration that has ended stays where it is."""
        if not (k := min(k, len(self))):
            return np.zeros(self._space.shape[1])
        return np.asarray(self._basis[k - 1] if self._coefficients is None else self._coefficients[k - 1] @ self._basis)

    def _all(self) -> Array:
        inner = self._basis if self._coefficients is None else self._coefficients @ self._basis
        return inner.reshape(len(self), self._space.shape[1])

    @cached_property
    def iterates(self) -> Array:
        """Stacked on the first axis, each shaped like the grid."""
        system = self._space.system
        return frozen((system.x0 + self._space.restore(self._all())).reshape(-1, *system.problem.grid.shape))

    @cached_property
    def solution_norms(self) -> Array:
        """`‖x - x0‖`; with a preconditioner `M`, the norm of the `z` in `x - x0 = M z`."""
        return frozen(np.linalg.norm(self._all(), axis=1))

    def __len__(self) -> int:
        return len(self.residual_norms)

    def __repr__(self) -> str:
        return f"Path({len(self)} iterates)"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IterativeEstimate(Estimate):
    """An estimate by iteration. `path` holds all the steps that were taken, also those after the chosen one."""

    path: Path


def finish(kind: type[E], method: str, system: LeastSquares, d: Array, size: float, choice: Choice, **more: Any) -> E:
    """The estimate `x0 + d`. Each flag of the choice is also a warning."""
    for message in choice.flags.values():
        warn(f"{method}{f' by {choice.rule}' if choice.rule else ''}: {message}")
    x, problem, scales = system.x0 + d, system.problem, more.pop("scales", {})
    if isinstance(system.whitener, Deflated):
        fitted = system.whitener.coefficients(system.data - system.operator.apply(d))
        scales |= dict(zip(problem.extras, fitted.tolist(), strict=True))
    return kind(
        x=x,
        scales=scales,
        problem=problem,
        method=method,
        parameter=choice.parameter,
        rule=choice.rule,
        residual_norm=float(np.linalg.norm(system.residual(d))),
        solution_norm=float(size),
        curve=choice.curve,
        flags=tuple(choice.flags),
        **more,
    )


def filtered_by(method: str, modes: Modes, factors: Array, choice: Choice) -> FilterEstimate:
    """The estimate with these filter factors."""
    coefficients = modes.coefficients(factors)
    return finish(
        FilterEstimate,
        method,
        modes.system,
        modes.expand(coefficients),
        float(np.linalg.norm(coefficients)),
        choice,
        singular_values=frozen(modes.s[modes.order]),
        filter_factors=frozen(factors[modes.order]),
        _system=modes.system,
        _spectrum=modes.spectrum,
        _factors=factors,
        _rank=modes.rank,
    )
