import numpy as np
import pytest

import bayesinv as bi
from bayesinv._core.adapters.arviz import from_groups, to_groups

A = np.random.default_rng(0).standard_normal((9, 4))
KNOWN = bi.Problem(A, np.ones(9), noise=bi.noise.Gaussian(std=0.5), prior=bi.priors.Gaussian(std=1))


def spoiled(change):
    def sampler(problem, draws, **options):
        groups = to_groups(bi.sample(problem, draws, **options))
        x = groups["posterior"]["x"]
        return from_groups(groups | {"posterior": groups["posterior"].assign(x=x.copy(data=change(x.values)))})

    return sampler


@pytest.mark.slow
def test_a_right_engine_passes_with_defaults_that_follow_the_data():
    found = bi.calibrate(
        bi.Problem(A, np.arange(9), prior=bi.priors.Gaussian(), extras={"level": 1}), 150, draws=100, rng=0, executor=1
    )
    assert found.ok
    assert {"noise_std", "prior_std", "level", "log likelihood"} < set(found.table.index)
    assert found.coverage(0.8) == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / 150))
    assert len(found.plot()) == len(found.ranks)


def test_a_std_that_is_a_fifth_too_small_fails():
    shrink = spoiled(lambda x: x.mean(axis=1) + 0.8 * (x - x.mean(axis=1)))
    found = bi.calibrate(KNOWN, sampler=shrink, rng=0, executor=1)
    assert not found.ok
    assert "too narrow" in repr(found)
    assert found.table["width"]["x[0]":"x[3]"].mean() == pytest.approx(0.8, abs=0.06)


def test_right_marginals_with_wrong_correlations_fail():
    alike = KNOWN.replace(forward=A + 3 * A[:, :1])
    found = bi.calibrate(
        alike, 60, draws=100, sampler=spoiled(lambda x: np.random.default_rng(0).permuted(x, axis=1)), rng=0, executor=1
    )
    assert any("log likelihood" in finding.message for finding in found.findings)


def test_a_seed_fixes_the_ranks_on_a_cluster(dask_client):
    alone, shared = (bi.calibrate(KNOWN, 10, draws=20, rng=1, executor=executor) for executor in (1, dask_client))
    np.testing.assert_array_equal(list(alone.ranks.values()), list(shared.ranks.values()))


def test_an_improper_prior_is_explained():
    with pytest.raises(ValueError, match=r"simulates x from the prior.*improper.*boundary"):
        bi.calibrate(KNOWN.replace(prior=bi.priors.Smooth()))


def test_a_misspelt_option_is_named():
    with pytest.raises(ValueError, match="tunes"):
        bi.calibrate(KNOWN, 10, tunes=5, executor=1)
