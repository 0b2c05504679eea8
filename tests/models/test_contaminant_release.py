"""The release history, on a few hundred cells and on a billion."""

import numpy as np
import pytest

import bayesinv as bi
from models.contaminant_release import build, solve_large
from tests.checks import assert_close, draws_of


def test_the_simulated_release_is_recovered():
    problem = build(cells=125)
    assert_close(problem.forward.to_dense(), bi.gallery.contaminant_release(125).forward.to_dense())
    assert problem.truth @ problem.grid.weights == pytest.approx(74.05, abs=0.01)
    released = bi.posterior(problem).functional(problem.grid.weights)
    assert abs(released.mean - 74.05) < 3 * released.std < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")  # the run is short
def test_pulses_on_a_floor_of_zero_are_recovered_better():
    problem = build(cells=125, positive=True)
    adaptive = draws_of(bi.sample(problem, 400, chains=2, rng=0)).mean(axis=(0, 1))
    gaussian = bi.posterior(build(cells=125)).mean
    assert np.linalg.norm(adaptive - problem.truth) < 0.6 * np.linalg.norm(gaussian - problem.truth)


def test_a_file_with_error_bars_gives_one_posterior_at_either_size(tmp_path):
    simulated, errors = build(), np.linspace(0.002, 0.02, 50)
    columns = np.column_stack([np.linspace(6, 300, 50), simulated.data, errors])
    np.savetxt(tmp_path / "plume.csv", columns, delimiter=",", header="distance,concentration,error", comments="")
    path, options = tmp_path / "plume.csv", {"prior": bi.priors.Matern(), "samples": 4 * 10**6, "rng": 0, "executor": 1}
    dense, large = (
        bi.posterior(build(path, cells=100)),
        solve_large(path, settings={"cells": 100}, basis=100, **options),
    )
    assert large.shape == (50, 10**9)
    assert (np.abs(large.mean - dense.mean) < 0.3 * dense.std).all()
    np.testing.assert_allclose(large.std, dense.std, rtol=0.1)


def test_a_release_that_outlasts_the_survey_is_refused():
    with pytest.raises(bi.errors.InputError, match="at most elapsed"):
        build(duration=400)
