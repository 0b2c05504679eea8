"""Nonlinear models, by their count of solves: steady flow with an adjoint, and a sounding with no derivative.

`python -m benchmarks.nonlinear` takes about four minutes, and `--quick` a few seconds. Name tables to print only those.
A solve is one forward or one adjoint call. The counts include the check of the adjoint, the search and the warm-up.
"""

import numpy as np

import bayesinv as bi
from models.groundwater import Aquifer, triangles


def flow(side: int) -> bi.Problem:
    """ln T on `side²` nodes of the unit square, between heads of 0 and 1, from 50 wells that are read to 0.01."""
    rng = np.random.default_rng(0)
    mesh = bi.Mesh(np.indices((side, side)).reshape(2, -1).T / (side - 1), triangles(side, side))
    wells = np.rint(32 * rng.uniform(0.1, 0.9, (50, 2))) / 32
    north = mesh.points[:, 1]
    aquifer = Aquifer(mesh, np.where((north == 0) | (north == 1), north, np.nan), wells)
    # Waves from the prior's spectral density, so that every mesh has the same truth.
    frequencies = rng.standard_normal((500, 2)) * np.sqrt(2 / rng.chisquare(2, (500, 1))) / 0.3
    phases = rng.uniform(0, 2 * np.pi, 500)
    truth = sum(np.cos(mesh.points @ wave + phase) for wave, phase in zip(frequencies, phases, strict=True)) / 250**0.5
    return bi.Problem(
        bi.operators.Nonlinear(aquifer.readings, mesh, adjoint=aquifer.adjoint),
        aquifer.readings(truth) + rng.normal(0, 0.01, 50),
        noise=bi.noise.Gaussian(std=0.01),
        prior=bi.priors.Matern(nu=1, std=1, length=0.3),
        truth=truth,
    )
