import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

import bayesinv as bi
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.operators import Radon

UNEVEN = bi.Grid([0, 1, 3, 3.5, 4]) * bi.Grid.uniform(2, 5, 7)


def test_every_view_holds_the_whole_mass():
    x = np.random.default_rng(0).random(UNEVEN.shape)
    forward = Radon([0, 17, 45, 90, 133, 180, -20], UNEVEN)
    assert_allclose((forward @ x) @ forward.detector.weights, (x * UNEVEN.weights).sum(), rtol=1e-12)
    bi.operators.dot_test(forward)


def test_a_square_casts_a_triangle_along_its_diagonal():
    side = bi.Grid.uniform(0, 1, 5)
    detector = bi.Grid.uniform(-0.2, 0.6, 8)  # narrower than the shadow, and off centre
    shadow = Radon([45], side * side, detector) @ np.ones((5, 5))
    assert_allclose(shadow[0], np.sqrt(2) - 2 * np.abs(detector.points), rtol=1e-12)


def test_orientation_and_values_match_scikit_image():
    side, angles = bi.Grid.uniform(0, 65, 65), [0, 30, 90, 140]
    x = np.exp(-((side.points[:, None] - 22) ** 2) / 30 - (side.points - 38) ** 2 / 60)
    x[np.hypot(side.points[:, None] - 32.5, side.points - 32.5) > 31] = 0
    ours = Radon(np.radians(angles), side * side, bi.Grid.uniform(-32.5, 32.5, 65), degrees=False) @ x
    assert_allclose(ours, radon(x, angles).T, atol=0.005 * ours.max())


def test_slips_are_caught():
    with pytest.warns(BayesinvWarning, match="radians"):
        Radon(np.linspace(0, np.pi, 9), UNEVEN)
    with pytest.raises(InputError, match="2-D grid"):
        Radon([0], bi.Grid.uniform(0, 1, 4))
    with pytest.raises(InputError, match="No ray"):
        Radon([0], UNEVEN, bi.Grid.uniform(10, 20, 4))


def test_the_gallery_problem_shows_the_shepp_logan_phantom():
    problem = bi.gallery.tomography(50, rng=0, angles=10)
    published = resize(shepp_logan_phantom(), (400, 400)).reshape(50, 8, 50, 8).mean(axis=(1, 3))
    assert np.abs(problem.truth - published).mean() < 0.005
    clean = problem.forward @ problem.truth.ravel()
    assert_allclose(np.linalg.norm(problem.data - clean), 0.01 * np.linalg.norm(clean))
