"""Diagnostics of a band, run with every solve. Each function gives a flag's word with its sentence, or nothing."""

import numpy as np

from bayesinv._core.arrays import Array, frozen, rms
from bayesinv.subspace.bases import Basis
from bayesinv.subspace.estimator import Estimator
from bayesinv.subspace.terms import Terms

# With fewer pairs than this behind it, a variance is too often far too small.
_FEW_PAIRS = 10
# A quarter of the second difference is the size of a zigzag. This fraction of a sine means ten functions a period.
_ROUGH = 0.1


def spike(terms: Terms, r: Array) -> dict[str, str]:
    if (pairs := terms.effective_pairs(r)) >= _FEW_PAIRS:
        return {}
    return {
        "spike": f"About {pairs:.0f} sampled rows carry the whole simulation error, so the band may be too narrow. "
        "The kernel or the data have a spike that few samples reach. Extend the run, or try other sampling."
    }


def undersampled(estimator: Estimator, kept: int) -> dict[str, str]:
    """Without strata the error of `Ĝ` hides modes that the data do hold, and the prior is left to guess them."""
    if estimator.sampling.stratified or kept >= min(estimator.basis.size, estimator.system.shape[0]):
        return {}
    return {
        "undersampled": f"Only {kept} of the {estimator.basis.size} equations stand above their simulation error. "
        "The prior fills in the rest, so the band misses any finer detail that it does not expect. "
        'Use sampling="stratified", whose error is far smaller, or more samples.'
    }


def coarse_basis(estimator: Estimator, terms: Terms, r: Array, std: Array) -> dict[str, str]:
    """The part of `x` outside a piecewise basis leaks into the coefficients, which then zigzag and fail to fit."""
    if isinstance(estimator.basis, Basis) or len(r) < 3 or 2 * len(r) > estimator.system.shape[1]:
        return {}
    misfit, error = terms.squared_residual(r)
    zigzag = rms(np.diff(r, 2)) / 4
    if zigzag <= max(_ROUGH * rms(r), rms(std) / 2) or misfit <= 3 * error:
        return {}
    return {
        "coarse basis": f"The {len(r)} functions do not resolve the solution, which zigzags between neighbours by "
        f"{zigzag / rms(r):.0%} of its size. What lies outside the subspace then leaks into the coefficients, often "
        "by far more than the band. Solve again with a larger basis, and trust what stays the same."
    }


def missed_diagonal(estimator: Estimator, terms: Terms) -> dict[str, str]:
    """An equation of the second kind, `x + Kx = b`, has a diagonal as heavy as the rest, which no sample meets."""
    system = estimator.system
    n, rows = system.shape[1], terms.rows.ravel()
    if system.shape[0] != n or isinstance(estimator.basis, Basis) or n <= len(rows) * estimator.columns:
        return {}
    i = frozen(rows[:: -(-len(rows) // 100)].copy())
    with np.errstate(all="ignore"):  # A singular kernel may have no value there, and needs none.
        diagonal = np.abs(np.asarray(system.entry(i, i), dtype=float)) * system.scale(i)
    diagonal = diagonal[np.isfinite(diagonal)]
    row_sum = np.abs(terms.left).mean() * terms.size
    if not diagonal.size or np.median(diagonal) <= 0.01 * row_sum:
        return {}
    return {
        "missed diagonal": f"A diagonal entry is about {np.median(diagonal) / row_sum:.2g} times the rest of its row "
        "together. Sampling does not find isolated entries, so this is the solution of the system without its "
        "diagonal. State a system with a sparse part as a Problem, with an operator that multiplies by it."
    }
