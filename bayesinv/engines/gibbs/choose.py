"""Which kernel, and which way of moving `x`, suit a problem."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import EPS, Array, dense
from bayesinv._core.linalg.roots import svd
from bayesinv.engines import limits
from bayesinv.engines.gibbs.inputs import DataSet, Scales, check_seen, data_sets, improper_directions, whitener_unknowns
from bayesinv.engines.gibbs.mixture import Mixture
from bayesinv.engines.gibbs.reweighting import Reweighting, pilot_draws
from bayesinv.engines.gibbs.stepped import Bouncing, Cells
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.gibbs.systems import Banded, Conditional, Dense, Term, Wide
from bayesinv.engines.gibbs.truncated import Truncated
from bayesinv.problem import Problem

_SMALL = 300  # cells, up to which any system is factored
_STIFF = 50  # under this, moves of single cells are the faster way within bounds
_NARROW = 100  # the widest band that is factored where there are more


def kernel(problem: Problem, moves: str, sweeps: int | None) -> GibbsKernel:
    """`moves` is `"block"` for all of `x` at once, `"cells"` for one cell at a time, or `"auto"`."""
    prior: Any = problem.prior.underlying
    pilot = pilot_draws(problem)
    typical = {name: float(np.median(draws)) for name, draws in pilot.items()}
    sets, is_dense = data_sets(problem, typical), problem.grid.size <= limits.DENSE_SWEEP
    inner: GibbsKernel
    if prior.gaussian is not None and (moves == "block" or (moves == "auto" and is_dense)):
        inner = Truncated(problem, sets, sweeps)
    else:
        check_seen(sets, improper_directions(problem.prior))
        scales = Scales(problem, sets, problem.grid.size - prior.null_space.shape[1])
        inner = Mixture(_conditional(problem, sets, scales, moves), scales, sweeps)
    return Reweighting(inner, sets, pilot, sweeps) if pilot else inner


def _conditional(problem: Problem, sets: list[DataSet], scales: Scales, moves: str) -> Conditional:
    prior: Any = problem.prior.underlying
    n, constraints = problem.grid.size, problem.prior.constraints
    mean, penalty, bounded = prior.center, sparse.csr_array(prior.penalty), constraints is not None
    independent = prior.scale_mixture is not None and prior.is_independent
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if constraints is not None:
        lower, upper = constraints.lower - mean, constraints.upper - mean

    def sparse_terms() -> list[Term]:
        return [Term(*part.sparse(mean)) for part in sets]

    def dense_terms() -> tuple[list[Term], Any]:
        basis = prior.synthesis() if independent else np.eye(n)
        if independent and (bounded or prior.null.size):
            basis = np.hstack([dense(basis), prior.null])
        return [_compressed(part.reduced(mean), basis) for part in sets], basis

    if whitener_unknowns(problem) and independent and not bounded:
        terms, basis = dense_terms()
        return Dense(terms, prior.rank, basis)
    if whitener_unknowns(problem) or (constraints is not None and not constraints.is_box):
        return Bouncing(*dense_terms(), None if independent else penalty.toarray(), sets, scales)
    readings = sum(part.count for part in sets)
    if moves == "auto" and n > _SMALL and problem.grid.dimension > 1 and not (independent and readings <= _SMALL):
        moves = "cells"
    if moves == "cells" or (bounded and not (independent and (moves == "block" or n <= _SMALL))):
        if bounded or getattr(prior, "on", None) != "wavelets":
            return Cells(sparse_terms(), penalty, lower, upper, scales)
        terms = [Term(term.matrix @ penalty.T, term.target) for term in sparse_terms()]
        return Cells(terms, sparse.eye_array(n), lower, upper, scales, penalty.T)

    affordable = n <= limits.DENSE_SWEEP or n * readings <= limits.DENSE_SWEEP**2
    if not independent or (n > _SMALL and not bounded):
        terms = sparse_terms()
        width = max(_width(matrix) for matrix in [penalty, *(term.matrix for term in terms)])
        if width <= _NARROW or (not independent and n <= _SMALL) or (moves == "block" and not independent):
            return Banded(terms, penalty, width)
        if not independent or not (affordable or moves == "block"):
            return Cells(terms, penalty, lower, upper, scales)
    terms, basis = dense_terms()
    if bounded:
        bouncing = Bouncing(terms, basis, None, sets, scales)
        if moves == "auto" and bouncing.stiffness(penalty) < _STIFF:
            return Cells(sparse_terms(), penalty, lower, upper, scales)
        return bouncing
    rank = sum(len(term.target) for term in terms)
    return (Wide if n > _SMALL / 2 and 0 < 3 * rank < n else Dense)(terms, prior.rank, basis)


def _width(matrix: Any) -> int:
    """The greatest distance between two entries of one row."""
    rows = sparse.csr_array(matrix).sorted_indices()
    first, last = rows.indptr[:-1], rows.indptr[1:] - 1
    return int((rows.indices[last[first <= last]] - rows.indices[first[first <= last]]).max(initial=0))


def _compressed(reduced: Array, basis: Any) -> Term:
    """The misfit in the coordinates of `basis`, with only as many rows as the operator has rank, to rounding."""
    matrix, target = reduced[:, :-1], reduced[:, -1]
    norms = np.linalg.norm(matrix, axis=0)
    u, s, _ = svd(matrix / np.where(norms > 0, norms, 1))
    u = u[:, s > 4 * EPS * s[0]]
    seen = target @ u
    return Term(u.T @ matrix @ basis, seen, float(((target - u @ seen) ** 2).sum()))
