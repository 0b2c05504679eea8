import numpy as np
import pytest

import bayesinv as bi
from models import gravity_profile


def test_the_kernel_is_the_integral_over_a_cell():
    problem = gravity_profile.build(cell=3)
    share = (np.arange(400) + 0.5) / 400
    down, along = problem.grid.axes
    z, x = down.edges[1] + down.weights[1] * share[:, None], along.edges[7] + along.weights[7] * share - problem.at[2]
    pull = 2 * 6.6743e-11 * (1e3 * z / (1e6 * (x**2 + z**2))).mean() * 1e6 * down.weights[1] * along.weights[7]
    assert problem.forward.to_dense()[2].reshape(problem.grid.shape)[1, 7] == pytest.approx(1e5 * pull, rel=1e-5)


def test_weardale_is_light_and_its_depth_is_hardly_known(data_dir):
    problem = gravity_profile.build(data_dir / "geophysics/weardale/bott_residual_bouguer.xg")
    posterior, (down, along) = bi.posterior(problem), problem.grid.axes
    granite = np.abs(along.points - 20) < 8
    assert posterior.functional(np.outer(down.points < 15, granite)).interval()[1] < 0
    removed = 1 - (posterior.std[:, granite] / 100) ** 2
    assert removed[down.points > 10].max() < 0.5 < removed[down.points < 5].min()
    assert np.abs(posterior.predict().mean - problem.data).max() < 0.6
