"""Deblurring an image."""

import math

import numpy as np

from bayesinv._core.arrays import Seed, as_count, as_number
from bayesinv.domains.grid import Grid
from bayesinv.gallery.classic import simulated
from bayesinv.operators.convolution import Convolution
from bayesinv.priors.smooth import Smooth
from bayesinv.problem import Problem


def deblurring(
    n: int = 128, noise: float = 0.01, rng: Seed = None, *, width: float = 2.0, boundary: str = "reflect"
) -> Problem:
    """A disc, a ring, a hill and ever finer bars on `n × n` pixels, under a Gaussian blur whose std is `width` pixels.

    Parameters
    ----------
    noise : the noise's norm over the data's.
    boundary : that of the `Convolution`.

    Returns
    -------
    A `Problem` with its truth. The prior penalizes the gradient, with an unknown scale.

    Examples
    --------
    >>> image = bi.posterior(bi.gallery.deblurring(32, rng=0)).mean
    """
    grid = Grid.uniform(0, 1, as_count(n, "n", least=2), name="y") * Grid.uniform(0, 1, n, name="x")
    reach = math.ceil(5 * as_number(width, "width", positive=True))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    y, x = np.moveaxis(grid.points, -1, 0)
    scene = 0.1 + 0.8 * (np.hypot(x - 0.25, y - 0.25) < 0.15) + 0.5 * (abs(np.hypot(x - 0.7, y - 0.27) - 0.15) < 0.025)
    scene += 0.7 * np.exp(-((x - 0.2) ** 2 + (y - 0.72) ** 2) / 0.008)
    scene += 0.6 * ((abs(y - 0.72) < 0.15) & (abs(x - 0.67) < 0.25) & (np.sin(110 * (x - 0.25) ** 2) > 0))
    forward = Convolution(np.outer(profile, profile) / profile.sum() ** 2, grid, boundary)
    return simulated(forward, scene.reshape(-1), grid, noise, rng).replace(prior=Smooth(1))
