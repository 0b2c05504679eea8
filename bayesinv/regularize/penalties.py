"""Minimizing `‖W(Ax - y)‖² + λ² penalty(x)` by a solve for each `λ`: bounds, L1, total variation, entropy."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr
from scipy.special import xlogy

from bayesinv._core.arrays import Array, as_bound, as_positive
from bayesinv._core.linalg import convex
from bayesinv._estimate import Estimate
from bayesinv.domains.base import on_grid
from bayesinv.engines.gaussian.factor.dense import Whitened
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.sparse import TotalVariation
from bayesinv.problem import Problem
from bayesinv.regularize.family import Family
from bayesinv.regularize.results import finish
from bayesinv.regularize.rules import Parameter, Rule, decide, read
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares, each

Solver = Callable[[Any, Array, float], convex.Minimum]


class ReducedSystem:
    """A system's `A` and `b` for the convex solvers. A small one is dense, and square if it was tall.

    `other` is that of a system with the same operator, whose factorization is then shared.
    """

    def __init__(self, system: LeastSquares, other: "ReducedSystem | None" = None) -> None:
        self.system = system
        self.A: Any = system.A
        self.b = system.b
        if system.A.shape[1] <= convex.DENSE_SIZE:
            self.whitened: Whitened = other.whitened if other else Whitened(system.operator, system.whitener)
            self.A = system.level * self.whitened.matrix
            self.b = system.level * self.whitened.reduce(system.data)[0]


def convergence_flags(found: convex.Minimum) -> dict[str, str]:
    message = f"The solver stopped short, with a relative gap of {found.gap:.1g}. A larger lam is easier to solve."
    return {} if found.converged else {"not converged": message}


class Penalized(Family):
    """`solver(A, b, λ)` gives `d = x - x0`, and `measure(d)` its size. The penalty grows as `size^power`."""

    costly = True

    def __init__(
        self,
        system: LeastSquares,
        solver: Solver,
        measure: Callable[[Array], float],
        power: int,
        shared: ReducedSystem | None = None,
    ) -> None:
        self.system = system
        self.solver = solver
        self.measure = measure
        self.power = power
        self.reduced = ReducedSystem(system, shared)
        self.solved: dict[float, convex.Minimum] = {}

    @cached_property
    def candidates(self) -> Array:  # type: ignore[override]
        """From well above the `λ` at which one step of steepest descent costs as much as it gains."""
        A, b = self.system.A, self.system.b
        direction = A.adjoint(b)
        if not direction.any():
            return np.zeros(0)
        step = direction * (np.linalg.norm(direction) / np.linalg.norm(A.apply(direction))) ** 2
        size = self.measure(step) or float(np.linalg.norm(step))
        top = 10 * np.linalg.norm(b) / size ** (self.power / 2)
        return np.asarray(top * np.logspace(0, -8 if self.power == 2 else -6, 25))

    def minimum(self, parameter: float) -> convex.Minimum:
        if parameter not in self.solved:
            self.solved[parameter] = self.solver(self.reduced.A, self.reduced.b, parameter)
        return self.solved[parameter]

    def solution(self, parameter: float) -> Array:
        return self.minimum(parameter).x

    def size(self, parameters: Array) -> Array:
        return each(lambda p: self.measure(self.solution(p)), parameters)

    def refit(self, system: LeastSquares) -> "Penalized":
        reduced = self.reduced if system.operator is self.system.operator else None
        return Penalized(system, self.solver, self.measure, self.power, reduced)

    def estimate(self, method: str, parameter: float | Rule | Choice) -> Estimate:
        choice = decide(self, parameter)
        found = self.minimum(choice.parameter)
        choice = replace(choice, flags={**choice.flags, **convergence_flags(found)})
        return finish(Estimate, method, self.system, found.x, self.measure(found.x), choice)


def _box(system: LeastSquares, bounds: Any) -> dict[str, Any]:
    """The bounds on `x - x0`, as arguments of `convex.minimize`."""
    if bounds is None:
        return {}
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds must be a pair (lower, upper), such as (0, None).")
    ends = []
    for bound, infinity, name in zip(bounds, (-np.inf, np.inf), ("The lower bound", "The upper bound"), strict=True):
        ends.append(on_grid(as_bound(bound, infinity, name), system.problem.grid, name))
    if (crossed := np.flatnonzero(ends[0] >= ends[1])).size:
        raise InputError(f"The lower bound is not below the upper one at index {crossed[0]}. Leave room between them.")
    return {"lower": ends[0] - system.x0, "upper": ends[1] - system.x0}


def _is_enclosed(system: LeastSquares, bounds: Any) -> bool:
    return bounds is not None and bool(np.isfinite(list(_box(system, bounds).values())).all())


def _matrix(system: LeastSquares, penalty: GaussianPrior, bounds: Any) -> Any:
    """`L`, if the data see its null space. A large `L` is checked only where a transform or a band gives that."""
    if penalty.penalty is None:
        raise InputError(f"{penalty!r} has no penalty matrix, which this method needs. Pass L, or use map_estimate.")
    if not penalty.is_diagonal and not _is_enclosed(system, bounds):
        found = penalty.root() if system.A.shape[1] <= convex.DENSE_SIZE else penalty.fast_field()
        if found is not None:
            system.check_seen(found.null, found.accuracy)
    return penalty.penalty


def _least_squares(A: Any, b: Array, R: Any) -> convex.Minimum:
    """`min ‖Ax - b‖² + ‖Rx‖²` by SciPy's LSQR, whose tests hold an absolute epsilon and so need units of one."""
    (m, n), height, direction = A.shape, float(np.linalg.norm(b)), A.T @ b
    if not direction.any():
        return convex.Minimum(np.zeros(n), True, 0.0)
    norm = float(np.linalg.norm(direction)) / height
    stacked = LinearOperator(
        (m + R.shape[0], n),
        lambda x: np.append(A @ x, R @ x) / norm,
        lambda y: (A.T @ y[:m] + R.T @ y[m:]) / norm,
        dtype=float,
    )
    found = lsqr(stacked, np.append(b / height, np.zeros(R.shape[0])), atol=1e-10, btol=1e-10, conlim=0, iter_lim=2000)
    return convex.Minimum(found[0] * height / norm, found[1] != 7, float(found[7] / (found[5] * found[4] or 1.0)))


