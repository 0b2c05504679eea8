import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from tests.checks import assert_close

Noise, priors = bi.noise.Gaussian, bi.priors
RNG = np.random.default_rng(0)
A = RNG.standard_normal((60, 3))
Y = A @ [1, -1, 2] + RNG.standard_normal(60)
MODELS = {std: bi.Problem(A, Y, noise=Noise(std=1), prior=priors.Gaussian(std=std)) for std in (0.1, 1.5, 100)}


def marginal(std):
    return std**2 * A @ A.T + np.eye(60)


def test_the_evidence_ranks_priors():
    table = bi.assess.rank(MODELS)
    assert list(table.index) == [1.5, 100, 0.1]
    assert_close(table["log_evidence"], [stats.multivariate_normal(cov=marginal(s)).logpdf(Y) for s in table.index])
    assert table["probability"].sum() == pytest.approx(1)


def test_leave_one_out_matches_its_closed_form():
    table = bi.assess.rank(MODELS, by="loo", rng=0)
    for std in MODELS:
        precision = np.linalg.inv(marginal(std))
        exact = stats.norm.logpdf(precision @ Y / precision.diagonal(), scale=precision.diagonal() ** -0.5).sum()
        assert table["elpd"][std] == pytest.approx(exact, abs=0.3)


def test_a_meaningless_ranking_is_refused():
    with pytest.raises(ValueError, match="meaningless: its prior is improper"):
        bi.assess.rank({"a": MODELS[1.5], "b": MODELS[1.5].replace(prior=priors.Smooth(1))})
    with pytest.raises(ValueError, match="extra terms"):
        bi.assess.rank({"a": MODELS[1.5], "b": MODELS[1.5].replace(extras={"level": 1})})
    with pytest.raises(ValueError, match="other data"):
        bi.assess.rank({"a": MODELS[1.5], "b": MODELS[1.5].replace(data=-Y)})


def test_sensitivity_follows_the_closed_form():
    table = bi.assess.sensitivity(MODELS[1.5], {"narrow": priors.Gaussian(std=0.1)}, np.sum, rng=0)
    for row, std in {"stated": 1.5, "narrow": 0.1}.items():
        exact = bi.posterior(MODELS[std]).functional(np.ones(3))
        assert abs(table["mean"][row] - exact.mean) < 4 * exact.std / np.sqrt(4000)
    assert table["shift"]["narrow"] < -3


def test_information_is_the_fall_in_entropy():
    wide = bi.Problem(A[:2], Y[:2], noise=Noise(std=0.3), prior=priors.Gaussian(std=2))
    bars, before = np.array([0.5, 1, 2, 4]), bi.posterior(wide).covariance()

    def fall(rows, errors):
        after = np.linalg.inv(before) + (rows.T / errors**2) @ rows
        return (np.linalg.slogdet(before)[1] + np.linalg.slogdet(after)[1]) / 2

    assert bi.assess.information(wide, A[2:6], Noise(std=bars)) == pytest.approx(fall(A[2:6], bars))
    assert_close(bi.assess.information(wide, A[2:6], each=True), [fall(A[[i]], 0.3) for i in range(2, 6)])
    with pytest.raises(ValueError, match="known level"):
        bi.assess.information(wide, A[2:6], Noise())


def test_pictures_of_what_the_data_see():
    problem = bi.Problem(np.diag([1, 0]), [1, 2], noise=Noise(std=1), prior=priors.Gaussian(std=1))
    assert_close(bi.plot.variance_reduction(problem).lines[0].get_ydata(), [0.5, 0])
    assert_close(bi.plot.resolution(bi.posterior(problem), [0]).lines[0].get_ydata(), [0.5, 0])
