import numpy as np
import pytest

import bayesinv as bi
from bayesinv.adapters.arviz import ess_and_rhat
from models import nmr_t2
from tests.checks import draws_of


def test_the_bunter_decay_matches_the_instrument(data_dir):
    idata = bi.sample(nmr_t2.build(data_dir / "nmr/NMRInversions/CPMG_bunter.txt"), rng=0)
    assert draws_of(idata, "t2_log_mean").mean() == pytest.approx(12.777, rel=0.03)
    assert draws_of(idata, "volume").mean() == pytest.approx(22.078, rel=0.01)
    assert draws_of(idata).min() > 0
    everything = [draws_of(idata, name) for name in ("x", "noise_std", "prior_std", "t2_log_mean", "volume")]
    assert ess_and_rhat(np.concatenate(everything, axis=-1))[1].max() < 1.01


def test_a_simulated_decay_gives_back_its_log_mean():
    problem = nmr_t2.build(cells=50)
    found = draws_of(bi.sample(problem, rng=0), "t2_log_mean")
    assert abs(found.mean() - problem.derived["t2_log_mean"](problem.truth)) < 3 * found.std()
    assert found.std() < 0.05 * found.mean()


def test_the_phase_of_the_receiver_does_not_matter(tmp_path):
    times = np.arange(1.0, 50)
    echoes = np.exp(-times / 10 + 2.5j)
    np.savetxt(tmp_path / "echoes.txt", np.column_stack([times, echoes.real, echoes.imag]))
    np.testing.assert_allclose(nmr_t2.build(tmp_path / "echoes.txt").data, np.exp(-times / 10))
