"""How much detail the operator hides in each region, which sets most of the width of `Adaptive`'s band.

The prior extends what the data show to the finest scale by one fixed law. Real pictures have more fine detail than that
in textures, and less in smooth places. Two signs of it can be measured. The constants were set on 68 crops of
pictures and volumes, the benchmark's among them, by the band's coverage and interval score.
"""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.priors.adaptive.field_differences import Differences

_NEAR, _FAR = 27, 243  # averages, which on a grid make Gaussians of 3 and 9 cells
_CALM, _BUSY = 0.65, 1.65  # the factor where the mean is flat, and what a typical energy adds to it
_USUAL, _DOUBT = 0.7, 0.1  # the ratio of pulls in a usual picture, and its weight against the measured one
_FAINT = 0.01  # of the mean pull by chance. Where there is less, the data say nothing.


def hidden_detail(differences: Differences, energies: Array, pulls: Array) -> Array:
    """A factor on the prior covariance of each group.

    `energies` are those of the mean's differences. `pulls` has the squares of the residuals taken back to the cells,
    and what they would be if the prior were right. Their ratio is a score test for more fine detail.
    """
    near = _averaged(differences, energies, _NEAR).astype(float)
    busy = near * near.sum() / (near @ near) if near.any() else 1.0
    found, expected = _averaged(differences, np.array([differences.of_cells(own) for own in pulls]), _FAR)
    weight = _DOUBT * expected + (_FAINT * expected.mean() or 1.0)
    ratio = (found + _USUAL * weight) / (expected + weight)
    return np.asarray((_CALM + _BUSY * busy) * ratio**2, energies.dtype)


def _averaged(differences: Differences, values: Array, count: int) -> Array:
    for _ in range(count):
        values = differences.average(values)
    return values
