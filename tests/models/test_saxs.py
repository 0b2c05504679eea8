import numpy as np
import pytest
from scipy import special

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


@pytest.mark.slow
def test_its_largest_distance_is_inferred(isomerase):
    assert draws_of(bi.sample(saxs.build(isomerase), 250, rng=0), "dmax").mean() == pytest.approx(101, abs=15)


def test_a_simulated_sphere_has_its_radius_of_gyration():
    rg = draws_of(bi.sample(saxs.build(dmax=80), 250, rng=0), "rg")
    assert abs(rg.mean() - 40 * np.sqrt(3 / 5)) < 3 * rg.std() < 0.2


def test_a_row_with_no_q_is_not_trimmed_away(tmp_path):
    (tmp_path / "gap.csv").write_text("q,I,error\n0.01,5,0.1\n,4,0.1\n0.03,3,0.1\n")
    with pytest.raises(bi.errors.InputError, match="needs its q"):
        saxs.build(tmp_path / "gap.csv", dmax=80)


def small_protein(path, repulsion):
    """A spheroid with Rg = 13.89 Å and Dmax = 44 Å, among hard spheres of 45 Å."""
    q, cosines = np.linspace(0.01, 0.28, 150), (np.arange(100) + 0.5) / 100
    radii = np.sqrt(15.5**2 * (1 - cosines**2) + 22**2 * cosines**2)
    alone = (special.hyp0f1(2.5, -(np.outer(q, radii) ** 2) / 4) ** 2).mean(axis=1)
    exact = alone / (1 + repulsion * special.hyp0f1(2.5, -((45 * q) ** 2) / 4))
    errors = 0.003 * np.sqrt((exact + 0.05) * 0.05 / q)
    np.savetxt(path, np.column_stack([q, exact + errors * np.random.default_rng(0).standard_normal(len(q)), errors]))
    return path


def test_repulsion_between_small_proteins_is_reported(tmp_path):
    dilute = saxs.build(small_protein(tmp_path / "dilute.dat", 0), cells=40)
    assert draws_of(bi.sample(dilute, 100, rng=0), "rg").mean() == pytest.approx(13.89, abs=0.06)
    with pytest.warns(bi.errors.BayesinvWarning, match="negative tail. Repulsion"):
        saxs.build(small_protein(tmp_path / "crowded.dat", 0.03), cells=40)
