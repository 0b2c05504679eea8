"""Means and variances of things linear in `x`, in one component of the mixture.

Each view takes the component and values of `λ = σ/τ`, and gives a row of means, and of variances over `σ²`, for each.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv.engines.gaussian.exact.conditional import Conditional
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Deflated
from bayesinv.priors.base import GaussianPrior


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


def new_points(prior: GaussianPrior, points: Any) -> Callable[[Conditional, Array], tuple[Array, Array]]:
    """`x` at `points`, in the user's coordinates."""
    grid, places = prior.grid, prior.grid.locate(points, "points")
    memory.require(32 * len(places) * grid.size, f"Predictions at {len(places)} points", "Ask for fewer at a time.")
    if not getattr(prior, "is_continuous", False):
        return partial(functionals, prior, grid.interpolation(points).toarray())
    mean = grid.interpolation(points) @ prior.center if np.ptp(prior.center) else prior.center[0]
    return partial(_field, prior, places, mean)


def _field(prior: Any, places: Array, mean: Array, component: Conditional, lam: Array) -> tuple[Array, Array]:
    # Conditioning on the data, and not on the cells, avoids inverting the prior's nearly singular covariance.
    spectrum, length = component.spectrum, prior.length_in(component.values)
    cross = prior.with_cells(places, length)
    loads = spectrum.project(component.operator.apply(cross))[0]
    gains = 1 / spectrum.damping(lam)
    return mean + (gains * component.beta) @ loads.T, _rounded_up(
        (prior.variance(places, length) - gains @ loads.T**2) / lam[:, None] ** 2
    )


def _rounded_up(variances: Array) -> Array:
    """A variance that is zero may come out just below it."""
    return np.maximum(variances, 0)
