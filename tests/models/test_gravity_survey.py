import numpy as np
import pytest

import bayesinv as bi
from models import gravity_survey


def test_a_prism_is_a_point_mass_from_afar_and_a_bouguer_slab_from_near():
    cube = gravity_survey.attraction(np.array([300.0, 400, 0]), [np.array([1.0, -1]), *[np.array([-1.0, 1])] * 2])
    assert cube.item() == pytest.approx(6.6743e-6 * 8 * 300 / 500**3, rel=1e-5)
    slab = gravity_survey.attraction(np.zeros(3), [np.array([0.0, -10]), *[np.array([-1e6, 0, 1e6])] * 2])
    assert slab.sum() == pytest.approx(2 * np.pi * 6.6743e-6 * 10, rel=1e-4)


@pytest.mark.slow
def test_the_block_is_found_and_weighting_puts_it_deeper():
    plain, weighted = (bi.posterior(gravity_survey.build(weighting=weighting)) for weighting in (False, True))
    rock, truth = plain.grid, plain.problem.truth
    assert plain.path == "data-space"
    assert np.mean(np.abs(plain.mean - truth) < 1.96 * plain.std) > 0.9
    peaks = [np.argmax(posterior.mean) for posterior in (plain, weighted)]
    assert truth[peaks].all()
    assert rock.points[peaks[1], 0] < rock.points[peaks[0], 0]


def test_a_file_in_map_coordinates_gives_the_same_operator(tmp_path):
    problem, rng = gravity_survey.build(cell=200), np.random.default_rng(0)
    heights = 200 + 100 * np.exp(-(((problem.at - 400) / 300) ** 2).sum(axis=1))
    table = np.column_stack([problem.at + np.array([5e5, 6e6]), heights, rng.normal(size=len(heights))])
    np.savetxt(tmp_path / "survey.csv", table, delimiter=",")
    moved = gravity_survey.build(tmp_path / "survey.csv", cell=200)
    np.testing.assert_allclose(moved.forward.to_dense(), problem.forward.to_dense(), atol=1e-12)
