"""Which kernel, and which way of moving `x`, suit a problem."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import EPS, Array, dense
from bayesinv._core.linalg.roots import svd
from bayesinv.engines import limits
from bayesinv.engines.gibbs.inputs import DataSet, Scales, check_seen, data_sets
from bayesinv.engines.gibbs.mixture import Mixture
from bayesinv.engines.gibbs.stepped import Bouncing, Cells
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.gibbs.systems import Banded, Dense, System, Term, Wide
from bayesinv.engines.gibbs.truncated import Truncated
from bayesinv.priors.bounded import Bounded, flat_directions, unwrapped
from bayesinv.priors.sparse import SparsePrior
from bayesinv.problem import Problem

_SMALL = 300  # cells, up to which any system is factored
_STIFF = 50  # under this, moves of single cells are the faster way within bounds
_NARROW = 100  # the widest band that is factored where there are more


def kernel(problem: Problem, moves: str, sweeps: int | None) -> GibbsKernel:
    """`moves` is `"block"` for all of `x` at once, `"cells"` for one cell at a time, or `"auto"`."""
    prior, sets, n = unwrapped(problem.prior), data_sets(problem), problem.grid.size
    if not isinstance(prior, SparsePrior) and (moves == "block" or (moves == "auto" and n <= limits.DENSE_SWEEP)):
        return Truncated(problem, sweeps)
    null = flat_directions(prior)
    check_seen(sets, null)
    scales = Scales(problem, sets, n - null.shape[1])
    return Mixture(_system(problem, sets, scales, moves), scales, sweeps)


def _system(problem: Problem, sets: list[DataSet], scales: Scales, moves: str) -> System:
    prior, n = unwrapped(problem.prior), problem.grid.size
    mean, penalty, bounded = prior.center, sparse.csr_array(prior.penalty), isinstance(problem.prior, Bounded)
    lower, upper = np.array(getattr(problem.prior, "bounds", [[-np.inf], [np.inf]])) - mean
    independent = isinstance(prior, SparsePrior) and prior.is_independent
    readings = sum(part.count for part in sets)
    if moves == "auto" and n > _SMALL and problem.grid.ndim > 1 and not (independent and readings <= _SMALL):
        moves = "cells"
    if moves == "cells" or (bounded and not (independent and (moves == "block" or n <= _SMALL))):
        if bounded or getattr(prior, "on", None) != "wavelets":
            return Cells([Term(*part.sparse(mean)) for part in sets], penalty, lower, upper, scales)
        terms = [Term(matrix @ penalty.T, target) for matrix, target in (part.sparse(mean) for part in sets)]
        return Cells(terms, sparse.eye_array(n), lower, upper, scales, penalty.T)

    affordable = n <= limits.DENSE_SWEEP or n * readings <= limits.DENSE_SWEEP**2
    if not independent or (n > _SMALL and not bounded):
        terms = [Term(*part.sparse(mean)) for part in sets]
        width = max(_width(matrix) for matrix in [penalty, *(term.matrix for term in terms)])
        if width <= _NARROW or (not independent and n <= _SMALL) or (moves == "block" and not independent):
            return Banded(terms, penalty, width)
        if not independent or not (affordable or moves == "block"):
            return Cells(terms, penalty, lower, upper, scales)
    assert isinstance(prior, SparsePrior)
    basis = prior.synthesis()
    if bounded or prior.null.size:
        basis = np.hstack([dense(basis), prior.null])
    terms = [_compressed(part.reduced(mean), basis) for part in sets]
    if bounded:
        bouncing = Bouncing(terms, basis, lower, upper, scales)
        if moves == "auto" and bouncing.stiffness(penalty) < _STIFF:
            return Cells([Term(*part.sparse(mean)) for part in sets], penalty, lower, upper, scales)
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
