import numpy as np
import pytest

import bayesinv as bi
from models import tomography
from tests.checks import draws_of


def test_the_discs_are_recovered():
    problem = tomography.build(cells=32).replace(prior=bi.priors.Smooth(1))  # the geometry is what is tested
    x, (down, across) = bi.map_estimate(problem).x, np.moveaxis(problem.grid.points, -1, 0)
    for mu, y0, x0 in [(0.005, 0, -100), (0, -60, 50), (0.008, 70, -40), (0, 190, 190)]:
        assert x[np.hypot(down - y0, across - x0) < 25].mean() == pytest.approx(mu, abs=2e-4)


@pytest.mark.slow
def test_the_tooth_turns_about_the_published_axis_and_keeps_its_mass(data_dir):
    problem = tomography.build(data_dir / "imaging/tomopy/tooth.h5", cells=20).replace(prior=bi.priors.Smooth(1))
    detector = problem.forward.detector
    assert -0.5 - detector.axes[0].edges[0] == pytest.approx(296, abs=0.5)
    idata = bi.sample(problem, rng=0, executor=1, **(tomography.SAMPLING | {"draws": 4}))
    mass = problem.data.reshape(181, -1) @ detector.weights  # every view sees all of it
    assert draws_of(idata).mean(axis=(0, 1)) @ problem.grid.weights.ravel() == pytest.approx(mass.mean(), rel=0.01)
