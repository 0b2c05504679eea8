import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from models import groundwater


def test_the_head_between_two_rivers_is_a_parabola(tmp_path):
    nodes = np.indices((21, 5)).reshape(2, -1).T * 50.0 + [5e5, 6e6]
    cells = [("triangle", groundwater.triangles(21, 5))]
    pytest.importorskip("meshio").write_points_cells(tmp_path / "strip.vtu", np.pad(nodes, [(0, 0), (0, 1)]), cells)
    east = np.array([100.0, 450, 800])
    heads = 50 - 5 * east / 1000 + 5e-4 * east * (1000 - east) / (2 * 200)
    np.savetxt(tmp_path / "wells.csv", np.column_stack([east + 5e5, np.full(3, 6e6 + 100), heads]), delimiter=",")
    problem = groundwater.build(tmp_path / "wells.csv", mesh=tmp_path / "strip.vtu")
    assert_allclose(problem.predict(problem.prior.center), problem.data, atol=1e-3)
    outflow = 200 * (200 * 5 / 1000 + 5e-4 * 500)
    assert problem.derive("outflow", np.array(problem.prior.center), {}) == pytest.approx(outflow)
    with pytest.raises(bi.errors.InputError, match="its mesh"):
        groundwater.build(tmp_path / "wells.csv")


def test_the_heads_are_fitted_in_a_few_hundred_solves():
    problem = groundwater.build()
    estimate = bi.map_estimate(problem)
    assert bi.explain(problem).engine == "hmc"
    assert not estimate.flags
    assert sum(estimate.solves.values()) < 500
    assert estimate.residual_norm < np.sqrt(30) * problem.weighting().level * problem.known["noise_std"]
    assert np.linalg.norm(estimate.x - problem.truth) < np.linalg.norm(problem.prior.center - problem.truth)
    assert np.mean(np.abs(estimate.x - problem.truth) < 1.96 * estimate.std) > 0.9
