"""Choosing `λ` and the rank on a coarse copy of a problem (Renaut, Horst, Wang, Cochran and Hansen, Algorithm 2).

The coarse level has every `step`-th reading, and cells merged into pieces of unit norm. The noise in a reading and the
norm of `x` are then the same on both levels, and so is `λ`. In the paper's Galerkin scaling that is the factor √(n/N).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, as_count, as_probability
from bayesinv._core.linalg.roots import svd, times
from bayesinv._estimate import Estimate
from bayesinv.domains.grid import as_grid, kron
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, Operator
from bayesinv.problem import Problem
from bayesinv.regularize.modes import Modes, Tikhonov, tikhonov_filter
from bayesinv.regularize.results import finish
from bayesinv.regularize.rules import UPRE, Chi2, Discrepancy, GuardedGCV, Parameter, Rule, decide, read
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares

_SPARE = 12  # vectors beyond those wanted, which speed up subspace iteration
_USUAL_CELLS = 300

SAFE_UPRE = UPRE(safety=2.0)
"""At safety 1, a few data sets in 100 have a minimum at a tiny λ, and a solution thousands of times too large."""


def _leading(A: Operator, count: int) -> tuple[Array, Array, Array]:
    """The `count` largest singular triplets, as `Uᵀ, s, Vᵀ`, by subspace iteration until the values settle."""
    vt = np.random.default_rng(0).standard_normal((count + _SPARE, A.shape[1]))  # any start will do
    before = np.full(len(vt), np.inf)
    for _ in range(min(A.shape) // (count + _SPARE) // 2):  # Beyond that many steps, the full SVD is the cheaper.
        basis = np.linalg.qr(A.apply(vt).T)[0].T
        u, s, vt = svd(A.adjoint(basis))
        if s[-1] <= 1e-14 * s[0] or (np.abs(s - before) <= 1e-8 * s + 1e-14 * s[0])[:count].all():
            return (u.T @ basis)[:count], s[:count], vt[:count]
        before = s
    u, s, vt = svd(A.to_dense())
    return u.T[:count], s[:count], vt[:count]


def _above(A: Operator, rtol: float) -> tuple[Array, Array, Array]:
    """The singular triplets above `rtol` times the largest."""
    ut, s, vt = _leading(A, min(100, *A.shape))
    if len(s) < min(A.shape) and s[-1] > rtol * s[0]:
        ut, s, vt = _leading(A, min(A.shape))
    kept = s > rtol * s[0]
    return ut[kept], s[kept], vt[kept]


def _merging(n: int, step: int) -> Any:
    """Orthonormal rows that each cover `step` neighbouring cells."""
    owner = np.arange(n) // step
    return sparse.csr_array((np.bincount(owner)[owner] ** -0.5, (owner, np.arange(n))))


class Levels:
    """The two factorizations. They do not depend on the data."""

    def __init__(self, system: LeastSquares, step: int, rtol: float) -> None:
        operator, weights, m = system.operator, system.whitener.diagonal, system.A.shape[0]
        shape = operator.output_shape if np.prod(operator.output_shape) == m else (m,)
        self.rows = np.arange(m).reshape(shape)[tuple(slice(min(step, n) // 2, None, step) for n in shape)].reshape(-1)
        self.merging = kron([_merging(n, step) for n in system.problem.grid.shape])
        if isinstance(operator, Matrix) and weights is not None and not sparse.issparse(operator.matrix):
            matrix = times(self.merging, operator.matrix[self.rows]) * (system.level * weights[self.rows, None])
        else:
            matrix = np.array([system.A.apply(row.toarray().reshape(-1))[self.rows] for row in self.merging]).T
        self.operator = Matrix(matrix)
        self.coarse = _above(self.operator, rtol)
        if not len(self.coarse[1]):
            raise InputError(f"The operator is zero at the readings that a step of {step} keeps. Lower the step.")
        self.fine = self.coarse if step == 1 else _leading(system.A, len(self.coarse[1]))

    def choose(self, system: LeastSquares, rule: Rule) -> Choice:
        coarse = replace(system.keep(self.rows), operator=self.operator)
        modes = _modes(coarse, self.coarse)
        if isinstance(rule, Discrepancy) and rule.delta is not None:  # the norm of all the readings' noise
            rule = replace(rule, delta=rule.delta * np.sqrt(len(modes.s) / len(system.b)))
        if isinstance(rule, Discrepancy | Chi2 | UPRE):  # The modes beyond the rank would add only their scatter.
            modes = replace(modes, rest=0.0, rows=len(modes.s))
        return decide(Tikhonov(modes), rule)

    def solve(self, system: LeastSquares, rule: Rule | None) -> tuple[Array, Choice]:
        """`x - x0`, and the choice behind it."""
        modes = _modes(system, self.fine)
        if rule is None and system.noise is None and (spare := modes.rows - len(modes.s)) >= 30:
            system = replace(system, noise=np.sqrt(modes.rest / spare) or None)
        choice = self.choose(system, rule or (GuardedGCV() if system.noise is None else SAFE_UPRE))
        factors = tikhonov_filter(modes.s, np.array(choice.parameter))[0]
        if factors[-1] > 0.1 and len(factors) < min(system.A.shape):
            message = f"The data say more than the {len(factors)} modes that were kept. Lower step or rtol."
            choice = replace(choice, flags={**choice.flags, "too coarse": message})
        return modes.expand(modes.coefficients(factors)), choice


def _modes(system: LeastSquares, triplets: tuple[Array, Array, Array]) -> Modes:
    ut, s, vt = triplets
    beta = ut @ system.b
    return Modes(
        system=system,
        s=s,
        beta=beta,
        rest=float(np.sum((system.b - beta @ ut) ** 2)),
        rows=len(system.b),
        expand=partial(times, vt.T),
        again=lambda other: _modes(other, _leading(other.A, len(s))),
    )


@with_margins
def downsampled(
    problem: Problem, lam: Parameter = None, *, step: int | None = None, rtol: float = 1e-15, x0: Any = None
) -> Estimate:
    """Tikhonov's method, with `λ` chosen on a coarse level and only `p` singular triplets found at full size.

    The coarse level keeps one reading in `step`, and merges `step` cells, along each axis; by default about 300 cells
    remain. `p`, which is `.scales["rank"]`, counts its singular values above `rtol` times the largest. `lam` is a rule.
    The discrepancy, chi-squared and UPRE rules sum over those `p` modes alone, and `"upre"` means `UPRE(safety=2)`.
    That is the default too. It takes an unknown noise level from the data outside the `p` modes; with under 30 readings
    to spare for that, GCV is used.

    Parameters
    ----------
    problem : a linear problem.
    lam : a rule or its name.
    step : how many cells merge along each axis.
    rtol : sets the rank.
    x0 : the guess that `x` is kept near; by default zero.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> estimate = bi.regularize.downsampled(bi.gallery.gravity(64, rng=0), step=2)
    """
    system, grid = LeastSquares.of(problem, x0), as_grid(problem.grid)
    rule = None if lam is None else read(SAFE_UPRE if isinstance(lam, str) and lam == "upre" else lam, "lam", system)
    if rule is not None and not isinstance(rule, Rule):
        raise InputError("downsampled chooses lam by a rule, and was given a number. For a known lam, use tikhonov.")
    usual = round((min(grid.size, len(system.b)) / _USUAL_CELLS) ** (1 / grid.ndim))
    step = max(usual, 1) if step is None else as_count(step, "step")
    if 2 * step > max(max(grid.shape), 2):
        raise InputError(f"A step of {step} leaves fewer than two of the {grid.shape} cells. Lower it.")
    levels = Levels(system, step, as_probability(rtol, "rtol"))
    (d, choice), scales = levels.solve(system, rule), {"rank": len(levels.fine[1])}
    return finish(Estimate, "downsampled", system, d, float(np.linalg.norm(d)), choice, scales=scales)
