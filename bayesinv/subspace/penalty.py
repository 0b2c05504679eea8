"""A penalty or an equality `Lx = 0` with too many rows to list, reduced to the coefficients."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import EPS, Array, Seed, frozen
from bayesinv._core.parallel.cores import Executor
from bayesinv._core.seeds import as_seed
from bayesinv.errors import InputError
from bayesinv.subspace.bases import Subspace, as_basis
from bayesinv.subspace.estimator import Estimator
from bayesinv.subspace.run import Run
from bayesinv.subspace.sampling import Sampling
from bayesinv.subspace.system import Entry, EntrySystem, as_shape, as_size, require_function
from bayesinv.subspace.terms import Terms


def reduce_penalty(
    entry: Entry,
    *,
    shape: tuple[int, int],
    basis: int | Subspace = 50,
    offsets: Any = None,
    samples: int = 20_000_000,
    rng: Seed = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Array:
    """A small matrix `R` for which `RᵀR` estimates `ΦᵀLᵀLΦ`, where `entry(i, j)` gives `L[i, j]`.

    Use it as `priors.Penalty(R)`, or as `Constraint(R, equals=0)` for `Lx = 0`. Directions that cannot be told from the
    simulation error are left in its null space. A banded `L` needs `offsets`, the values of `j - i` at which it is not
    zero, since sampling would miss them.

    Parameters
    ----------
    entry : a function of two index arrays.
    shape : that of `L`.
    basis : as in `solve`.
    offsets : the diagonals of a banded `L`.
    samples : how many entries to evaluate.
    rng : a seed or generator.
    executor : where the batches run. The result does not depend on it.
    progress : whether to show a progress bar.

    Returns
    -------
    `R`, with a column for each basis function.

    Examples
    --------
    >>> options = {"basis": bi.subspace.PiecewiseLinear(4), "samples": 100_000, "rng": 0, "executor": 1}
    >>> R = bi.subspace.reduce_penalty(lambda i, j: 2.0 * (j - i) - 1, shape=(999, 1000), offsets=(0, 1), **options)
    """
    require_function(entry, "entry")
    if offsets is not None:
        offsets = np.unique(offsets)
        if offsets.dtype.kind not in "iu" or not offsets.size:
            raise InputError(f"offsets must be whole numbers, such as (0, 1) for a first difference; got {offsets}.")
        offsets = offsets.astype(np.int64)
    system, samples = EntrySystem(entry, None, as_shape(shape), offsets=offsets), as_size(samples, "samples")
    estimator = Estimator(system, as_basis(basis, system.shape[1]), Sampling(), samples)
    run = Run(estimator, as_seed(rng)).extended(samples, executor, progress)
    terms = Terms.pool(run.batches)
    values, vectors = np.linalg.eigh(terms.gram())
    errors = np.sqrt([max(q @ terms.covariance(q) @ q, 0) for q in vectors.T])
    # The largest eigenvalue of an s × s matrix of noise is about √(2s) standard errors of one diagonal entry.
    keep = (values > (3 + np.sqrt(2 * len(values))) * errors) & (values > len(values) * EPS * values[-1])
    if not keep.any():
        raise InputError(
            "LΦ could not be told from zero. If L is banded, give its offsets. Differences of a piecewise constant "
            "basis vanish in nearly every row: use PiecewiseLinear, or put priors.Smooth on the coefficients."
        )
    return frozen(np.sqrt(values[keep])[:, None] * vectors[:, keep].T)
