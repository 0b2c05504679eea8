"""The posterior of the two scales for many data sets at once.

All share one lattice of `v`, so their misfits are one matrix product, and each uses its own stretch of it. The
integral over `u` is a short Gauss rule. Every data set gets an estimate of its error, by which the caller can hand
the awkward ones to the general quadrature of `scales.py`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.trapezoid import gauss_rule, log_sum
from bayesinv._core.scales import Hyperprior
from bayesinv.engines.gaussian.exact.evidence import Evidence
from bayesinv.engines.gaussian.exact.scales import Nodes

TOLERANCE = 1e-6

_DROP = 22.0
_SCAN = 16  # how far the first pass reaches to each side, in steps of one
_FINEST = 12  # halvings of the step


@dataclass(frozen=True)
class Shifted:
    """For each data set, a scale that is `exp(shift)` times one from `hyperprior`."""

    hyperprior: Hyperprior
    shifts: Array

    def __getitem__(self, rows: Array) -> "Shifted":
        return Shifted(self.hyperprior, self.shifts[rows])

    def log_density(self, logs: Array) -> Array:
        """Of the logarithm. The data sets lie along the second axis from the end."""
        return self.hyperprior.log_logpdf(logs - self.shifts[:, None])


@dataclass(frozen=True)
class Window:
    """For some data sets: their `places` in the lattice `v`, and at each the weight and the means of `u` and `σ²`."""

    rows: Array
    v: Array
    places: Array
    weights: Array
    u: Array
    noise_variance: Array

    def spread(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Values at the places, as rows along the whole lattice."""
        full = np.zeros((len(values), len(self.v)))
        full.reshape(-1)[self.places[rows] + len(self.v) * np.arange(len(values))[:, None]] = values
        return full

    def take(self, keep: Array) -> "Window":
        if keep.all():
            return self
        return Window(
            self.rows[keep], self.v, *(a[keep] for a in (self.places, self.weights, self.u, self.noise_variance))
        )


