"""A false boundary rule is noticed, and a true one is left in peace."""

import numpy as np
import pytest
from scipy import signal

import bayesinv as bi
from bayesinv.engines.boundary import false_in_draws, warn_if_false

BELL = np.outer(*[np.exp(-(np.arange(-6, 7) ** 2) / 8)] * 2) / 25


def problem_of(rule, *, is_true, seed):
    scene = bi.gallery.deblurring(76, rng=0).truth + np.linspace(0, 1, 76)
    blur = bi.operators.Convolution(BELL, (64, 64), rule)
    clean = blur @ scene[6:-6, 6:-6] if is_true else signal.convolve(scene, BELL, "valid")
    return bi.Problem(blur, np.random.default_rng(seed).normal(clean, 0.01), prior=bi.priors.Smooth(1))


def test_a_false_rule_is_named_with_the_way_out():
    problem = problem_of("periodic", is_true=False, seed=0)
    with bi.errors.collect_warnings() as messages:
        estimate = bi.map_estimate(problem)
        warn_if_false(problem, estimate)
    assert 'boundary="unknown"' in messages[-1]
    values = {name: np.array([[value]]) for name, value in estimate.scales.items()}
    assert "probably false" in false_in_draws(problem, estimate.x.reshape(1, 1, -1), values)
    with bi.errors.collect_warnings():
        assert "boundary" in [found.kind for found in bi.check(problem, bi.sample(problem, 25, rng=0)).findings]


@pytest.mark.parametrize("rule", ["periodic", "reflect"])
@pytest.mark.parametrize("seed", range(4))
def test_a_true_rule_raises_no_alarm(rule, seed):
    problem = problem_of(rule, is_true=True, seed=seed)
    with bi.errors.collect_warnings() as messages:
        warn_if_false(problem, bi.map_estimate(problem))
    assert not messages
