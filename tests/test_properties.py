"""Properties of any problem, on cases that Hypothesis makes from a fixed seed."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import bayesinv as bi
from tests.checks import assert_close

Noise, priors, operators = bi.noise.Gaussian, bi.priors, bi.operators
SEEDED = settings(derandomize=True, deadline=None, max_examples=25, database=None)
RNGS = st.integers(0, 2**32).map(np.random.default_rng)
SHAPES = st.lists(st.integers(3, 7), min_size=1, max_size=3).map(tuple)
BOUNDARIES = st.sampled_from(["reflect", "periodic", "zero"])
PRIORS = st.sampled_from(
    [priors.Gaussian(), priors.Smooth(1), priors.Smooth(boundary="zero"), priors.Matern(length=0.3)]
)


def cells(shape):
    return np.prod([bi.Grid.uniform(0, 1, n, name=f"t{i}") for i, n in enumerate(shape)])


@st.composite
def linear_operators(draw):
    shape, rng = draw(SHAPES), draw(RNGS)
    makers = [
        lambda: operators.Convolution(
            rng.random([rng.integers(1, n + 1) for n in shape]), cells(shape), draw(BOUNDARIES)
        ),
        lambda: operators.Difference(cells(shape), draw(st.integers(1, 2)), draw(BOUNDARIES | st.just("free"))),
        lambda: operators.Kronecker(*(rng.standard_normal((rng.integers(1, 6), n)) for n in (*shape, 2))),
        lambda: operators.Radon(rng.uniform(0, 180, 3), cells((shape[0], shape[-1]))),
        lambda: operators.Fredholm(np.hypot, rng.random(4), bi.Grid.log(1, 9, shape[0])),
        lambda: (
            bi.Problem(sparse.random_array((4, shape[0]), density=0.8, random_state=rng) * 1j, 1j * np.ones(4)).forward
        ),
    ]
    return draw(st.sampled_from(makers))()


@st.composite
def measurements(draw):
    """An operator, tall or wide, its data, and their error bars."""
    m, n, rng = draw(st.integers(5, 14)), draw(st.integers(3, 10)), draw(RNGS)
    forward, bars = rng.random((m, n)), rng.uniform(0.05, 0.2, m)
    return forward, forward @ np.sin(np.arange(n)) + bars * rng.standard_normal(m), bars


@settings(SEEDED, max_examples=120)
@given(linear_operators(), RNGS)
def test_the_adjoint_is_the_transpose(operator, rng):
    x, y = rng.standard_normal(operator.shape[1]), rng.standard_normal(operator.shape[0])
    matrix = operator.to_dense()
    assert_close(operator @ x, matrix @ x, 1e-12)
    assert_close(operator.T @ y, y @ matrix, 1e-12)


@SEEDED
@given(measurements(), PRIORS, st.floats(-20, 20), st.floats(-20, 20))
def test_a_change_of_units_changes_only_the_units(case, prior, of_data, of_forward):
    (forward, data, bars), a, b = case, 10**of_data, 10**of_forward
    plain = bi.posterior(bi.Problem(forward, data, noise=Noise(profile=bars), prior=prior))
    scaled = bi.posterior(bi.Problem(b * forward, a * data, noise=Noise(profile=a * bars), prior=prior))
    assert_close(scaled.mean * b / a, plain.mean, 1e-7)
    assert_close(scaled.std * b / a, plain.std, 1e-7)


@SEEDED
@given(measurements(), PRIORS, RNGS)
def test_the_order_of_the_readings_does_not_matter(case, prior, rng):
    forward, data, bars = case
    problems = [
        bi.Problem(forward[order], data[order], noise=Noise(std=bars[order]), prior=prior)
        for order in (slice(None), rng.permutation(len(data)))
    ]
    first, second = map(bi.posterior, problems)
    assert_close(first.interval(), second.interval(), 1e-7)
    assert abs(first.log_evidence - second.log_evidence) < 1e-7
    assert_close(*(bi.regularize.lsqr(problem, k=2).x for problem in problems))


@SEEDED
@given(measurements(), RNGS, st.integers(1, 15), st.floats(-2, 2))
def test_the_map_is_tikhonovs_solution(case, rng, rows, log_std):
    (forward, data, bars), std = case, 10**log_std
    n = forward.shape[1]
    penalty, mean = rng.standard_normal((max(rows, n - len(data) + 1), n)), rng.standard_normal(n)
    problem = bi.Problem(forward, data, noise=Noise(std=bars), prior=priors.Penalty(penalty, mean=mean, std=std))
    stacked = np.vstack([forward / bars[:, None], penalty / std])
    exact = np.linalg.lstsq(stacked, np.r_[data / bars, penalty @ mean / std])[0]
    assert_close(bi.map_estimate(problem).x, exact)
    assert_close(bi.regularize.tikhonov(problem, lam=np.sqrt(np.mean(bars**2)) / std, L=penalty, x0=mean).x, exact)
