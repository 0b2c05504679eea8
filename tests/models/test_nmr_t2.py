import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from models import nmr_t2
from tests.checks import draws_of


def test_the_bunter_decay_matches_the_instrument(data_dir):
    problem = nmr_t2.build(data_dir / "nmr/NMRInversions/CPMG_bunter.txt")
    idata = bi.sample(problem, rng=0)
    assert bi.check(problem, idata).ok
    assert draws_of(idata, "t2_log_mean").mean() == pytest.approx(12.777, rel=0.03)
    assert draws_of(idata, "volume").mean() == pytest.approx(22.078, rel=0.01)
    assert draws_of(idata).min() > 0
    everything = [draws_of(idata, name) for name in ("x", "noise_std", "prior_std", "t2_log_mean", "volume")]
    assert ess_and_rhat(np.concatenate(everything, axis=-1))[1].max() < 1.01


def test_the_error_bar_of_the_log_mean_is_as_large_as_its_error():
    scores = []
    for seed in range(4):
        problem = nmr_t2.build(cells=50, rng=seed)
        found = draws_of(bi.sample(problem, chains=1, rng=0), "t2_log_mean")
        scores.append((found.mean() - problem.derived["t2_log_mean"](problem.truth)) / found.std())
        assert found.std() < 0.05 * found.mean()
    assert stats.chi2.sf(np.square(scores).sum(), len(scores)) > 1e-3


def test_the_phase_of_the_receiver_does_not_matter(tmp_path):
    times = np.arange(1.0, 50)
    signal = np.exp(-times / 10) + 1e-3 * np.random.default_rng(0).standard_normal(49)
    echoes = signal * np.exp(2.5j)
    np.savetxt(tmp_path / "echoes.txt", np.column_stack([times, echoes.real, echoes.imag]))
    np.testing.assert_allclose(nmr_t2.build(tmp_path / "echoes.txt").data, signal)


@pytest.mark.parametrize("size", [0, 0.01])
def test_interference_is_fitted_only_where_there_is_some(tmp_path, size):
    times = np.arange(1.0, 1001)
    noise = 1e-3 * np.random.default_rng(0).standard_normal((1000, 2)) @ [1, 1j]
    echoes = np.exp(-times / 30) + size * np.exp(2j * np.pi * 0.21 * times) + noise
    np.savetxt(tmp_path / "echoes.txt", np.column_stack([times, echoes.real, echoes.imag]))
    assert set(nmr_t2.build(tmp_path / "echoes.txt", cells=30).extras) == ({"sin_210", "cos_210"} if size else set())
