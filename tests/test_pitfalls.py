"""Small inputs on which software of this kind has gone wrong, put to every engine.

Those that concern one part alone (parameter rules, readers, checkpoints, PyMC's Ops) stand with that part's tests.
"""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from tests.checks import assert_agrees, assert_close, draws_of

Noise, priors = bi.noise.Gaussian, bi.priors
UNIT = {"noise": Noise(std=1), "prior": priors.Gaussian(std=1)}
METHODS = ("exact", "perturbed", "structured", "nuts", "pcn", "mh", "smc", "laplace")
GAUSSIAN = [method for method in METHODS if method != "structured"]
SHORT = pytest.mark.filterwarnings("ignore:.*(effective sample|not converged|too few)")

A = np.random.default_rng(0).standard_normal((7, 3))
Y = A @ [1, 2, 0.5] + 0.3 * np.random.default_rng(1).standard_normal(7)


def slow_for(*methods):
    return [pytest.param(method, marks=[pytest.mark.slow] * (method in methods)) for method in METHODS]


def for_engine(method, forward=A, data=Y, **stated):
    """A problem with unknown scales that `method` can sample."""
    prior = priors.Positive(priors.Gaussian()) if method == "structured" else priors.Gaussian()
    return bi.Problem(forward, data, prior=prior, **stated)


@pytest.mark.parametrize("method", GAUSSIAN)
def test_a_diagonal_operator_has_its_variances(method):
    idata = bi.sample(bi.Problem(np.diag([1, 10]), [1, 2], **UNIT), chains=2, method=method, rng=0, executor=1)
    assert_agrees(draws_of(idata), [1 / 2, 20 / 101], np.sqrt([1 / 2, 1 / 101]))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_so_has_the_closed_form_of_each_kind_of_operator(form):
    assert_close(bi.posterior(bi.Problem(form(np.diag([1.0, 10])), [1, 2], **UNIT)).std ** 2, [1 / 2, 1 / 101])


@pytest.mark.parametrize("method", ["structured", "nuts", "mh", "smc"])
def test_a_bound_truncates_and_does_not_clip(method):
    problem = bi.Problem([[1]], [-1], noise=Noise(std=1), prior=priors.Positive(priors.Gaussian(std=1)))
    draws = draws_of(bi.sample(problem, 3000, chains=2, method=method, rng=0, executor=1))
    exact = stats.truncnorm(0.5 / np.sqrt(0.5), np.inf, -0.5, np.sqrt(0.5))
    assert draws.min() > 0
    assert_agrees(draws, exact.mean(), exact.std())


@SHORT
@pytest.mark.parametrize("method", slow_for("nuts", "pcn", "mh"))
def test_the_answer_follows_the_units(method):
    def mean_and_error(data, gain):
        problem = for_engine(method, gain * A, data * Y, noise=Noise(std=0.3 * data))
        x = draws_of(bi.sample(problem, 500, chains=1, method=method, rng=0, executor=1)) * gain / data
        return x.mean(axis=(0, 1)), x.std(axis=(0, 1))

    mean, std = mean_and_error(1, 1)
    for data, gain in [(1e-20, 1e20), (1e20, 1e-20)]:
        other, its_std = mean_and_error(data, gain)
        # Five standard errors of the difference between two runs that each have 100 effective draws.
        assert np.abs((other - mean) / std).max() < 5 * np.sqrt(2 / 100)
        assert np.abs(np.log(its_std / std)).max() < 5 * np.sqrt(1 / 100)


@SHORT
@pytest.mark.parametrize("method", slow_for("structured", "nuts", "pcn", "smc", "laplace"))  # workers load or compile
def test_a_seed_fixes_the_draws_and_the_inputs_are_untouched(method):
    forward, data = A.copy(), Y.copy()
    problem = for_engine(method, forward, data)
    first, again, other = (
        draws_of(bi.sample(problem, 20, chains=2, method=method, rng=seed, executor=cores))
        for seed, cores in [(1, 1), (1, 2), (2, 1)]
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(first[0], first[1])
    assert (forward == A).all()
    assert (data == Y).all()


@pytest.mark.parametrize("method", METHODS)
def test_an_option_that_would_be_ignored_is_named(method):
    foreign = "particles" if method != "smc" else "target_accept"
    for option in ("tuen", foreign):
        with pytest.raises(ValueError, match=option):
            bi.sample(for_engine(method), method=method, **{option: 100})


@pytest.mark.parametrize("method", METHODS)
def test_a_shared_null_vector_is_refused(method):
    blind = A - A.mean(axis=1, keepdims=True)
    prior = priors.TotalVariation(std=1) if method == "structured" else priors.Smooth(1, std=1)
    with pytest.raises(ValueError, match="flat in some direction" if method == "smc" else "improper"):
        bi.sample(bi.Problem(blind, Y, noise=Noise(std=1), prior=prior), 20, method=method, executor=1)


@pytest.mark.parametrize("method", GAUSSIAN)
def test_complex_and_masked_data_are_used_as_given(method):
    forward, data = np.array([[1 + 2j], [1j], [5]]), np.ma.masked_invalid([1 + 1j, 3j, np.nan])
    idata = bi.sample(bi.Problem(forward, data, **UNIT), chains=2, method=method, rng=0, executor=1)
    assert_agrees(draws_of(idata), 6 / 7, 7**-0.5)


@pytest.mark.parametrize("method", METHODS)
def test_draws_beyond_memory_are_refused_before_they_are_made(method):
    with pytest.raises(MemoryError, match=r"[GTP]i?B.*float32"):
        bi.sample(for_engine(method), 10**12, method=method)
