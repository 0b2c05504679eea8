"""Draws of the Laplace approximation, and the importance weights that judge and correct them."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np
from scipy.special import softmax

from bayesinv._core.adapters.arviz import uses_datatree
from bayesinv._core.arrays import Array
from bayesinv._core.seeds import stream
from bayesinv.engines.laplace.estimate import several_modes
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.search import SETTLED
from bayesinv.errors import BayesinvError
from bayesinv.operators.base import attempt

_FIRST = 300  # draws after which hopeless weights are given up
_LEAST = 1000  # draws behind a correction
_HOPELESS = 0.05  # an efficiency
_NEAR = 0.98  # an efficiency at which the weights hardly differ, whatever the shape of their tail
_RELIABLE = 0.7  # Pareto k (Vehtari, Simpson, Gelman, Yao and Gabry 2024)
_DOF = 6.0  # of the Student t from which the scales are proposed, since their marginal is skewed


def draw(fit: LaplaceFit, rng: np.random.Generator, *, weigh: bool = False) -> tuple[Array, dict[str, float], float]:
    """`x`, the other unknowns, and with `weigh`, which costs a solve, the logarithm of the importance weight."""
    density, gaussian, target = fit.density, fit.gaussian, fit.density.target
    scales, white = np.split(rng.standard_normal(len(density.t) + target.size), [len(density.t)])
    log_weight = float(white @ white) / 2
    if len(scales):
        if weigh:
            scales = scales * np.sqrt(_DOF / rng.chisquare(_DOF))
            log_weight += (_DOF + len(scales)) / 2 * np.log1p(scales @ scales / _DOF)
        density = target.conditional(density.t + fit.scale_root @ scales, density)
        if (found := attempt(fit.linearization.gaussian, density)) is None:
            if weigh:
                return fit.x, target.report(fit.latent, fit.values), -np.inf
            raise BayesinvError(f'The model fails at {density.values}, which were drawn. Use method="mh".')
        gaussian = found
    z = gaussian.from_white(white)
    if not weigh:
        v = density.latent(z)
        return target.x(v), target.report(v, density.values), np.nan
    point = density.evaluate(z)
    log_weight += point.log_density + gaussian.log_volume
    return target.x(point.v), target.report(point.v, density.values), log_weight if log_weight < np.inf else -np.inf


@dataclass(frozen=True, eq=False)
class Weighted:
    """Draws, as rows of `x` and of `values`, with their raw log weights."""

    x: Array
    values: list[dict[str, float]]
    logs: Array

    @cached_property
    def efficiency(self) -> float:
        """The fraction of the draws that count: 1 if the approximation is exact."""
        return float(np.nan_to_num(1 / np.sum(softmax(self.logs) ** 2) / len(self.logs)))

    @cached_property
    def _smoothed(self) -> tuple[Array, float]:
        possible = np.isfinite(self.logs)
        if possible.sum() < 30:
            return softmax(self.logs), np.inf
        logs = self.logs[possible] - self.logs.max()
        if np.sort(logs)[-len(logs) // 10] > -1e-4:  # the largest weights are equal, so they have no tail
            return softmax(self.logs), -np.inf
        weights = np.zeros(len(self.logs))
        weights[possible], shape = _pareto_smooth(logs)
        return weights, shape

    @property
    def weights(self) -> Array:
        return self._smoothed[0]

    @property
    def pareto_k(self) -> float:
        return self._smoothed[1]

    @property
    def is_usable(self) -> bool:
        return self.efficiency > _NEAR or (self.efficiency > _HOPELESS and self.pareto_k <= _RELIABLE)

    @property
    def is_needed(self) -> bool:
        """Whether the weights change the answer by more than their own Monte Carlo error would."""
        return self.efficiency < 1 - 1 / len(self.logs)

    @property
    def corrects(self) -> bool:
        return self.is_usable and self.is_needed

    @property
    def tolerance(self) -> float:
        """The error of a mean, in standard deviations: the weights' bound on it, or what is left after their use."""
        if not self.is_usable:
            return np.nan
        variance = 1 / (self.efficiency * len(self.logs)) if self.is_needed else 1 / self.efficiency - 1
        return float(np.sqrt(max(variance, 0.0)))

    def resample(self, count: int, rng: np.random.Generator) -> Array:
        """The indices of `count` equally weighted draws, in random order and with the fewest repeats."""
        ladder = np.cumsum(self.weights)
        return rng.permutation(np.searchsorted(ladder, ladder[-1] * (rng.random() + np.arange(count)) / count))


def _pareto_smooth(logs: Array) -> tuple[Array, float]:
    """ArviZ's smoothed weights, and the shape of their tail."""
    with warnings.catch_warnings(action="ignore"):
        if not uses_datatree():
            import arviz

            smoothed, shape = arviz.psislw(logs)
            return softmax(smoothed), float(shape)
        array_stats = import_module("arviz_stats.base").array_stats

        # Its releases differ in whether they take the weights or their inverses.
        tries = [array_stats.psislw(sign * logs) for sign in (1, -1)]
        smoothed, shape = max(tries, key=lambda found: found[0][logs.argmax()] - found[0][logs.argmin()])
    return softmax(smoothed), float(shape)


def weigh(fit: LaplaceFit, seed: int, wanted: int) -> Weighted:
    """Enough draws to count for `wanted`, within four times that many; or a few, if the weights are hopeless."""
    rng = stream(seed, 1)
    rows: list[tuple[Array, dict[str, float], float]] = []
    wanted = max(wanted, _LEAST)

    def extended(count: float) -> Weighted:
        rows.extend(draw(fit, rng, weigh=True) for _ in range(len(rows), int(count)))
        x, values, logs = zip(*rows, strict=True)
        return Weighted(np.array(x), list(values), np.array(logs))

    found = extended(_FIRST)
    if found.efficiency < _HOPELESS / 2 or not found.is_needed:
        return found
    if fit.density.target.coordinates.is_matrix_free:  # each draw is an expensive solve
        return extended(_LEAST) if found.is_usable else found
    if (found := extended(_LEAST)).efficiency < _HOPELESS:
        return found
    return extended(wanted / max(found.efficiency, 0.25))


def warnings_of(fit: LaplaceFit, weighted: Weighted) -> list[str]:
    """What the user of the approximation must be told."""
    messages = [several_modes(fit.rival)] if fit.rival else []
    is_far = fit.density.target.coordinates.has_quadratic and fit.found.distance > 500 * SETTLED
    if not weighted.is_usable or is_far:
        messages.append(
            f"The Laplace approximation is poor here: its efficiency is {weighted.efficiency:.2g}, where 1 is exact, "
            f"and Pareto k is {weighted.pareto_k:.2g}, so importance weights cannot correct it. Its error bars may "
            'be wrong. Use sample(problem, method="auto").'
        )
    return messages
