import numpy as np
import pytest

import bayesinv as bi
from models import saxs
from tests.checks import draws_of


@pytest.fixture
def isomerase(data_dir):
    return data_dir / "saxs/raw/glucose_isomerase.dat"


def test_glucose_isomerase_matches_the_published_size(isomerase):
    problem = saxs.build(isomerase, dmax=101)
    idata = bi.sample(problem, rng=0)
    assert 32.9 < draws_of(idata, "rg").mean() < 33.6
    assert draws_of(idata, "i0").mean() == pytest.approx(0.0611, rel=0.01)
    assert bi.check(problem, idata).ok


def test_its_largest_distance_is_inferred(isomerase):
    assert draws_of(bi.sample(saxs.build(isomerase), 250, rng=0), "dmax").mean() == pytest.approx(101, abs=15)


def test_a_simulated_sphere_has_its_radius_of_gyration():
    rg = draws_of(bi.sample(saxs.build(dmax=80), 250, rng=0), "rg")
    assert abs(rg.mean() - 40 * np.sqrt(3 / 5)) < 3 * rg.std() < 0.2


def test_a_row_with_no_q_is_not_trimmed_away(tmp_path):
    (tmp_path / "gap.csv").write_text("q,I,error\n0.01,5,0.1\n,4,0.1\n0.03,3,0.1\n")
    with pytest.raises(bi.errors.InputError, match="needs its q"):
        saxs.build(tmp_path / "gap.csv", dmax=80)
