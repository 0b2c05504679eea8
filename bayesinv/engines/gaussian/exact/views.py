"""Means and variances of things linear in `x`, in one component of the mixture.

Each view takes the component and values of `λ = σ/τ`, and gives a row of means, and of variances over `σ²`, for each.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv.domains.grid import Grid
from bayesinv.engines.gaussian.exact.mixture import Conditional
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import InputError
from bayesinv.noise.whitener import Deflated
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.matern import Matern


def cells(prior: GaussianPrior, component: Conditional, lam: Array) -> tuple[Array, Array]:
    """`x` itself."""
    return in_cells(prior, component.spectrum, component.beta, lam)


def in_cells(prior: GaussianPrior, spectrum: Spectrum, beta: Array, lam: Array) -> tuple[Array, Array]:
    """The same, from a spectrum and the data's coefficients in it."""
    means = prior.center + spectrum.expand(spectrum.coefficients(beta, lam))
    return means, spectrum.total_variance(1 / spectrum.damping(lam), lam**-2)


def functionals(prior: GaussianPrior, rows: Array | None, component: Conditional, lam: Array) -> tuple[Array, Array]:
    """`rows @ x`; with no rows, the noise-free readings."""
    spectrum = component.spectrum
    if rows is None and (weights := component.whitener.diagonal) is not None:  # the modes' images are at hand
        means = component.operator.apply(prior.center + spectrum.expand(spectrum.coefficients(component.beta, lam)))
        return means, _rounded_up(spectrum.left_variance(spectrum.filter_factors(lam))) / weights**2
    # The unseen part adds nothing to the readings, unless an extra term hides what it adds.
    silent = rows is None and not isinstance(component.whitener, Deflated)
    rows = component.operator.to_dense() if rows is None else rows
    unseen = 0.0 if silent else (rows * spectrum.unseen_covariance(rows)).sum(axis=1)
    loads = spectrum.analyze(rows)
    means = rows @ prior.center + spectrum.coefficients(component.beta, lam) @ loads.T
    return means, _rounded_up(1 / spectrum.damping(lam) @ loads.T**2 + lam[:, None] ** -2 * unseen)


def new_points(prior: GaussianPrior, points: Array) -> Callable[[Conditional, Array], tuple[Array, Array]]:
    """`x` at `points`, which are rows of the user's coordinates."""
    grid = prior.grid
    memory.require(32 * len(points) * grid.size, f"Predictions at {len(points)} points", "Ask for fewer at a time.")
    places = np.column_stack([axis.coordinate(points[:, i]) for i, axis in enumerate(grid.axes)])
    if not isinstance(prior, Matern):
        return partial(functionals, prior, _interpolation(grid, places))
    mean = _interpolation(grid, places) @ prior.center if np.ptp(prior.center) else prior.center[0]
    return partial(_field, prior, places, mean)


def _field(prior: Matern, places: Array, mean: Array, component: Conditional, lam: Array) -> tuple[Array, Array]:
    # Conditioning on the data, and not on the cells, avoids inverting the prior's nearly singular covariance.
    spectrum, length = component.spectrum, component.values.get("prior_length")
    cross = prior.with_cells(places, length)
    loads = spectrum.project(component.operator.apply(cross))[0]
    gains = 1 / spectrum.damping(lam)
    return mean + (gains * component.beta) @ loads.T, _rounded_up(
        (prior.variance(places, length) - gains @ loads.T**2) / lam[:, None] ** 2
    )


def _rounded_up(variances: Array) -> Array:
    """A variance that is zero may come out just below it."""
    return np.maximum(variances, 0)


def _interpolation(grid: Grid, places: Array) -> Array:
    """The matrix of linear interpolation between midpoints, extended straight to the edges of the grid."""
    rows = np.ones((len(places), 1))
    for axis, t in zip(grid.axes, places.T, strict=True):
        slack = 1e-9 * axis.extent
        if (outside := (t < axis.edges[0] - slack) | (t > axis.edges[-1] + slack)).any():
            raise InputError(
                f"Point {int(np.argmax(outside))} lies outside the grid, where this prior says nothing. "
                "Widen the grid, or use a Matern prior with a constant mean."
            )
        weights = np.ones((len(t), 1))
        if axis.size > 1:
            left = np.clip(np.searchsorted(axis.centers, t) - 1, 0, axis.size - 2)
            share = (t - axis.centers[left]) / (axis.centers[left + 1] - axis.centers[left])
            weights = np.zeros((len(t), axis.size))
            weights[np.arange(len(t)), left], weights[np.arange(len(t)), left + 1] = 1 - share, share
        rows = (rows[:, :, None] * weights[:, None, :]).reshape(len(t), -1)
    return rows
