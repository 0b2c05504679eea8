"""What a rule needs to know of a method: its solutions, as its parameter varies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv.errors import InputError
from bayesinv.regularize.system import LeastSquares, each


def random_signs(rows: int, seed: int) -> Array:
    """Vectors for estimating a trace. With many rows, one is as good as several."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], (int(np.clip(4000 // rows, 1, 4)), rows))


class Family(ABC):
    """The solutions `d = x - x0` of one method on one system.

    A subclass gives `solution`, `size` and `refit`. The rest follows from those, and is overridden by a method that
    has a formula. Arguments named `parameters` are 1-D arrays.

    Attributes
    ----------
    candidates : the parameters that a rule looks at, from the strongest regularization to the weakest.
    discrete : whether the parameter is a count.
    costly : whether each new parameter takes a solve of its own.
    capped : whether the candidates end at a limit on the steps, where the method could have gone on.
    has_curvature : whether `bend` is a formula, which holds between the candidates too.
    """

    system: LeastSquares
    candidates: Array
    discrete = False
    costly = False
    capped = False
    has_curvature = False

    @abstractmethod
    def solution(self, parameter: float) -> Array: ...

    @abstractmethod
    def size(self, parameters: Array) -> Array:
        """The norm that the method holds down."""

    @abstractmethod
    def refit(self, system: LeastSquares) -> "Family":
        """The same method on other data, or on some of the rows."""

    @property
    def rows(self) -> int:
        return len(self.system.b)

    @property
    def projected_rows(self) -> int:
        """The rows of the problem that is solved: fewer than `rows` for a hybrid method."""
        return self.rows

    @property
    def wide(self) -> Array:
        """The candidates, and those beyond them that still differ from the limits."""
        return np.append(0, self.candidates) if self.discrete else self.candidates

    def misfit(self, parameters: Array) -> Array:
        """`‖A d - b‖²`."""
        return each(lambda p: np.sum(self.system.residual(self.solution(p)) ** 2), parameters)

    def fitted(self, parameter: float) -> float:
        """The degrees of freedom that the fit has used, where a formula gives them, and else zero."""
        return 0.0

    def spare(self, parameters: Array, seed: int) -> Array:
        """`trace(I - ∂(A d)/∂b)`: the residual's degrees of freedom.

        Without a formula it is estimated from the response to random changes of the data (Girard, 1989), with a
        standard error of about `√(2 · fitted / probes)`.
        """
        if self.costly and len(parameters) > 1:
            return each(lambda p: self.spare(np.array([p]), seed)[0], parameters)
        system, probes = self.system, random_signs(self.rows, seed)
        noise = np.sqrt(np.quantile(self.misfit(parameters), 0.25) / self.rows)
        step = max(0.3 * noise, 1e-6 * rms(system.b)) or 1.0
        base, used = each(self.solution, parameters), np.zeros(len(parameters))
        for probe in probes:
            moved = each(self.refit(system.perturbed(step * probe)).solution, parameters)
            used += (moved - base) @ system.A.adjoint(probe) / (step * len(probes))
        return np.asarray(self.rows - (np.maximum.accumulate(used) if self.discrete else used))

    def change(self, parameters: Array) -> Array:
        """How far the solution moves in one step of the parameter."""
        steps = np.linalg.norm(np.diff(each(self.solution, self.wide), axis=0), axis=1)
        return np.asarray(steps if self.discrete else np.append(np.inf, steps))[self._places(parameters)]

    def bend(self, parameters: Array) -> Array:
        """The L-curve's signed curvature. A curve known only at points is judged by its turn over a stretch."""
        return self._bends[self._places(parameters)]

    def _places(self, parameters: Array) -> Array:
        sign = 1 if self.discrete else -1
        return np.asarray(np.searchsorted(sign * self.candidates, sign * parameters))

    @cached_property
    def _bends(self) -> Array:
        misfit, size = self.misfit(self.candidates), self.size(self.candidates)
        # A solution that is zero but for the solver's error has no place on a logarithmic axis.
        usable = (misfit > 0) & (size > 1e-4 * np.median(size))
        bends = np.full(len(size), -np.inf)
        if usable.any():
            points = np.log(misfit[usable]) / 2 + 1j * np.log(size[usable])
            arc = np.append(0, np.cumsum(np.abs(np.diff(points))))
            reach = min(0.5, arc[-1] / 4) or 1.0
            before, after = (np.interp(arc + shift, arc, points) for shift in (-reach, reach))
            bends[usable] = -np.angle((after - points) * np.conj(points - before)) / reach
        return bends

    def held_out(self, folds: int) -> Callable[[Array], Array]:
        """The mean squared error of predicting each of `folds` interleaved sets of rows from the others."""
        return HeldOut(self, folds)

    def penalized(self, parameters: Array) -> tuple[Array, Array, int]:
        """Tikhonov's minimum, the log determinant of the data's covariance, and the degrees of freedom."""
        raise InputError(
            "The evidence and chi-squared rules are for Tikhonov's method without bounds, and on a large problem "
            'without L. Give the parameter, or choose it by "discrepancy" or "gcv".'
        )

    def worst_case(self, parameters: Array, smoothness: float) -> tuple[Array, Array]:
        """The largest bias for `d = (AᵀA)^smoothness w` with `‖w‖ = 1`, and the largest gain on the noise."""
        raise InputError('The a-priori rule is for filters, such as tikhonov and tsvd. Use "discrepancy" instead.')


class HeldOut:
    """K-fold cross-validation by refitting. Interleaving keeps the whole range of the readings in every fold."""

    def __init__(self, family: Family, folds: int) -> None:
        if folds > 2000:
            raise InputError(f"{folds} refits would take too long. Use CrossValidation(folds=10), or GCV.")
        self.system, fold = family.system, np.arange(family.rows) % folds
        self.fits = [(family.refit(self.system.keep(np.flatnonzero(fold != i))), fold == i) for i in range(folds)]

    def __call__(self, parameters: Array) -> Array:
        errors = [self.system.residual(each(fit.solution, parameters))[:, held] for fit, held in self.fits]
        return np.asarray(np.mean(np.hstack(errors) ** 2, axis=1))
