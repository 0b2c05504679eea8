import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bayesinv as bi
from bayesinv.errors import InputError
from models import predator_prey
from tests.checks import assert_close, draws_of

REFERENCE_SD = np.array([0.06305, 0.004155, 0.08937, 0.003528, 2.917, 0.5306, 0.04326, 0.04359])


@pytest.mark.slow
def test_lynx_and_hare_match_the_reference_posterior(data_dir):
    folder = data_dir / "posteriordb"
    reference = json.loads((folder / "hudson_lynx_hare-lotka_volterra.mean_value.json").read_text())["mean_value"]
    idata = bi.sample(predator_prey.build(folder / "hudson_lynx_hare.json.zip"), 800, chains=2, rng=0)
    draws = np.concatenate([draws_of(idata, name) for name in ("x", "noise_std_prey", "noise_std_predator")], axis=-1)
    assert idata.posterior.attrs["engine"] == "nuts"
    assert (np.abs(draws.mean(axis=(0, 1)) - reference) < 0.15 * REFERENCE_SD).all()
    np.testing.assert_allclose(draws.std(axis=(0, 1)), REFERENCE_SD, rtol=0.15)


def test_the_solver_agrees_with_scipy():
    problem = predator_prey.build()
    alpha, beta, gamma, delta, *start = problem.truth

    def rates(_, z):
        return [(alpha - beta * z[1]) * z[0], (delta * z[0] - gamma) * z[1]]

    exact = solve_ivp(rates, (0, 20), start, t_eval=np.arange(21), rtol=1e-10, atol=1e-10).y
    assert_close(problem.predict(problem.truth), exact.ravel(), 1e-4)


def test_a_table_is_read_and_a_wrong_file_is_refused(tmp_path):
    (tmp_path / "pelts.csv").write_text("year,hare,lynx\n1900,30,4\n1901,47.2,6.1\n1902,70.2,9.8\n")
    assert predator_prey.build(tmp_path / "pelts.csv").data.tolist() == [30, 47.2, 70.2, 4, 6.1, 9.8]
    (tmp_path / "other.json").write_text("{}")
    with pytest.raises(InputError, match="posteriordb"):
        predator_prey.build(tmp_path / "other.json")
