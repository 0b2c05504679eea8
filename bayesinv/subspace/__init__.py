"""Systems too large to store or multiply, solved within a subspace from sampled entries."""

from bayesinv.subspace.bases import Basis, PiecewiseConstant, PiecewiseLinear
from bayesinv.subspace.constraints import Constraint
from bayesinv.subspace.penalty import reduce_penalty
from bayesinv.subspace.sampling import Sampling
from bayesinv.subspace.solution import Solution
from bayesinv.subspace.solver import solve

__all__ = [
    "Basis",
    "Constraint",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Sampling",
    "Solution",
    "reduce_penalty",
    "solve",
]
