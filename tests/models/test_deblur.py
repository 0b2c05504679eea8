import numpy as np
import pytest
from scipy import ndimage

import bayesinv as bi
from models import deblur


def test_the_simulated_streak_is_found_and_undone():
    problem = deblur.build(tilt=3)
    posterior = bi.posterior(problem)
    assert posterior.scales["length"] == pytest.approx(14.5, abs=0.1)
    assert np.linalg.norm(posterior.mean - problem.truth) < 0.5 * np.linalg.norm(problem.data - problem.truth.ravel())


@pytest.mark.slow
def test_the_clock_comes_out_round(data_dir):
    problem = deblur.build(data_dir / "imaging/skimage/clock_motion.png", tilt=2)
    posterior = bi.posterior(problem)
    assert posterior.path == "fft"

    def anisotropy(picture):
        """The edges of a round clock are as steep across as they are down."""
        down, across = (ndimage.gaussian_filter(picture, 2, order)[90:220, 130:290] for order in ((1, 0), (0, 1)))
        return across.std() / down.std()

    assert anisotropy(problem.data.reshape(300, 400)) < 0.65
    assert anisotropy(posterior.mean) == pytest.approx(1, abs=0.2)
    assert posterior.mixture.heaviest.values["length"] == pytest.approx(37, abs=1)


def test_the_gallery_image_is_sharpened_and_covered():
    problem = bi.gallery.deblurring(64, rng=0, width=1)
    posterior = bi.posterior(problem)
    assert posterior.path == "dct"
    assert np.linalg.norm(posterior.mean - problem.truth) < 0.8 * np.linalg.norm(problem.data - problem.truth.ravel())
    assert np.mean(np.abs(posterior.mean - problem.truth) < 2 * posterior.std) > 0.9
