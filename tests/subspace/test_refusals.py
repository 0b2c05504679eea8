"""Bad functions and options get an error that names them."""

import numpy as np
import pytest

import bayesinv as bi
from bayesinv.errors import BayesinvWarning, InputError, TooLargeError
from bayesinv.subspace import Basis, Constraint, Sampling

N = 10**9


def entry(i, j):
    return np.exp(-np.abs(i - j) / N * 5) / N


def solve(**changes):
    options = {"entry": entry, "rhs": lambda i: 1 + i / N, "shape": (N, N), "basis": 4, "samples": 20_000, "rng": 0}
    return bi.subspace.solve(**(options | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entry": lambda i, j: np.where(j > i, np.nan, 1.0)}, r"entry\(\d+, \d+\) returned NaN"),
        ({"entry": lambda i, j: entry(i, j).ravel()}, "entry returned shape"),
        ({"entry": lambda i, j: 1.0}, r"entry returned shape \(\)"),
        ({"entry": lambda i, j: 1j * entry(i, j)}, "complex"),
        ({"entry": lambda i, j: i == j}, "sparse"),
        ({"entry": np.eye(3)}, "entry must be a function"),
        ({"rhs": lambda i: np.full(i.shape, np.inf)}, r"rhs\(\d+\) returned inf"),
        ({"rhs": lambda i: i[:, None]}, "rhs returned shape"),
        ({"rhs": lambda i: 0 * i}, "rhs was zero"),
        ({"weights": lambda i: i - N // 2}, "must be positive"),
        ({"shape": N}, "shape must be"),
        ({"shape": (N, 2**63)}, "64-bit"),
        ({"shape": (N, 3)}, "4 functions for 3 unknowns"),
        ({"basis": 0}, "size of the basis"),
        ({"basis": np.cos}, r"Basis\(function, size\)"),
        ({"basis": Basis(np.cos, 3)}, "basis returned shape"),
        ({"samples": 100}, "too few"),
        ({"sampling": "stratifed"}, "Did you mean 'stratified'"),
        ({"noise_std": -1}, "negative"),
        ({"prior": "smooth"}, "must be Gaussian"),
        ({"guess": np.cos}, "guess is for basis=None"),
        ({"grid": bi.Grid.uniform(0, 1, 2) * bi.Grid.uniform(0, 1, 2)}, "1-D"),
        ({"basis": None}, "is for few rows"),
        ({"basis": None, "shape": (3, N), "constraints": Constraint(lower=0)}, "constraints cannot be used"),
        ({"basis": None, "shape": (3, N), "prior": bi.priors.Matern()}, "priors.Gaussian"),
        ({"basis": None, "shape": (3, N), "prior": bi.priors.Gaussian(std=[1, 2, 3])}, "at most one std"),
        ({"basis": None, "shape": (3, N), "prior": bi.priors.Gaussian(mean=1)}, "at most one std"),
        ({"basis": None, "shape": (3, N), "sampling": Sampling(sequences="row")}, "no meaning"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        solve(**changes)


@pytest.mark.parametrize("options", [{"indices": "conditional"}, {"trial": 10}, {"sequences": "rows"}, {"columns": 0}])
def test_bad_sampling_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Sampling(**options)


@pytest.mark.filterwarnings("ignore:.*do not resolve")
def test_bad_requests_of_a_result():
    result = solve()
    for j, message in [(N, "outside"), (-1, "outside"), (0.5, "integers")]:
        with pytest.raises(InputError, match=message):
            result.at(j)
    with pytest.raises(InputError, match="less than a batch"):
        result.extend(10)
    with pytest.raises(TooLargeError):
        result.extend(10**15)


def test_a_spike_that_few_samples_reach_is_flagged():
    with pytest.warns(BayesinvWarning, match="spike"):
        result = solve(rhs=lambda i: 1 + 1e-3 / (np.abs(i / N - 0.3) + 1e-6) ** 2)
    assert "spike" in result.flags
