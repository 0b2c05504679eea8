"""NIST's certified nonlinear regressions, through `map_estimate` with flat priors and no derivatives."""

import numpy as np
import pytest
from numpy import exp
from numpy.testing import assert_allclose

import bayesinv as bi

MODELS = {
    "BoxBOD": lambda b, t: b[0] * (1 - exp(-b[1] * t)),
    "Chwirut2": lambda b, t: exp(-b[0] * t) / (b[1] + b[2] * t),
    "Eckerle4": lambda b, t: b[0] / b[1] * exp(-0.5 * ((t - b[2]) / b[1]) ** 2),
    "Lanczos3": lambda b, t: b[0] * exp(-b[1] * t) + b[2] * exp(-b[3] * t) + b[4] * exp(-b[5] * t),
    "MGH17": lambda b, t: b[0] + b[1] * exp(-t * b[3]) + b[2] * exp(-t * b[4]),
    "Misra1a": lambda b, t: b[0] * (1 - exp(-b[1] * t)),
    "Rat43": lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)) ** (1 / b[3]),
    "Thurber": lambda b, t: np.polyval(b[3::-1], t) / (1 + t * np.polyval(b[:3:-1], t)),
}


def read(data_dir, name):
    """The problem, and columns of the two starts, the certified values and their stds; and the residual std."""
    lines = (data_dir / "nist_strd" / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:] for line in lines[40:60] if line.split()[1:2] == ["="]], dtype=float)
    std = next(float(line.split()[-1]) for line in lines if line.startswith("Residual Standard"))
    y, t = np.loadtxt(lines[60:]).T
    forward = bi.operators.Nonlinear(lambda b: MODELS[name](b, t), len(table))
    prior = bi.priors.Parameters(*(f"b{i + 1}" for i in range(len(table))))
    return bi.Problem(forward, y, prior=prior), table.T, std


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_certified_values(data_dir, name, start):
    problem, table, std = read(data_dir, name)
    estimate = bi.map_estimate(problem, start=table[start])
    assert_allclose(estimate.x, table[2], rtol=1e-6)
    assert_allclose(estimate.std, table[3], rtol=1e-5)
    assert estimate.scales["noise_std"] == pytest.approx(std, rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_certified_standard_deviations(data_dir, name):
    problem, table, std = read(data_dir, name)
    known = problem.replace(noise=bi.noise.Gaussian(std=std))
    assert_allclose(bi.map_estimate(known, start=table[2]).std, table[3], rtol=1e-5)


@pytest.mark.parametrize(("name", "start"), [("BoxBOD", [170, 200]), ("Eckerle4", [1, 1, 1])])
def test_a_start_on_a_plateau_is_flagged(data_dir, name, start):
    with pytest.warns(bi.errors.BayesinvWarning, match="did not converge"):
        assert bi.map_estimate(read(data_dir, name)[0], start=start).flags == ("not converged",)