class StackedScales:
    """`log_evidence` and its relative `error` for each data set, which is finite for those in `windows`."""

    def __init__(self, evidence: Evidence, noise: float | Shifted, prior: float | Shifted, count: int) -> None:
        self.evidence, self.noise, self.prior = evidence, noise, prior
        self.log_evidence, self.error = np.full(count, -np.inf), np.full(count, np.inf)
        self._order = next(
            order for dof, order in ((300, 3), (80, 4), (25, 5), (10, 7), (0, 12)) if evidence.dof >= dof
        )
        typical = np.zeros(count) + typical_log(prior) - typical_log(noise)
        with np.errstate(all="ignore"):
            if isinstance(noise, float) and isinstance(prior, float):
                self.windows = [self._window(np.arange(count), typical[:1], np.zeros((count, 1), int), self._order)[0]]
                self.error[:] = 0
            else:
                self.windows = list(self._integrate(typical))

    def _integrate(self, typical: Array) -> Iterator[Window]:
        if not self.evidence.dof:
            return
        # Each pass finds where the density matters, and the next covers that stretch with a finer step.
        levels, lo = np.where(np.isfinite(typical), 0, -1), np.rint(np.nan_to_num(typical)).astype(int) - _SCAN
        hi = lo + 2 * _SCAN
        if (onset := self.evidence.onset) is not None:  # a scan that far from the data could stop at a false peak
            levels[(onset < lo - _SCAN / 2) | (onset > hi - _SCAN / 2)] = -1
        for level in (0, 0, *range(_FINEST + 1)):
            if not (rows := np.flatnonzero(levels == level)).size:
                continue
            nodes = lo[rows, None] + np.arange((hi - lo)[rows].max() + 1)
            used, places = _distinct(nodes)
            window, logs = self._window(rows, used / 2**level, places, self._order if level else 1)
            self.log_evidence[rows] -= level * math.log(2)
            matters = ~(logs < logs.max(axis=1, keepdims=True) - _DROP)
            inside = ~matters[:, 0] & ~matters[:, -1] & np.isfinite(self.log_evidence[rows])
            error = (window.weights @ (-1.0) ** np.arange(nodes.shape[1])) ** 2
            done = inside & (error < TOLERANCE) & (level > 0) & is_resolved(np.arange(nodes.shape[1]), window.weights)
            if done.any():
                found = window.take(done)
                errors = np.maximum(error[done], self._inner_error(found))
                self.error[found.rows] = np.where(errors <= 10 * TOLERANCE, errors, np.inf)
                yield found.take(np.isfinite(self.error[found.rows]))
            # A normal density needs a step of 0.7 standard deviations, and matters for 13 of them.
            jump = np.clip(np.ceil(np.log2(17 / matters.sum(axis=1))), 1, 3).astype(int)
            first, last = matters.argmax(axis=1) - 1, nodes.shape[1] - matters[:, ::-1].argmax(axis=1)
            lo[rows], hi[rows] = (nodes[:, 0] + first) * 2**jump, (nodes[:, 0] + last) * 2**jump
            levels[rows] = np.where(inside & ~done & (hi[rows] - lo[rows] < 512), level + jump, -1)
            if not level:
                wider = rows[~inside]
                levels[wider], lo[wider], hi[wider] = 0, nodes[~inside, 0] - _SCAN, nodes[~inside, -1] + _SCAN

    def _window(self, rows: Array, v: Array, places: Array, order: int) -> tuple[Window, Array]:
        base, misfit = self.evidence.table(v, rows)
        u, logs = self.noise_rule(rows, v[places], np.take_along_axis(misfit, places, axis=1), order)
        top = np.maximum(logs.max(axis=0), -np.finfo(float).max)
        u_weights = np.exp(logs - top)
        total = u_weights.sum(axis=0)
        u_weights /= np.where(total, total, 1)
        logs = base[places] + top + np.log(total)
        self.log_evidence[rows] = log_sum(logs)
        weights = np.exp(logs - self.log_evidence[rows, None])
        return Window(rows, v, places, weights, (u_weights * u).sum(0), (u_weights * np.exp(2 * u)).sum(0)), logs

    def noise_rule(self, rows: Array, v: Array, misfit: Array, order: int) -> tuple[Array, Array]:
        """Along a new first axis: values of `u`, and the log of their weight times all that depends on `u`."""
        evidence, noise, prior = self.evidence, self.noise, self.prior
        if isinstance(noise, float):
            u = np.full((1, *v.shape), math.log(noise))
        elif isinstance(prior, float):
            u = math.log(prior) - v[None]
        else:
            # The rule is that of the likelihood, an inverse chi-squared, moved by the slope of the hyperpriors.
            dof, peak = evidence.dof, 0.5 * np.log(misfit / evidence.dof)
            slope = (self._hyperpriors(rows, peak + 1e-4, v) - self._hyperpriors(rows, peak, v)) / (1e-4 * dof)
            stretch = np.where(np.isfinite(slope), np.maximum(1 + slope, 0.5), 1)
            nodes, log_weights = (a[:, None, None] for a in _chi_rule(dof, order))
            u = peak + 0.5 * np.log(stretch) + nodes
            likelihood = -dof * u - 0.5 * dof * np.exp(-2 * nodes) / stretch
            return u, np.fmax(log_weights + likelihood + self._hyperpriors(rows, u, v), -np.inf)
        return u, np.fmax(evidence.noise_term(u, misfit) + self._hyperpriors(rows, u, v), -np.inf)

    def _hyperpriors(self, rows: Array, u: Array, v: Array) -> Array:
        pairs = (self.noise, u), (self.prior, u + v)
        return np.asarray(sum(scale[rows].log_density(logs) for scale, logs in pairs if isinstance(scale, Shifted)))

    def _inner_error(self, window: Window) -> Array:
        """How far the rule in `u` is from a longer one, at the likeliest `v`; infinite if a bound cuts in."""
        rows, v = window.rows, window.v[window.places]
        reach, error = 7 * (2 * self.evidence.dof) ** -0.5, np.zeros(len(rows))
        for scale, logs in ((self.noise, window.u), (self.prior, window.u + v)):
            if isinstance(scale, Shifted) and np.isfinite(ends := scale.hyperprior.log_support).any():
                near = (logs < ends[0] + reach) | (logs > ends[1] - reach)
                error[(window.weights * near).sum(axis=1) > TOLERANCE**2] = np.inf
        if isinstance(self.noise, Shifted) and isinstance(self.prior, Shifted):
            v = np.take_along_axis(v, window.weights.argmax(axis=1)[:, None], axis=1)
            misfit = self.evidence.own_misfits(v, rows)
            rules = (self.noise_rule(rows, v, misfit, order) for order in (self._order, 2 * self._order))
            short, long = (log_sum(np.array([logs, logs + 2 * u])[..., 0].swapaxes(1, 2)) for u, logs in rules)
            error += np.nan_to_num(np.abs(short - long).max(axis=0), nan=np.inf)
        return error

    def nodes(self, window: Window) -> Iterator[tuple[int, Nodes]]:
        """Each of its data sets, with a rule for its quantiles: a Gauss rule where `v` is well known."""
        v = window.v[window.places]
        narrow = (window.weights * (v - (window.weights * v).sum(axis=1, keepdims=True)) ** 2).sum(axis=1) < 0.3**2
        for part, short in ((window.take(narrow), v.shape[1] > 8), (window.take(~narrow), False)):
            if not part.rows.size:
                continue
            v, weights = part.v[part.places], part.weights
            if short:
                v, weights = gauss_rule(v, weights, 8)
            with np.errstate(all="ignore"):
                u, logs = self.noise_rule(part.rows, v, self.evidence.own_misfits(v, part.rows), self._order)
            u, logs = np.moveaxis(u, 0, -1), np.moveaxis(np.maximum(logs, -1e300), 0, -1)
            u_weights = np.exp(logs - log_sum(logs)[..., None])
            yield from zip(part.rows.tolist(), map(Nodes, v, weights, u, u_weights), strict=True)


