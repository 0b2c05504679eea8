"""Simultaneous bands, against the exact one for independent cells and against new draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv._core.bands import simultaneous_band


def inside(band, draws):
    return ((band[0] <= draws) & (draws <= band[1])).all(axis=1).mean()


def test_independent_cells_have_sidaks_band():
    problem = bi.Problem(np.eye(5), np.ones(5), prior=bi.priors.Gaussian(std=1), noise=bi.noise.Gaussian(std=1))
    reach = stats.norm.isf((1 - 0.9 ** (1 / 5)) / 2) * np.sqrt(0.5)
    for result in (bi.posterior(problem), bi.sample(problem, rng=0)):
        lower, upper = bi.assess.band(result, 0.9, simultaneous=True)
        assert_allclose([0.5 - lower.mean(), upper.mean() - 0.5], reach, rtol=0.05)
        assert (bi.assess.band(result, 0.9)[1] < upper).all()


@pytest.mark.parametrize("shape", ["walk", "zeros", "many cells"])
def test_it_holds_new_draws(shape):
    rng = np.random.default_rng(0)

    def draw(count):
        white = rng.standard_normal((count, 300 if shape == "many cells" else 30))
        return {"walk": white.cumsum(1), "zeros": np.maximum(white.cumsum(1) - 3, 0)}.get(shape, white)

    bands = [simultaneous_band(draw(1000), 0.9) for _ in range(8)]
    assert 0.89 < np.mean([inside(band, draw(2000)) for band in bands]) < 0.93
    assert shape != "zeros" or min(band[0].min() for band in bands) == 0


def test_an_estimate_or_a_few_draws_have_none():
    problem = bi.gallery.gravity(8, rng=0)
    with pytest.raises(bi.errors.InputError, match="no band"):
        bi.assess.band(bi.map_estimate(problem), simultaneous=True)
    with pytest.raises(bi.errors.InputError, match="from 8 draws"):
        bi.assess.band(bi.sample(problem, 2, rng=0), simultaneous=True)
