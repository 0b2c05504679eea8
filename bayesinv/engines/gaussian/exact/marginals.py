"""Means, standard deviations and intervals of quantities whose posteriors are mixtures of normals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array, as_probability, frozen
from bayesinv._core.immutable import Immutable
from bayesinv._core.linalg.trapezoid import gauss_rule, spread
from bayesinv.engines.gaussian.exact.scales import Nodes
from bayesinv.errors import warn


@dataclass(frozen=True)
class Part:
    """Some normal components: at each of the `nodes`, a row of `means`, and of `variances` in units of `σ²`."""

    weight: float
    nodes: Nodes
    means: Array
    variances: Array


class Marginals(Immutable):
    """The posterior of each of some quantities that are linear in `x`, with the unknown scales integrated out."""

    _parts: Callable[[], Iterator[Part]]
    _shape: tuple[int, ...]

    def __init__(self, parts: Callable[[], Iterator[Part]], shape: tuple[int, ...]) -> None:
        self._set(_parts=parts, _shape=shape)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        total, mean, square, tail = 0.0, np.zeros(()), np.zeros(()), np.zeros(())
        for part in self._parts():
            weights = part.weight * part.nodes.weights
            within = weights * part.nodes.noise_variance
            own = weights @ part.means / weights.sum()
            shift, fraction = own - mean, weights.sum() / (total + weights.sum())
            square = square + within @ part.variances + weights @ (part.means - own) ** 2 + total * fraction * shift**2
            total, mean = total + weights.sum(), mean + fraction * shift
            tail = tail + (within * (part.nodes.weights < 1e-9)) @ part.variances
        if (tail > 0.01 * square).any():
            warn(
                "The posterior std is infinite, or set by the far tail of a hyperprior, since the data say too little "
                "about the scales. Use .interval(), which is not affected, or give a hyperprior with a lighter tail."
            )
        return frozen(mean.reshape(self._shape)), frozen(np.sqrt(square / total).reshape(self._shape))

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def std(self) -> Array:
        return self._moments[1]

    def interval(self, prob: float = 0.95) -> tuple[Array, Array]:
        """The central interval of each quantity, between quantiles of the mixture itself."""
        tail = (1 - as_probability(prob)) / 2
        means, stds, rows, sigmas, weights = self._components(negligible=1e-7 * tail)
        ends = np.empty((2, means.shape[1]))
        block = max(1, 2**19 // len(rows))
        for start in range(0, means.shape[1], block):
            cells = slice(start, start + block)
            centers, widths = means[rows, cells], stds[rows, cells] * sigmas[:, None]
            # By symmetry the upper end is a lower one, which keeps a small tail accurate.
            ends[:, cells] = _lower(centers, widths, weights, tail), -_lower(-centers, widths, weights, tail)
        return frozen(ends[0].reshape(self._shape)), frozen(ends[1].reshape(self._shape))

    def _components(self, negligible: float) -> tuple[Array, Array, Array, Array, Array]:
        """All rows of means and unit stds; and for each normal component its row, its `σ` and its weight."""
        means, stds, rows, sigmas, weights = [], [], [], [], []
        count = 0
        for part in self._parts():
            keep = part.weight * part.nodes.weights > negligible / 100
            if not keep.any():
                continue
            memory.require(
                16 * (count + keep.sum()) * part.means.shape[1], "The interval's mixture", "Use draws from sample."
            )
            u, u_weights = part.nodes.u[keep], part.nodes.u_weights[keep]
            if u.shape[1] > 1 and (width := spread(u, u_weights)) < 0.3:
                u, u_weights = gauss_rule(u, u_weights, 3 if width < 0.02 else 5 if width < 0.1 else 10)
            means.append(part.means[keep])
            stds.append(np.sqrt(part.variances[keep]))
            rows.append(np.repeat(count + np.arange(len(u)), u.shape[1]))
            sigmas.append(np.exp(u).reshape(-1))
            weights.append((part.weight * part.nodes.weights[keep, None] * u_weights).reshape(-1))
            count += len(u)
        mass = np.concatenate(weights)
        order = np.argsort(mass)
        order = order[np.cumsum(mass[order]) > negligible]
        chosen = np.concatenate(rows)[order], np.concatenate(sigmas)[order], mass[order] / mass[order].sum()
        return np.concatenate(means), np.concatenate(stds), *chosen

    def __repr__(self) -> str:
        if self.mean.size > 6:
            return f"Marginals(shape={self._shape})"
        pairs = (f"{mean:.6g} ± {std:.3g}" for mean, std in zip(self.mean.flat, self.std.flat, strict=True))
        return f"Marginals({', '.join(pairs)})"


def _lower(means: Array, stds: Array, weights: Array, tail: float) -> Array:
    """The `tail` quantile of each column's mixture, by Newton's method on the probit scale, kept within a bracket."""
    target = ndtri(tail)
    singles = means + target * stds
    lo, hi = singles.min(axis=0), singles.max(axis=0)
    found = np.clip(weights @ singles, lo, hi)
    todo = np.flatnonzero(hi > lo)
    while todo.size:
        now = found[todo]
        with np.errstate(all="ignore"):  # a component may have no width; bisection then takes over
            inverse = 1 / stds[:, todo]
            z = np.nan_to_num((now - means[:, todo]) * inverse, copy=False)
            probit = ndtri(np.minimum(weights @ ndtr(z), 1))
            step = (target - probit) * np.exp(-(probit**2) / 2) / (weights @ (np.exp(-(z**2) / 2) * inverse))
        lo[todo], hi[todo] = np.where(probit < target, now, lo[todo]), np.where(probit < target, hi[todo], now)
        newton = (lo[todo] < now + step) & (now + step < hi[todo]) & (np.abs(step) < 0.9 * (hi[todo] - lo[todo]))
        close = np.abs(target - probit) < 1e-5  # the step from here leaves the square of that
        found[todo] = np.where(close, now + np.nan_to_num(step), np.where(newton, now + step, (lo + hi)[todo] / 2))
        todo = todo[~close & ((hi - lo)[todo] > 4 * EPS * np.abs(now) + np.finfo(float).tiny)]
    return np.asarray(found)
