import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from tests.cases import GAUSSIAN_CASES
from tests.checks import assert_close

Noise, priors = bi.noise.Gaussian, bi.priors
A, Y = np.array([[1, 2], [0, 1], [3, 1]]), np.array([1, 2, 4])
UNIT = {"noise": Noise(std=1), "prior": priors.Gaussian(std=1)}
MEAN = np.linalg.solve(A.T @ A + np.eye(2), A.T @ Y)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, np.float32, np.matrix, pd.DataFrame, xr.DataArray, np.ma.asarray, lambda a: a.reshape(3, -1)],
)
def test_input_forms(form):
    assert_close(bi.posterior(bi.Problem(form(A), form(Y), **UNIT)).mean, MEAN)


def test_a_scalar_mean_on_a_product_grid():
    grid = bi.Grid.uniform(0, 1, 4) * bi.Grid.uniform(0, 1, 5)
    problem = bi.Problem(np.eye(20), np.zeros(20), noise=Noise(std=1), prior=priors.Gaussian(mean=2, std=1), grid=grid)
    assert_close(bi.posterior(problem).mean, np.ones((4, 5)))


def problem_with(**changes):
    return bi.Problem(**({"forward": A, "data": Y} | changes))


BAD = {
    r"data is not finite: it has NaN at index 1\. .*masked_invalid": lambda: problem_with(data=[1, np.nan, 2]),
    r"forward is not finite: it has inf at index \(1, 0\)": lambda: problem_with(forward=[[1, 1], [np.inf, 1], [1, 1]]),
    r"nan at index \(0, 1\)": lambda: problem_with(forward=sparse.csr_array([[0, np.nan]] * 3)),
    r"data has shape \(2,\), but the operator's output has shape \(3,\)": lambda: problem_with(data=[1, 2]),
    "use batch": lambda: problem_with(data=np.ones((3, 2))),
    "not an array of numbers": lambda: problem_with(data=["a", "b", "c"]),
    "must be a matrix": lambda: problem_with(forward=[1, 2, 3]),
    "operators.Nonlinear": lambda: problem_with(forward=np.sin),
    "must be positive, and is 0 at index 2": lambda: problem_with(noise=Noise(std=[1, 1, 0])),
    "must be positive, and is -1": lambda: Noise(std=-1),
    "NaN at index 0": lambda: problem_with(noise=Noise(profile=[np.nan, 1, 1])),
    "Give one value a reading": lambda: problem_with(noise=Noise(std=[1, 1])),
    "both std and precision": lambda: Noise(std=1, precision=1),
    "is one factor": lambda: Noise(std=[1, 2], profile=[1, 2]),
    "not positive definite": lambda: problem_with(noise=Noise(cov=np.ones((3, 3)))),
    "noise's precision is not positive": lambda: problem_with(noise=Noise(precision=sparse.diags_array([1.0, -1, 1]))),
    "not symmetric": lambda: problem_with(noise=Noise(cov=np.tri(3))),
    "is indefinite": lambda: problem_with(prior=priors.Gaussian(cov=[[1e-30, 2e-15], [2e-15, 1]])),
    "mean has shape": lambda: problem_with(prior=priors.Matern(mean=[1, 2, 3])),
    "L has 3 columns": lambda: problem_with(prior=priors.Penalty(bi.operators.Difference(3))),
    "no derivative of order 2": lambda: problem_with(prior=priors.Smooth()),
    "Did you mean 'reflect'": lambda: priors.Matern(boundary="reflected"),
    "weight to negative values": lambda: Noise(std=stats.norm(0, 1)),
    "frozen, continuous": lambda: Noise(std=stats.gamma),
    "the class Gaussian, not called": lambda: problem_with(noise=Noise),
    "noise must be an object such as": lambda: problem_with(noise=0.1),
    "The grid has 3 cells": lambda: problem_with(grid=bi.Grid([1, 2, 3])),
    "truth has shape": lambda: problem_with(truth=Y),
    "'noise_std' is taken": lambda: problem_with(derived={"noise_std": np.sum}),
    "must be a function": lambda: problem_with(derived={"a": 1}),
    "cannot tell the extra terms apart": lambda: problem_with(extras={"a": 1, "b": 2}),
    "imaginary readings are missing": lambda: problem_with(forward=1j * A),
    "no readings": lambda: problem_with(data=np.ma.masked_all(3)),
    "Did you mean 'prior'": lambda: problem_with().replace(priors=None),
    "do not at index 2": lambda: bi.Grid([1, 2, 2]),
    "lo must be positive": lambda: bi.Grid.log(0, 1, 5),
    "lo < hi": lambda: bi.Grid.uniform(1, 0, 5),
    "different priors": lambda: bi.joint(a=problem_with(**UNIT), b=problem_with(prior=priors.Gaussian(std=2))),
    "one grid": lambda: bi.joint(a=problem_with(), b=problem_with(grid=bi.Grid([1, 2]))),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(bi.errors.InputError, match=message):
        BAD[message]()


@pytest.mark.parametrize("case", GAUSSIAN_CASES[:7], ids=str)
def test_masked_readings_are_left_out(case):
    keep = np.arange(20) % 3 > 0
    masked = case.problem.replace(data=np.ma.masked_invalid(np.where(keep, case.problem.data, np.nan)))
    fewer = case.problem.replace(
        forward=case.A[keep], data=case.problem.data[keep], noise=Noise(cov=case.noise_cov[keep][:, keep])
    )
    for problem in (masked, masked.replace(truth=np.ones(12)), case.problem.subset(keep)):
        assert_close(bi.posterior(problem).covariance(), bi.posterior(fewer).covariance())
        assert_close(bi.posterior(problem).mean, bi.posterior(fewer).mean)


def test_error_bars_of_masked_readings_may_be_bad():
    problem = problem_with(data=np.ma.masked_equal(Y, 2), noise=Noise(std=[1, 0, 2]))
    assert_close(problem.weighting().diagonal, [1, 0.5])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_both_parts_of_complex_data_are_used(form):
    forward, data = A + 1j * A[::-1], Y - 2j
    problem = bi.Problem(form(forward), data, noise=Noise(std=[1, 1, 1]), prior=UNIT["prior"])
    expected = np.linalg.solve((forward.conj().T @ forward).real + np.eye(2), (forward.conj().T @ data).real)
    assert_close(bi.posterior(problem).mean, expected)
    assert_close(bi.posterior(problem.replace(data=2 * problem.data)).mean, 2 * expected)


def test_a_problem_is_immutable_and_keeps_its_own_copies():
    forward, data, bars = A.astype(float), Y.astype(float), np.ones(3)
    problem = bi.Problem(forward, data, noise=Noise(std=bars), prior=UNIT["prior"])
    forward[:], data[:], bars[:] = 0, 0, 5
    posterior = bi.posterior(problem.replace(truth=[0, 0]))
    assert_close(posterior.mean, MEAN)
    with pytest.raises(AttributeError, match=r"\.replace"):
        problem.data = data
    for array in (problem.data, posterior.mean, posterior.std):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_grids():
    log = bi.Grid.log(1, 100, 2, name="T")
    assert_close(log.points, [10**0.5, 10**1.5])
    assert_close(log.weights, [np.log(10)] * 2)
    assert_close(bi.Grid([0, 1, 3]).weights, [1, 1.5, 2])
    product = bi.Grid.uniform(0, 3, 3) * log
    assert product.shape == product.weights.shape == (3, 2)
    assert_close(product.points[2, 1], [2.5, 10**1.5])
    assert repr(product) == "Grid(t: 3 equal cells on [0, 3] × T: 2 log cells on [1, 100])"


def test_import_is_light():
    heavy = ["pymc", "pytensor", "arviz", "matplotlib", "numba", "pandas", "xarray", "scipy.stats"]
    code = f"import sys, bayesinv; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )


def test_replace_keeps_the_shape_of_a_black_boxs_data():
    forward, errors = bi.operators.Nonlinear(lambda x: np.outer(x, [1, 2, 3]), 2), np.full((2, 3), 0.1)
    problem = bi.Problem(forward, np.ones((2, 3)), noise=bi.noise.Gaussian(std=errors))
    assert problem.replace(prior=bi.priors.Gaussian(std=1)).readings.shape == (2, 3)


def test_error_bars_and_a_mean_may_be_rows():
    noise, prior = bi.noise.Gaussian(std=[[1, 2]]), bi.priors.Gaussian(mean=[[2, 5]], std=[[1, 1]])
    assert_close(bi.posterior(bi.Problem(np.eye(2), [[0, 0]], noise=noise, prior=prior)).mean, [1, 4])


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e3])
def test_a_vague_hyperprior_starts_near_the_size_of_the_data(unit):
    vague = stats.gamma(1e-3, scale=1e3 / unit**2)
    noise, prior = bi.noise.Gaussian(precision=vague), bi.priors.Gaussian(precision=vague)
    problem = bi.Problem(np.eye(3), unit * np.array([1.0, -2.0, 3.0]), noise=noise, prior=prior)
    assert all(0.01 < value / unit < 10 for value in problem.start.values())


def test_a_tight_hyperprior_starts_inside_itself_whatever_the_data():
    problem = bi.Problem(np.eye(2), [1e9, 2e9], noise=bi.noise.Gaussian(std=stats.uniform(1, 1)))
    assert 1 < problem.start["noise_std"] < 2


@pytest.mark.parametrize(("gain", "unit"), [(1, 1e170), (1, 1e-170), (1e-170, 1), (1e100, 1e-100)])
def test_units_beyond_floating_point_are_refused(gain, unit):
    with pytest.raises(ValueError, match="other units"):
        bi.posterior(bi.Problem(gain * A, unit * Y))
