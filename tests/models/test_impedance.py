import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesinv as bi
from models import impedance
from tests.checks import draws_of

FILES = {"LIB_data": "DRTtools_LIB_data.txt", "PDAC": "PDAC_COM3_02109_Contact10_2065C_500C.txt"}
SLOW_TO_MIX = pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(ESS|R-hat|chains disagree)")


@pytest.mark.parametrize("name", ["LIB_data", pytest.param("PDAC", marks=SLOW_TO_MIX)])
def test_the_fit_is_as_close_as_the_published_one(data_dir, name):
    folder = data_dir / "impedance/bayes-drt"
    problem = impedance.build(folder / FILES[name])
    idata = bi.sample(problem, rng=0)
    extras = {key: draws_of(idata, key).mean() for key in problem.extras}
    ours = problem.data - problem.predict(draws_of(idata).mean(axis=(0, 1)), extras)
    theirs = problem.data - bi.read_table(folder / f"Zout_{name}.csv")[["Zreal", "Zimag"]].to_numpy().T.ravel()
    for size in (1, np.tile(np.hypot(*problem.data.reshape(2, -1)), 2)):  # in ohms, and relative to |Z|
        assert np.linalg.norm(ours / size) < np.linalg.norm(theirs / size)
    assert isinstance(problem.noise, bi.noise.Correlated) == (name == "LIB_data")
    if name == "LIB_data":
        assert bi.check(problem, idata).ok
        assert extras["resistance"] == pytest.approx(0.1116, rel=0.005)
        assert extras["inductance"] == pytest.approx(7.5e-7, rel=0.03)

    ax = impedance.plot(idata, folder / f"Gout_{name}.csv")
    assert {"posterior mean", "published"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    plt.close(ax.figure)


def test_a_zarc_element_gives_back_its_known_distribution():
    problem = impedance.build()
    idata = bi.sample(problem, rng=0)
    lo, hi = np.quantile(draws_of(idata), [0.025, 0.975], axis=(0, 1))
    assert np.mean((lo < problem.truth) & (problem.truth < hi)) > 0.85
    for name, truth in (("resistance", 10), ("polarization", problem.derived["polarization"](problem.truth))):
        assert draws_of(idata, name).mean() == pytest.approx(truth, abs=3 * draws_of(idata, name).std())
