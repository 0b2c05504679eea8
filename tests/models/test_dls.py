import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from models import dls
from tests.checks import draws_of

# Cells of the floor mix slowly on some draws. The tests judge the radius, and check its own ESS.
pytestmark = pytest.mark.filterwarnings(r"ignore:.*(ESS|R-hat).* for x\[")


@pytest.mark.parametrize("run", [pytest.param("averaged", marks=pytest.mark.slow), "0001"])
def test_the_radius_at_90_degrees_matches_the_cumulant_fit(data_dir, run):
    idata = bi.sample(dls.build(data_dir / f"dls/bam/7 2021 MW002-030000_{run}.ASC"), rng=0)
    lo, hi = np.quantile(draws_of(idata, "rh"), [0.025, 0.975])
    assert 60 < lo < hi < 68
    assert ess_and_rhat(draws_of(idata, "rh"))[0][0] > 400


@pytest.mark.slow
def test_the_error_bar_of_the_radius_is_as_large_as_its_error():
    scores = []
    for seed in range(6):
        problem = dls.build(cells=40, rng=seed)
        rh = draws_of(bi.sample(problem, 1000, chains=1, rng=0), "rh")
        scores.append((rh.mean() - problem.derived["rh"](problem.truth)) / rh.std())
        assert ess_and_rhat(rh)[0][0] > 100
        assert rh.std() < 0.01 * rh.mean()
    assert stats.chi2.sf(np.square(scores).sum(), len(scores)) > 1e-3


def test_an_angle_that_was_not_measured_is_refused(data_dir):
    with pytest.raises(ValueError, match=r"no correlation at 45°.*26\.0"):
        dls.build(data_dir / "dls/bam/7 2021 MW002-030000_averaged.ASC", angle=45)


def test_a_bare_table_needs_the_conditions(tmp_path):
    lags = np.geomspace(1e-3, 10, 40)
    noise = 1e-4 * np.random.default_rng(0).standard_normal(40)
    np.savetxt(tmp_path / "g2.txt", np.column_stack([lags, np.exp(-2 * lags) + noise]))
    with pytest.raises(ValueError, match="Give the setting temperature"):
        dls.build(tmp_path / "g2.txt")
    problem = dls.build(tmp_path / "g2.txt", temperature=293, viscosity=1, index=1.33, wavelength=633)
    np.testing.assert_allclose(problem.data, np.exp(-problem.at), atol=2e-3)