def quadratic(
    method: str, system: LeastSquares, parameter: float | Rule | Choice, penalty: GaussianPrior, bounds: Any
) -> Estimate:
    """Tikhonov's method where the singular values are of no use: with bounds, or on a large problem."""
    L, box = _matrix(system, penalty, bounds), _box(system, bounds)

    def solver(A: Any, b: Array, lam: float) -> convex.Minimum:
        return convex.minimize(A, b, R=lam * L, **box) if box else _least_squares(A, b, lam * L)

    return Penalized(system, solver, lambda d: float(np.linalg.norm(L @ d)), 2).estimate(method, parameter)


@with_margins
def nonnegative(problem: Problem, lam: Parameter = None, L: Any = None, x0: Any = None) -> Estimate:
    """Tikhonov's method with `x ≥ 0`. `lam=0` is non-negative least squares.

    Parameters
    ----------
    problem : a linear problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> estimate = bi.regularize.nonnegative(bi.gallery.shaw(32, rng=0))
    """
    system = LeastSquares.of(problem, x0, L)
    return quadratic("nonnegative", system, read(lam, "lam", system), system.penalty(L), (0, None))


def _norms(method: str, system: LeastSquares, lam: Parameter, L: Any, parts: int, bounds: Any) -> Estimate:
    parameter, box = read(lam, "lam", system), _box(system, bounds)

    def solver(A: Any, b: Array, lam: float) -> convex.Minimum:
        return convex.minimize(A, b, L=lam**2 / 2 * L if lam and L.shape[0] else None, parts=parts, **box)

    def measure(d: Array) -> float:
        return float(np.linalg.norm((L @ d).reshape(parts, -1), axis=0).sum())

    return Penalized(system, solver, measure, 1).estimate(method, parameter)


@with_margins
def l1(problem: Problem, lam: Parameter = None, L: Any = None, x0: Any = None, *, bounds: Any = None) -> Estimate:
    """The penalty `λ²‖L(x - x0)‖₁`, which favours few non-zero entries. The rest are zero to about 1e-8.

    Parameters
    ----------
    problem : a linear problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.
    bounds : `(lower, upper)`; each is None, a number or one value a cell.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> estimate = bi.regularize.l1(bi.gallery.shaw(32, rng=0), 0.1)
    """
    system = LeastSquares.of(problem, x0, L)
    return _norms("l1", system, lam, _matrix(system, system.penalty(L), bounds), 1, bounds)


@with_margins
def total_variation(problem: Problem, lam: Parameter = None, *, isotropic: bool = True, bounds: Any = None) -> Estimate:
    """The penalty `λ² Σ ‖∇x‖`, which keeps edges. The gradient is the forward differences between neighbouring cells.

    They are not scaled by the step. With `isotropic=False` each direction's difference counts by itself.

    Parameters
    ----------
    problem : a linear problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    isotropic : whether the norm is that of the whole gradient.
    bounds : `(lower, upper)`; each is None, a number or one value a cell.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> estimate = bi.regularize.total_variation(bi.gallery.shaw(32, rng=0), 0.1, bounds=(0, None))
    """
    system = LeastSquares.of(problem)
    if problem.grid.size == 1:  # it has no neighbour, and so no penalty
        return _norms("total_variation", system, lam, np.zeros((0, 1)), 1, bounds)
    prior = TotalVariation(isotropic=isotropic).bind(problem.grid)
    if not _is_enclosed(system, bounds):
        system.check_seen(prior.null)
    return _norms("total_variation", system, lam, prior.penalty, prior.parts, bounds)


@with_margins
def maxent(problem: Problem, lam: Parameter = None, *, reference: Any = 1.0) -> Estimate:
    """Maximum entropy: the penalty `λ² Σ x ln(x / reference)`, which keeps `x` above 0 and favours `reference / e`.

    `reference` is a number or one value a cell, in the units of `x`. `.solution_norm` is the penalty above its least
    value, `Σ x ln(x / reference) + reference / e`.

    Parameters
    ----------
    problem : a linear problem.
    lam : `λ`; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    reference : the level that the entropy is relative to.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> estimate = bi.regularize.maxent(bi.gallery.shaw(32, rng=0), 0.1)
    """
    system = LeastSquares.of(problem)
    level = on_grid(as_positive(reference, "reference"), problem.grid, "reference")

    def solver(A: Any, b: Array, lam: float) -> convex.Minimum:
        return convex.minimize(A, b, entropy=(lam**2 / 2, level))

    def measure(x: Array) -> float:
        return float(np.sum(xlogy(np.abs(x), np.abs(x) / level) + level / np.e))

    if not (parameter := read(lam, "lam", system)):
        raise InputError("lam must be positive for maxent. For the fit with no penalty, use nonnegative(problem, 0).")
    return Penalized(system, solver, measure, 1).estimate("maxent", parameter)
