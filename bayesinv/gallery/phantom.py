"""X-ray tomography of a head phantom."""

import numpy as np

from bayesinv._core.arrays import Array, Seed, as_count
from bayesinv.domains.grid import Grid
from bayesinv.gallery.classic import simulated
from bayesinv.operators.difference import Difference
from bayesinv.operators.radon import Radon
from bayesinv.priors.gaussian import Penalty
from bayesinv.problem import Problem

# Shepp and Logan's ellipses with Toft's contrasts: value, half width, half height, centre (right, up), tilt in degrees
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
_FINE = 4  # points along each side of a cell, for its mean


def tomography(n: int = 128, noise: float = 0.01, rng: Seed = None, *, angles: int = 60) -> Problem:
    """The Shepp-Logan phantom on `n × n` cells, seen from `angles` directions spread over 180°.

    Parameters
    ----------
    noise : the noise's norm over the data's.

    Returns
    -------
    A `Problem` with its truth. The prior penalizes first differences, with an unknown scale.

    Examples
    --------
    >>> image = bi.posterior(bi.gallery.tomography(16, rng=0, angles=12)).mean
    """
    grid = Grid.uniform(-1, 1, as_count(n, "n", least=2), name="y") * Grid.uniform(-1, 1, n, name="x")
    forward = Radon(np.linspace(0, 180, as_count(angles, "angles"), endpoint=False), grid)
    problem = simulated(forward, _phantom(n).reshape(-1), grid, noise, rng)
    return problem.replace(prior=Penalty(Difference(grid)))


def _phantom(n: int) -> Array:
    t = Grid.uniform(-1, 1, _FINE * n).points
    plane, image = t - 1j * t[:, None], np.zeros((len(t), len(t)))
    for value, width, height, right, up, tilt in _ELLIPSES:
        z = (plane - complex(right, up)) * np.exp(-1j * np.radians(tilt))
        image += value * ((z.real / width) ** 2 + (z.imag / height) ** 2 <= 1)
    return np.asarray(image.reshape(n, _FINE, n, _FINE).mean(axis=(1, 3)).round(12))
