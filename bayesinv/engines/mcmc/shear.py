"""Coordinates that follow a curved posterior, with no derivative of the model.

Precise data confine `x` to a thin, curved sheet, which a Gaussian's straight steps soon leave. So the few best
determined coordinates are measured from where the model itself puts that sheet, given all the others. That shift
depends on the others alone. It is therefore a shear, which can be undone and keeps volumes however rough it is.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import Array
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.target import ConditionalDensity
from bayesinv.operators.base import attempt

_STEPS = 2  # of Gauss-Newton, with the Jacobian at the mode; each is one call of the model
CALLS = 1 + _STEPS
_RATIOS = (20.0, 5.0, 2.0)  # of the prior's spread to the likelihood's, above which a direction may be shifted
_TRIALS = 24


class Sheared:
    """The Laplace approximation at some scales, with `count` directions shifted. `on_call` hears of each call."""

    def __init__(self, fit: LaplaceFit, density: ConditionalDensity, count: int, on_call: Callable[[], None]) -> None:
        self.density, self.on_call = density, on_call
        self.gaussian = fit.linearization.gaussian(density)
        self.log_volume = self.gaussian.log_volume
        self.subspace = fit.linearization.subspace(density)
        design, target, _ = fit.linearization.system(density)
        left, sizes, axes = np.linalg.svd(_whitened(design, self.gaussian.triangle), full_matrices=False)
        self.axes, self.gains = axes[:count], left[:, :count] * sizes[:count]
        self.growth = sizes[:count] ** 2
        self.misfit = (design @ self.subspace.project(self.gaussian.mean) - target) @ self.gains
        self.steps = density.expand(self.gaussian.from_white(self._along(np.eye(count))) - self.gaussian.mean)

    def _along(self, amounts: Array) -> Array:
        """The white vector with these coordinates along the axes."""
        inside = amounts @ self.axes
        return self.subspace.replace(np.zeros((*amounts.shape[:-1], self.density.target.size)), 0 * inside, inside)

    def _shift(self, white: Array) -> Array:
        """Where the sheet is, given all but the axes' coordinates. A step that fails or diverges is not taken."""
        density, data = self.density, self.density.target.problem.data
        level = density.values.get("noise_std", 1.0)
        v = density.latent(self.gaussian.from_white(white)) - self.axes @ self.subspace.project(white) @ self.steps
        before = shift = np.zeros(len(self.axes))
        longest = np.inf
        for _ in range(_STEPS):
            self.on_call()
            predicted = attempt(density.predict, v + shift @ self.steps)
            if predicted is None or predicted.shape != data.shape:
                return self._along(before)
            new = self.misfit + self.growth * shift - density.whitener.apply(predicted - data) @ self.gains / level
            if not (length := (new - shift) @ (new - shift)) < longest:
                return self._along(before)
            before, shift, longest = shift, new, length
        return self._along(shift)

    def from_white(self, white: Array) -> Array:
        return self.gaussian.from_white(white + self._shift(white))

    def whiten(self, z: Array) -> Array:
        white = self.gaussian.whiten(z)
        return np.asarray(white - self._shift(white))


def _whitened(design: Array, triangle: Array) -> Array:
    return np.asarray(solve_triangular(triangle, design.T, trans="T", check_finite=False).T)


def directions_to_shift(fit: LaplaceFit) -> int:
    """The count that promises the longest steps for each call of the model, by trial. It is 0 for a mild model."""
    density, target = fit.density, fit.density.target
    if target.problem.is_linear or target.is_constrained or not target.problem.noise.is_gaussian:
        return 0
    seen = np.linalg.svd(_whitened(fit.linearization.system(density)[0], fit.gaussian.triangle), compute_uv=False)
    counts = {int((seen**2 > ratio**2 / (1 + ratio**2)).sum()) for ratio in _RATIOS} - {0, target.size}

    def departure(place: Callable[[Array], Array]) -> float:
        """The typical error of the log density, and 1. The square of a step that is accepted falls as its inverse."""
        rng, errors = np.random.default_rng(0), []  # the same problem must give the same sampler
        for _ in range(_TRIALS):
            white = rng.standard_normal(target.size)
            errors.append(density.evaluate(place(white)).log_density + white @ white / 2 - fit.found.point.log_density)
        return 1 + float(np.quantile(np.abs(errors), 0.7, method="nearest"))

    with np.errstate(all="ignore"):
        costs = {0: departure(fit.gaussian.from_white)}
        for count in sorted(counts) if costs[0] > CALLS else ():
            costs[count] = CALLS * departure(Sheared(fit, density, count, lambda: None).from_white)
    return min(costs, key=costs.__getitem__)
