"""Error bars in the gaps that no reading sees: holes in a picture, and the parts of a mesh beyond its readings.

There the fitted local covariances fall to those of the flattest place, although a gap may hide an edge as well as any
other place. So a cell in a gap may differ from its neighbours by as much as seen cells do over its distance from them.
"""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import packed
from bayesinv.engines.variational.products import SINGLE
from bayesinv.priors.adaptive.field_differences import Differences

_FAINT = 0.01  # of the exposure of a typical cell


def gap_variances(differences: Differences, draw: Array, exposure: Array) -> Array:
    """The variance to add to the differences of each group. `exposure` is the diagonal of the data's precision.

    Over `d` steps from group to group, the mean square change of the field `draw` is at most `d²` times that over one,
    and at most about twice its variance.
    """
    draw = draw - draw.mean()
    seen = (exposure >= _FAINT * np.average(exposure, weights=exposure)) | (exposure * draw.var() >= 1)
    within = differences.of_cells(draw**2) - differences.of_cells(draw) ** 2
    step = 4 * np.average(within, weights=differences.of_cells(seen.astype(float)))  # a range is about two stds
    most = 2 * draw[seen].var()
    depths, reached, depth = np.zeros(len(seen), SINGLE), seen, 0
    while not reached.all() and depth**2 * step < most and depth < len(seen):
        depths += ~reached
        reached = differences.of_cells(differences.of_cells(reached.astype(SINGLE)), transpose=True) > 0
        depth += 1
    # Under differences of unit variance, this diagonal is the precision of a cell given the others.
    ones = np.zeros((len(packed.pairs(differences.parts)), differences.count), SINGLE)
    precisions = differences.normal(packed.add_to_diagonal(ones, 1))[1]
    return np.asarray(differences.of_cells(precisions) * np.minimum(differences.of_cells(depths) ** 2 * step, most))


def widened(precisions: Array, variances: Array) -> Array:
    """The packed `precisions`, with `variances` added to the diagonals of their inverses."""
    chosen, found = np.flatnonzero(variances), precisions.copy()
    covariances = packed.inverse(packed.cholesky(np.ascontiguousarray(precisions[:, chosen])))
    found[:, chosen] = packed.inverse(packed.cholesky(packed.add_to_diagonal(covariances, variances[chosen])))
    return found
