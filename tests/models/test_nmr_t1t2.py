import shutil

import numpy as np
import pytest

import bayesinv as bi
from models import nmr_t1t2

FILE = "nmr/NMRInversions/T1IRT2.dat"


def test_the_simulated_map_is_covered():
    problem = nmr_t1t2.build()
    posterior = bi.posterior(problem)
    assert posterior.scales["inversion"] == pytest.approx(1.8, abs=0.05)
    assert np.mean(np.abs(posterior.mean - problem.truth) < 2 * posterior.std) > 0.9
    assert np.linalg.norm(posterior.mean - problem.truth) < 0.4 * np.linalg.norm(problem.truth)


@pytest.mark.slow
def test_the_sandstone_is_fitted_to_the_noise_of_its_imaginary_channel(data_dir):
    posterior = bi.posterior(nmr_t1t2.build(data_dir / FILE))
    assert posterior.path == "kronecker"
    late_imaginary = np.loadtxt(data_dir / FILE, delimiter=",")[:, 1001::2]
    assert posterior.scales["noise_std"] == pytest.approx(late_imaginary.std(), rel=0.05)
    t1, t2 = posterior.grid.points.reshape(-1, 2)[np.argmax(posterior.mean)]
    assert 1 < t2 < t1 < 1000  # no spin relaxes more slowly across the field than along it


def test_the_settings_file_is_needed(data_dir, tmp_path):
    with pytest.raises(bi.errors.InputError, match=r"acqu\.par is missing"):
        nmr_t1t2.build(shutil.copy(data_dir / FILE, tmp_path))
