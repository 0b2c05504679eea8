import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_banded

import bayesinv as bi
from models import magnetotellurics
from models.magnetotellurics import MU, response


def test_layers_agree_with_finite_differences_of_the_field():
    depth, step = np.linspace(0, 8000, 16_001, retstep=True)
    conductivity = 1 / np.array([200, 3, 50])[np.digitize(depth[1:] - step / 2, [300, 500])]
    induction, bands = 2j * np.pi * MU * 10, np.ones((3, len(depth) - 2), dtype=complex)
    bands[1] = -2 - step**2 * induction * (conductivity[1:] + conductivity[:-1]) / 2
    below = solve_banded((1, 1), bands, -np.eye(1, len(depth) - 2)[0])[0]  # the field is 1 at the surface
    impedance = induction / ((1 - below) / step + step / 2 * induction * conductivity[0])
    expected = np.log10(abs(impedance**2 / induction)), np.angle(impedance, deg=True)
    assert_allclose(response(np.array([200, 3, 50]), np.array([300, 200]), np.array([10])), expected, rtol=1e-4)


def test_the_mode_has_the_conductance_of_the_truth():
    problem = magnetotellurics.build(layers=20)
    estimate = bi.map_estimate(problem)
    found, true = (problem.derive("conductance", x, {}) for x in (estimate.x, problem.truth))
    assert found == pytest.approx(true, rel=0.1)
    assert problem.truth[estimate.x.argmin()] == problem.truth.min()


def test_a_file_is_read_and_phases_of_the_other_mode_are_refused(tmp_path):
    (tmp_path / "site.csv").write_text("100,10,45\n1,10,45\n")
    problem = magnetotellurics.build(tmp_path / "site.csv")
    assert_allclose(problem.predict(np.ones(40)), problem.data)
    (tmp_path / "yx.csv").write_text("100,10,-135\n1,10,-135\n")
    with pytest.raises(bi.errors.InputError, match="Add 180"):
        magnetotellurics.build(tmp_path / "yx.csv")
