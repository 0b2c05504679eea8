"""Which scales of a bounded prior are inferred, fixed or refused; and what the priors make of bad input."""

import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv import priors


def stated(prior, n=8):
    return bi.Problem(np.eye(n), np.ones(n), noise=bi.noise.Gaussian(std=1), prior=prior)


@pytest.mark.parametrize(
    "prior",
    [
        priors.Positive(),
        priors.Positive(priors.Gaussian(mean=3)),
        priors.Positive(priors.Smooth(mean=np.arange(8))),
        priors.Bounded(priors.Matern(mean=2), upper=2),
        priors.Bounded(priors.TotalVariation(), lower=5),
        priors.Bounded(priors.Smooth(order=2), lower=[0] + [-np.inf] * 7, upper=[np.inf] * 7 + [0]),
    ],
    ids=repr,
)
def test_the_scale_is_inferred_where_the_fraction_inside_the_bounds_is_known(prior):
    assert list(stated(prior).unknowns) == ["prior_std"]


def test_what_was_left_out_and_cannot_be_inferred_is_fixed_and_said():
    problem = stated(priors.Bounded(lower=-1, upper=3))
    assert problem.known == {"noise_std": 1, "prior_std": 3, "prior_length": pytest.approx(0.05)}
    assert "with prior_length and prior_std fixed" in repr(problem)
    longer = problem.replace(grid=bi.Grid.uniform(0, 10, 8), prior=problem.prior)
    assert longer.known["prior_length"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: priors.Positive(priors.Matern(length=stats.lognorm(1))),
            "length of a bounded prior cannot be inferred",
        ),
        (lambda: priors.Positive(priors.Matern(mean=1)), "std of this bounded prior cannot be inferred"),
        (lambda: priors.Bounded(priors.Matern(std=stats.lognorm(1)), lower=0, upper=1), "cannot be inferred"),
        (lambda: priors.Bounded(priors.Smooth(boundary="zero"), lower=1), "cannot be inferred"),
        (lambda: priors.Bounded(priors.TotalVariation(), lower=0, upper=1), "cannot be inferred"),
        (lambda: priors.Positive(priors.Laplace(abs(np.diff(np.eye(8), axis=0)))), "close off a direction"),
        (
            lambda: priors.Bounded(priors.Smooth(order=1), lower=[0] + [-np.inf] * 7, upper=[np.inf] * 7 + [0]),
            "close off a direction",
        ),
        (lambda: priors.Bounded(), "no finite bound"),
        (lambda: priors.Bounded(lower=np.arange(8), upper=5), "not below upper at index 5"),
        (lambda: priors.Bounded(lower=[0, np.nan]), "index 1"),
        (lambda: priors.Bounded(lower=[0, 1]), "lower has shape"),
        (lambda: priors.Positive(priors.LogNormal()), "takes a Gaussian or sparse prior"),
        (lambda: priors.Laplace("diferences"), "differences"),
        (lambda: priors.Laplace(wavelet="db2"), 'unless on="wavelets"'),
        (lambda: priors.Laplace("wavelets", wavelet="bior2.2"), "orthogonal wavelet"),
        (lambda: priors.Horseshoe(np.eye(3)), "3 columns"),
        (lambda: priors.Horseshoe(np.zeros((2, 8))), "all zero"),
        (lambda: priors.TotalVariation(std=0), "std"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        stated(make())


def test_draws_of_a_bounded_field_are_truncated_and_not_clipped():
    prior = stated(priors.Positive(priors.Gaussian(profile=[[1, 0.6], [0.6, 1]])), 2).prior
    x = prior.draw({"prior_std": 2.0}, 40_000, np.random.default_rng(0))
    fraction = 1 / 4 + np.arcsin(0.6) / (2 * np.pi)
    assert x.min() > 0
    np.testing.assert_allclose(x.mean(axis=0), 2 * 1.6 / (2 * np.sqrt(2 * np.pi) * fraction), rtol=0.015)


def test_the_fraction_in_a_box_keeps_its_digits_under_a_vast_std():
    prior = stated(priors.Bounded(priors.Gaussian(), lower=1, upper=3), 1).prior
    assert prior.log_mass(1e30) == pytest.approx(np.log(2 * stats.norm.pdf(0, scale=1e30)))


@pytest.mark.parametrize("nu", [0.5, np.inf])
def test_tilted_draws_agree_with_plain_rejection(nu):
    field, rng = priors.Matern(mean=0.2, std=1.5, length=0.4, nu=nu), np.random.default_rng(0)
    lower, upper = np.r_[-np.inf, np.zeros(11)], np.r_[np.ones(3), np.full(9, np.inf)]
    ours = stated(priors.Bounded(field, lower=lower, upper=upper), 12).prior.draw({"prior_std": 1.5}, 5000, rng)
    plain = stated(field, 12).prior.draw({"prior_std": 1.5}, 400_000, rng)
    plain = plain[((lower < plain) & (plain < upper)).all(axis=1)]
    assert stats.ks_2samp(ours, plain).pvalue.min() > 1e-4
    assert stats.ks_2samp(1.15 * ours, plain).pvalue.min() < 1e-4


def test_a_field_that_is_almost_never_positive_by_chance_can_be_drawn():
    grid = bi.Grid.uniform(0, 1, 8, name="a") * bi.Grid.uniform(0, 1, 8, name="b")  # once in 1e16 tries
    assert priors.Positive().bind(grid).draw({"prior_std": 1.0}, 10, np.random.default_rng(0)).min() > 0