def is_resolved(places: Array, weights: Array) -> Array:
    """Whether each row of weights is wider than the step, which is the unit of `places`.

    A narrow peak halfway between two nodes gives them equal weights, and so passes the test of alternate nodes.
    """
    return np.asarray((weights * places**2).sum(axis=1) - (weights * places).sum(axis=1) ** 2 > 0.9**2)


def typical_log(scale: float | Shifted) -> Array | float:
    """The log of a known scale, or of each data set's median."""
    return math.log(scale) if isinstance(scale, float) else math.log(scale.hyperprior.median) + scale.shifts


def _distinct(nodes: Array) -> tuple[Array, Array]:
    """The whole numbers that occur, and each one's place among them."""
    occurs = np.bincount((nodes - nodes.min()).reshape(-1)) > 0
    return nodes.min() + np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[nodes - nodes.min()]


@lru_cache(maxsize=16)
def _chi_rule(dof: int, order: int) -> tuple[Array, Array]:
    """Nodes and log weights for integrals over `w` of a smooth function times `exp(-dof (w + exp(-2w) / 2))`.

    The weights are divided by that factor, so they apply to the whole integrand.
    """
    w = np.linspace(-min(8 * dof**-0.5, 3), 8 * dof**-0.5 + 100 / dof, 4001)
    density = np.exp(-dof * (w + np.expm1(-2 * w) / 2))
    (nodes,), (weights,) = gauss_rule(w[None], density[None] / density.sum(), order)
    return nodes, np.log(weights * density.sum() * (w[1] - w[0])) + dof * (nodes + np.expm1(-2 * nodes) / 2)
