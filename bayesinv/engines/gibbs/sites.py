"""A Gaussian that resembles a truncated one, by expectation propagation.

Where the data press `x` against its bounds, the posterior is a sliver of the uncut Gaussian, and a trajectory in that
Gaussian's own coordinates would cross it many thousands of times. The Gaussian found here is as narrow as the sliver.
It only gives the samplers their coordinates and their start, so its errors cost time and never accuracy.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg import convex
from bayesinv.engines.gibbs.inputs import Scales, walls
from bayesinv.errors import InputError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_ROUNDS = 150
_DAMPING = 0.5


@dataclass(frozen=True, eq=False)
class Sites:
    """Each cell's bounds replaced by a Gaussian factor of this `precision`.

    At the log scales `logs`, the result is `z = center + root @ u` with `u` about standard normal. The `center` lies
    strictly inside the bounds.
    """

    precision: Array
    logs: Array
    center: Array
    root: Array


def fit(terms: list[Array], scales: Scales, basis: Array, lower: Array, upper: Array) -> Sites:
    """For the density `Π exp(-‖J z - r‖² / 2σ²) / σ^count` on `lower ≤ basis @ z ≤ upper`. Each term is `[J r]`."""
    (n, k), logs = basis.shape, scales.start.copy()
    held = ~basis.any(axis=1)
    if ((lower > 0) | (upper < 0))[held].any():
        raise _empty()
    live = ~held & (np.isfinite(lower) | np.isfinite(upper))
    rows, low, high = basis[live], lower[live], upper[live]
    precision, pull = np.zeros((2, len(rows)))
    before, least = np.zeros(len(rows)), None
    for _ in range(_ROUNDS):
        weights = np.sqrt(precision)
        sites = np.column_stack([rows * weights[:, None], pull / np.where(weights > 0, weights, 1)])
        stack = np.vstack([*(term * np.exp(-log) for term, log in zip(terms, logs, strict=True)), sites[weights > 0]])
        triangle = linalg.qr(stack, mode="r", overwrite_a=True, check_finite=False)[0][:k]
        root = linalg.lapack.dtrtri(triangle[:, :k])[0]
        center, used = root @ triangle[:, k], (precision, logs.copy())
        mean, variance = rows @ center, ((rows @ root) ** 2).sum(axis=1)
        least = EPS**3 * variance if least is None else least
        if (variance < least).any():  # bounds that leave no room squeeze it without end
            break

        # Take each site out, put the true bounds in, and match the two moments.
        outer = variance / np.maximum(1 - precision * variance, 1e-12)
        middle, std = mean + outer * (precision * mean - pull), np.sqrt(outer)
        shift, shrink = _moments((low - middle) / std, (high - middle) / std)
        wanted = np.maximum(1 / shrink - 1, 0) / outer
        wanted_pull = wanted * (middle + std * shift) + shift / std
        precision, pull = precision + _DAMPING * (wanted - precision), pull + _DAMPING * (wanted_pull - pull)
        for i in scales.unknown:  # MacKay's update, which discounts the directions that the term itself sets
            count = scales.counts[i] - ((terms[i][:, :k] @ root * np.exp(-logs[i])) ** 2).sum()
            square = ((terms[i][:, :k] @ center - terms[i][:, k]) ** 2).sum()
            logs[i] += _DAMPING * np.clip(scales.peak(i, max(count, 0.0), square) - logs[i], -4, 4)
        settled = np.abs(np.r_[logs - used[1], before / variance - 1]).max(initial=0) < 0.02
        if settled and ((low < mean) & (mean < high)).all():
            break
        before = variance
    if not ((low < mean) & (mean < high)).all():
        center = center + root @ _inside(rows @ root, low - mean, high - mean)
    whole = np.zeros(n)
    whole[live] = used[0]
    return Sites(whole, used[1], center, root)


def _moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance of a standard normal cut to `(a, b)`. The formulas would cancel far out in a tail."""
    peak = np.clip(0, a, b)
    reach = 36 / (np.sqrt(peak**2 + 36) + np.abs(peak))  # where the density has fallen by e¹⁸
    first, last = np.maximum(a - peak, -reach), np.minimum(b - peak, reach)
    t = first[:, None] + np.outer(last - first, (_NODES + 1) / 2)
    weights = _WEIGHTS * np.exp(-t * (peak[:, None] + t / 2))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * t).sum(axis=1)
    return peak + mean, np.maximum((weights * (t - mean[:, None]) ** 2).sum(axis=1), EPS**2)


def _inside(directions: Array, lower: Array, upper: Array) -> Array:
    """A short `u` that lies strictly inside the bounds."""
    normals, distances = walls(directions, lower, upper)
    k = normals.shape[1]
    for margin in 10.0 ** -np.arange(1, 8, 2):
        with np.errstate(all="ignore"):  # where there is no such point, the search overflows
            u = convex.minimize(np.eye(k), np.zeros(k), inequalities=(normals, margin - distances)).x
        if (normals @ u + distances > 0).all():
            return u
    raise _empty()


def _empty() -> InputError:
    return InputError(
        "No x that the prior allows lies inside the bounds: its covariance is singular, and its range misses them. "
        "Widen the bounds, move the mean, or use a shorter length."
    )
