"""Judging draws in units of their Monte Carlo error."""

import numpy as np
from scipy import stats

from bayesinv._core.adapters.arviz import to_groups


def draws_of(idata, name="x"):
    """The draws of one variable, as `(chain, draw, flat)`."""
    values = np.asarray(to_groups(idata)["posterior"][name])
    return values.reshape(*values.shape[:2], -1)


def monte_carlo_z(draws, mean, std):
    """How far the mean and the variance of each column lie from the exact ones, in Monte Carlo standard errors."""
    import arviz as az
    import xarray as xr

    standard = (draws - np.ravel(mean)) / np.ravel(std)
    moments = np.concatenate([standard, standard**2 - 1], axis=-1)
    ess = az.ess(xr.Dataset({"v": (("chain", "draw", "column"), moments)}), method="mean")["v"].values
    return moments.mean(axis=(0, 1)) / (moments.std(axis=(0, 1)) / np.sqrt(ess))


def agrees(draws, mean, std):
    """Whether the draws have this mean and std. A right sampler fails about once in 10,000 runs."""
    z = monte_carlo_z(draws, mean, std)
    return bool(np.abs(z).max() < stats.norm.isf(1e-4 / (2 * z.size)))


def assert_agrees(draws, mean, std):
    """The draws have this mean and std, and are precise enough that a std 20% too small would have been caught."""
    assert agrees(draws, mean, std), f"off by {np.abs(monte_carlo_z(draws, mean, std)).max():.1f} standard errors"
    assert not agrees(np.ravel(mean) + 0.8 * (draws - np.ravel(mean)), mean, std), "too few draws to catch an error"


def assert_close(actual, desired, rtol=1e-8):
    """Agreement relative to the largest entry."""
    np.testing.assert_allclose(actual, desired, rtol=0, atol=rtol * np.abs(desired).max())
