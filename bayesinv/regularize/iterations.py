"""Methods that regularize by stopping an iteration early. They need only products with the operator.

The discrepancy principle stops the iteration; other rules run it to `max_steps` and look back. Where a Krylov space is
exhausted, the iteration ends with its final solution, and `.parameter` is the number of steps taken.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array, as_count, as_number, dense, frozen
from bayesinv._core.linalg.krylov import arnoldi, golub_kahan, minimal_residual
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.noise.whitener import Weighted
from bayesinv.operators.base import Matrix, Operator
from bayesinv.problem import Problem
from bayesinv.regularize.family import Family
from bayesinv.regularize.precondition import Preconditioned, read_preconditioner
from bayesinv.regularize.results import IterativeEstimate, Path, finish
from bayesinv.regularize.rules import Discrepancy, Parameter, Rule, allowed_misfit, decide, read
from bayesinv.regularize.system import LeastSquares

Run: TypeAlias = Callable[[Preconditioned, int, float], tuple[Array | None, Array, Array]]
"""Takes up to so many steps, or until the misfit is the target. Returns what `minimal_residual` does."""

KACZMARZ_BLOCK = 128


class Iterates(Family):
    discrete = True

    def __init__(self, system: LeastSquares, run: Run, steps: int, target: float, M: Any, null: Array | None) -> None:
        self.system, self.run, self.M, self.null = system, run, M, null
        self.space = Preconditioned(system, M, null)
        memory.require(8 * steps * self.space.shape[1], f"A path of {steps} iterates", "Take fewer steps.")
        coefficients, basis, misfits = run(self.space, steps, target)
        self.path = Path(frozen(np.sqrt(misfits)), coefficients, basis, self.space)
        self.misfits = np.append(self.space.b @ self.space.b, misfits)
        self.candidates, self.capped = np.arange(1, len(misfits) + 1), len(misfits) == steps

    def solution(self, parameter: float) -> Array:
        return self.space.restore(self.path._inner(int(parameter)))

    def fitted(self, parameter: float) -> float:
        """A Krylov iterate has used at least one degree of freedom a step."""
        return 0.0 if self.path._coefficients is None else min(parameter, len(self.path))

    def misfit(self, parameters: Array) -> Array:
        return np.asarray(self.misfits[parameters.astype(int)])

    def size(self, parameters: Array) -> Array:
        return np.asarray(np.append(0.0, self.path.solution_norms)[parameters.astype(int)])

    def refit(self, system: LeastSquares) -> "Iterates":
        return Iterates(system, self.run, len(self.path), 0.0, self.M, self.null)


def _iterate(
    method: str,
    system: LeastSquares,
    run: Run,
    k: Parameter,
    max_steps: int | None,
    preconditioner: tuple[Operator | None, Array | None] = (None, None),
    usual_steps: int = 100,
) -> IterativeEstimate:
    parameter = read(k, "k", system, count=True)
    if isinstance(parameter, Rule):
        steps = usual_steps if max_steps is None else as_count(max_steps, "max_steps")
    elif max_steps is None:
        steps = int(parameter)
    else:
        raise InputError("max_steps limits a rule's search, and has no effect when k is a number. Leave it out.")
    target = allowed_misfit(parameter, system, len(system.b)) if isinstance(parameter, Discrepancy) else 0.0
    family = Iterates(system, run, steps, target, *preconditioner)
    choice = decide(family, parameter)
    choice = replace(choice, parameter=min(choice.parameter, len(family.path)))
    if family.misfits[choice.parameter] > 1.01 * family.misfits[0]:
        message = "The iterate fits worse than the start: very short rows have magnified the noise. Use damping=0.01."
        choice = replace(choice, flags={**choice.flags, "diverged": message})
    z = family.path._inner(choice.parameter)
    size = float(np.linalg.norm(z))
    return finish(IterativeEstimate, method, system, family.space.restore(z), size, choice, path=family.path)


@with_margins
def lsqr(
    problem: Problem,
    k: Parameter = None,
    *,
    x0: Any = None,
    preconditioner: Any = None,
    reorthogonalize: bool = True,
    max_steps: int | None = None,
) -> IterativeEstimate:
    """LSQR, which has the iterates of CGLS: the best fit in the span of `Aᵀy, (AᵀA)Aᵀy, ...` (`k` terms).

    Without reorthogonalization, rounding makes the iteration repeat itself, and `k` means less.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    x0 : the start; by default zero, or with `"prior"` that prior's mean.
    preconditioner : `M`: a matrix, an operator, a Gaussian prior (its covariance factor) or `"prior"`. The iteration
        runs on `A M`, and `x = x0 + M z`.
    reorthogonalize : whether to keep the Krylov basis orthogonal.
    max_steps : where the search of a rule ends; by default 100.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.lsqr(bi.gallery.shaw(32, rng=0), k=6)
    """

    def run(A: Preconditioned, steps: int, target: float) -> tuple[Array, Array, Array]:
        return minimal_residual(golub_kahan(A, A.b, steps, reorthogonalize=reorthogonalize), target)

    system = LeastSquares.of(problem, x0, preconditioner)
    return _iterate("lsqr", system, run, k, max_steps, read_preconditioner(system, preconditioner))


def require_square(method: str, shape: tuple[int, int]) -> None:
    if shape[0] != shape[1]:
        raise InputError(
            f"{method} needs a square operator, and this one is {shape[0]} × {shape[1]} (cross-validation, masked "
            "readings and extra terms each take rows away). Use lsqr, which takes any shape."
        )


def _arnoldi(method: str, shift: int) -> Run:
    def run(A: Preconditioned, steps: int, target: float) -> tuple[Array, Array, Array]:
        require_square(method, A.shape)
        return minimal_residual(arnoldi(A, A.b, steps, shift=shift), target)

    return run


@with_margins
def rrgmres(
    problem: Problem,
    k: Parameter = None,
    shift: int = 1,
    *,
    x0: Any = None,
    preconditioner: Any = None,
    max_steps: int | None = None,
) -> IterativeEstimate:
    """Range-restricted GMRES, for a square operator: the best fit in the span of `Aʲy, Aʲ⁺¹y, ...` for `j = shift`.

    The shift keeps the raw noise out of the solution. `preconditioner="prior"` is the prior's covariance.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    shift : the power of `A` with which the span begins.
    x0 : the start; by default zero, or with `"prior"` that prior's mean.
    preconditioner : `M`: a matrix, an operator, a Gaussian prior (its covariance factor) or `"prior"`. The iteration
        runs on `A M`, and `x = x0 + M z`.
    max_steps : where the search of a rule ends; by default 100.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.rrgmres(bi.gallery.shaw(32, rng=0))
    """
    method = "rrgmres" if as_count(shift, "shift", least=0) else "gmres"
    system = LeastSquares.of(problem, x0, preconditioner)
    M = read_preconditioner(system, preconditioner, square=True)
    return _iterate(method, system, _arnoldi(method, shift), k, max_steps, M)


@with_margins
def gmres(
    problem: Problem, k: Parameter = None, *, x0: Any = None, preconditioner: Any = None, max_steps: int | None = None
) -> IterativeEstimate:
    """GMRES, for a square operator: the best fit in the span of `y, Ay, ...`. It is `rrgmres` with no shift.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    x0 : the start; by default zero, or with `"prior"` that prior's mean.
    preconditioner : `M`: a matrix, an operator, a Gaussian prior (its covariance factor) or `"prior"`. The iteration
        runs on `A M`, and `x = x0 + M z`.
    max_steps : where the search of a rule ends; by default 100.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.gmres(bi.gallery.shaw(32, rng=0), k=4)
    """
    return rrgmres(problem, k, 0, x0=x0, preconditioner=preconditioner, max_steps=max_steps)


def _lanczos(method: str, shift: int, system: LeastSquares, k: Parameter, max_steps: int | None) -> IterativeEstimate:
    require_square(method, system.operator.shape)
    probes = np.random.default_rng(0).standard_normal((2, system.operator.shape[0]))  # the same verdict each time
    image = system.operator.apply(probes)
    if np.linalg.norm(image - system.operator.adjoint(probes)) > 1e-6 * np.linalg.norm(image):
        raise InputError(f"{method} needs a symmetric operator, and this one is not. Use rrgmres or lsqr.")
    identity = Matrix(sparse.eye_array(system.operator.shape[0], format="csr"))
    # W A Wᵀ is symmetric, and W A is not.
    M = None if system.whitener.uniform else Weighted(identity, system.whitener, system.level).T
    return _iterate(method, system, _arnoldi(method, shift), k, max_steps, (M, None))


@with_margins
def minres(problem: Problem, k: Parameter = None, *, x0: Any = None, max_steps: int | None = None) -> IterativeEstimate:
    """MINRES, for a symmetric operator: the best fit in the span of `y, Ay, ...`, with full reorthogonalization.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    x0 : the start; by default zero.
    max_steps : where the search of a rule ends; by default 100.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.minres(bi.gallery.shaw(32, rng=0), k=4)
    """
    return _lanczos("minres", 0, LeastSquares.of(problem, x0), k, max_steps)


@with_margins
def rrminres(
    problem: Problem, k: Parameter = None, *, x0: Any = None, max_steps: int | None = None
) -> IterativeEstimate:
    """Range-restricted MINRES (MR-II), for a symmetric operator: the best fit in the span of `Ay, A²y, ...`.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    x0 : the start; by default zero.
    max_steps : where the search of a rule ends; by default 100.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.rrminres(bi.gallery.shaw(32, rng=0))
    """
    return _lanczos("rrminres", 1, LeastSquares.of(problem, x0), k, max_steps)


def _stationary(
    A: Preconditioned, advance: Callable[[Array, Array], Array], steps: int, target: float
) -> tuple[None, Array, Array]:
    """Repeat `x = advance(x, residual)` from zero."""
    iterates, misfits = np.empty((steps, A.shape[1])), np.empty(steps)
    x, residual = np.zeros(A.shape[1]), A.b
    for k in range(steps):
        iterates[k] = x = advance(x, residual)
        residual = A.b - A.apply(x)
        misfits[k] = residual @ residual
        if misfits[k] <= target:
            return None, iterates[: k + 1].copy(), misfits[: k + 1]
    return None, iterates, misfits


@with_margins
def landweber(
    problem: Problem,
    k: Parameter = None,
    *,
    step: float | None = None,
    x0: Any = None,
    preconditioner: Any = None,
    max_steps: int | None = None,
) -> IterativeEstimate:
    """Gradient descent, `x += step · Aᵀ(y - Ax)`, which gives the filter `f = 1 - (1 - step · s²)ᵏ`.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    step : below `2 / ‖A‖²`; by default `1 / ‖A‖²`.
    x0 : the start; by default zero, or with `"prior"` that prior's mean.
    preconditioner : `M`: a matrix, an operator, a Gaussian prior (its covariance factor) or `"prior"`. The iteration
        runs on `A M`, and `x = x0 + M z`.
    max_steps : where the search of a rule ends; by default 1,000.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.landweber(bi.gallery.shaw(32, rng=0), k=100)
    """
    system = LeastSquares.of(problem, x0, preconditioner)
    M = read_preconditioner(system, preconditioner)
    space = Preconditioned(system, *M)
    start = np.random.default_rng(0).standard_normal(space.shape[0])  # any start gives the same norm
    norm = max((np.linalg.norm(p.matrix, 2) for p in golub_kahan(space, start, 30)), default=1.0)
    omega = 1 / norm**2 if step is None else as_number(step, "step", positive=True)
    if omega * norm**2 >= 2:
        raise InputError(f"step is {omega:g}, and the iteration diverges from 2 / ‖A‖² = {2 / norm**2:g}. Lower it.")

    def run(A: Preconditioned, steps: int, target: float) -> tuple[None, Array, Array]:
        return _stationary(A, lambda x, residual: x + omega * A.adjoint(residual), steps, target)

    return _iterate("landweber", system, run, k, max_steps, M, usual_steps=1000)


def _row_blocks(A: Operator) -> Iterator[tuple[slice, Any, Array]]:
    """Runs of rows: where they lie, the rows themselves if `A` is stored, and their Gram matrix."""
    m = A.shape[0]
    for start in range(0, m, KACZMARZ_BLOCK):
        rows = slice(start, min(start + KACZMARZ_BLOCK, m))
        block = A.matrix[rows] if isinstance(A, Matrix) else A.adjoint(np.eye(rows.stop - start, m, start))
        yield rows, block if isinstance(A, Matrix) else None, dense(block @ block.T)


@with_margins
def kaczmarz(
    problem: Problem,
    k: Parameter = None,
    *,
    relaxation: float = 1.0,
    damping: float = 0.0,
    x0: Any = None,
    max_steps: int | None = None,
) -> IterativeEstimate:
    """Kaczmarz's method (ART): project onto each reading's equation in turn. A step is one sweep of all the rows.

    `relaxation`, between 0 and 2, scales each projection. A run of rows is swept by one triangular solve with its
    Gram matrix, which is the same arithmetic. A matrix-free operator pays one product for each row, once.

    A very short row, such as a ray that grazes a corner, magnifies its reading's noise. `damping` (0.01, say) prevents
    that by adding its fraction of the largest squared row norm to each. Rows that are zero to rounding are skipped.

    Parameters
    ----------
    problem : a linear problem.
    k : the count of steps; a number, a rule or its name. None is the discrepancy principle, or GCV for unknown noise.
    relaxation : scales each projection.
    damping : guards against short rows.
    x0 : the start; by default zero.
    max_steps : where the search of a rule ends; by default 100.

    Returns
    -------
    An `Estimate` whose `.path` holds the iterates.

    Examples
    --------
    >>> estimate = bi.regularize.kaczmarz(bi.gallery.shaw(32, rng=0), k=5)
    """
    if (omega := as_number(relaxation, "relaxation", positive=True)) >= 2:
        raise InputError(f"relaxation is {omega:g}, and the iteration diverges from 2. Lower it.")
    if as_number(damping, "damping") < 0:
        raise InputError(f"damping cannot be negative; got {damping:g}.")

    def run(space: Preconditioned, steps: int, target: float) -> tuple[None, Array, Array]:
        A, b, scale = space.system.A, space.b, np.ones(len(space.b))
        operator, weights = space.system.operator, space.system.whitener.diagonal
        if isinstance(operator, Matrix) and weights is not None:  # scaling a row does not change its projection
            A, b, scale = operator, space.system.data, weights**2
        blocks = list(_row_blocks(A))
        norms = scale * np.concatenate([gram.diagonal() for _, _, gram in blocks])
        pivots = np.where(norms > EPS * norms.max(), (norms + damping * norms.max()) / (omega * scale), np.inf)
        for rows, _, gram in blocks:
            np.fill_diagonal(gram, pivots[rows])

        def sweep(x: Array, residual: Array) -> Array:
            for rows, block, gram in blocks:
                misfit = b[rows] - (A.apply(x)[rows] if block is None else block @ x)
                moves = solve_triangular(gram, misfit, lower=True, check_finite=False)
                x = x + (A.adjoint(np.pad(moves, (rows.start, len(b) - rows.stop))) if block is None else moves @ block)
            return x

        return _stationary(space, sweep, steps, target)

    return _iterate("kaczmarz", LeastSquares.of(problem, x0), run, k, max_steps)
