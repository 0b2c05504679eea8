"""The posterior of the noise scale and the prior scale, by quadrature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.trapezoid import DROP, NoRangeError, Rule, gauss_rule, integrate, spread
from bayesinv._core.scales import Hyperprior, from_interval, into_interval
from bayesinv.engines.gaussian.exact.evidence import Evidence
from bayesinv.errors import ImproperPosteriorError

Tie = tuple[Hyperprior, float | Array]
"""A hyperprior on the scale `exp(u + offset)`, and the offset."""


@dataclass(frozen=True)
class Nodes:
    """Values of `v` with their `weights`, and for each a row of values of `u` with weights that sum to one."""

    v: Array
    weights: Array
    u: Array
    u_weights: Array

    @property
    def noise_variance(self) -> Array:
        """The mean of `σ²` at each `v`."""
        return np.asarray((self.u_weights * np.exp(2 * self.u)).sum(axis=1))


class ScalePosterior:
    """The posterior of `u = ln σ` and `v = ln(τ/σ)`.

    The spectrum enters only through `v`, so that is the outer integral, and `u` a cheap inner one.
    `noise` is `σ` if it is known, and else its hyperpriors: one, or one for each of several joined data sets.
    """

    def __init__(self, evidence: Evidence, noise: float | Sequence[Tie], prior: float | Hyperprior) -> None:
        self.evidence, self.prior = evidence, prior
        self.ties = [] if isinstance(noise, float) else list(noise)
        self.noise_bounds = (math.log(noise),) * 2 if isinstance(noise, float) else _bounds(self.ties)
        self.prior_bounds = (math.log(prior),) * 2 if isinstance(prior, float) else prior.log_support
        self.bounds = self.prior_bounds[0] - self.noise_bounds[1], self.prior_bounds[1] - self.noise_bounds[0]
        self.typical_u = math.log(noise) if isinstance(noise, float) else math.log(noise[0][0].median) - noise[0][1]
        self.typical_v = math.log(prior if isinstance(prior, float) else prior.median) - self.typical_u
        self.both_unknown = bool(self.ties) and isinstance(prior, Hyperprior)
        self._corners = self._find_corners() if self.both_unknown else []
        self.rule: Rule | None = None
        if self.ties or isinstance(prior, Hyperprior):
            try:
                self.rule = integrate(self._log_marginal, *self._first_range())
                self._check_underflow(self.rule)
            except NoRangeError:
                raise ImproperPosteriorError(
                    "The posterior of the scales cannot be normalized: it does not fall off as a scale goes to zero "
                    "or infinity. Either the model fits the data exactly, with no noise, or a hyperprior is too vague "
                    "for so few data. State the noise level or the prior's std, or give a narrower hyperprior."
                ) from None

    def _first_range(self) -> tuple[Array, Array, int]:
        """Where the search starts, and on how many nodes.

        A hyperprior in other units than the data's has a peak of its own where the evidence is flat. The search would
        stop there, unless it also covers the scales at which the data speak.
        """
        lo, hi = -20.0, 20.0
        if np.isinf(self.bounds).all():
            lo, hi = float(self.typical_v) + lo, float(self.typical_v) + hi
            if (onset := self.evidence.onset) is not None:
                lo, hi = min(lo, onset), max(hi, onset + 10)
        return np.array([lo]), np.array([hi]), 2 * min(round(hi - lo), 80) + 1

    def _find_corners(self) -> list[float]:
        """Where bounds on both scales put corners in the density of `v`, as the centres that `_v` needs."""
        centres: list[float] = []
        for prior, noise in zip(self.prior_bounds, self.noise_bounds, strict=True):
            if math.isfinite(prior) and math.isfinite(noise):
                place = float(from_interval(np.array(prior - noise), *self.bounds))
                centres.append(_unflatten(place, centres[0]) if centres else place)
        return centres

    def _v(self, free: Array) -> tuple[Array, Array]:
        """From the rule's coordinate to `v`, with the log slope. The map pauses at corners, which smooths them."""
        log_slope = np.zeros(())
        for centre in reversed(self._corners):
            bend = np.tanh(free - centre)
            with np.errstate(divide="ignore"):
                free, log_slope = free - bend, log_slope + np.log(bend**2)
        v, outer = into_interval(free, *self.bounds)
        return v, log_slope + outer

    def _check_underflow(self, rule: Rule) -> None:
        """Data that are fitted exactly may draw the noise scale down until only underflow stops it."""
        v = self._v(rule.nodes[0, [np.argmax(rule.weights[0])]])[0]
        if self.ties and (misfit := self.evidence.terms(v)[1])[0] < 1e-300:
            u = self._only_u(v)
            if self.both_unknown:
                inner = self._noise_rule(v, misfit)
                u = into_interval(inner.nodes[0, np.argmax(inner.weights[0])], *self._noise_bounds(v))[0]
            if u.min() < -600:
                raise NoRangeError

    @property
    def log_evidence(self) -> float:
        if self.rule is None:
            return float(self.evidence(np.array(self.typical_u), np.array(self.typical_v)))
        return float(self.rule.log_integral[0])

    @property
    def tolerance(self) -> float:
        """An estimate of the quadrature's relative error."""
        return 0.0 if self.rule is None else max(float(self.rule.disagreement[0]) ** 2, math.exp(-DROP))

    def log_density(self, u: Array, v: Array) -> Array:
        """The log of likelihood times hyperpriors, as a density in the logarithms of the unknown scales."""
        return np.asarray(self.evidence(u, v) + sum(p.log_logpdf(u + offset) for p, offset in self._ties(v)))

    def _ties(self, v: Array) -> list[Tie]:
        return [*self.ties, (self.prior, v)] if isinstance(self.prior, Hyperprior) else self.ties

    def _only_u(self, v: Array) -> Array:
        """`u`, where a known scale fixes it."""
        return np.asarray(self.prior_bounds[0] - v if self.ties else np.full(v.shape, self.typical_u))

    def _log_marginal(self, free: Array, rows: Array) -> Array:
        v, log_slope = self._v(free[0])
        usable = np.abs(v - self.typical_v) < 1000  # an exponential map soon leaves every scale that can be stored
        v, found = v[usable], np.full(len(usable), -np.inf)
        if self.both_unknown:
            base, misfit = self.evidence.terms(v)
            found[usable] = base + self._noise_rule(v, misfit, base).log_integral
        else:
            found[usable] = self.log_density(self._only_u(v), v)
        return np.asarray(found + log_slope)[None]

    def _noise_bounds(self, v: Array) -> tuple[Array, Array]:
        (lo, hi), (least, most) = self.noise_bounds, self.prior_bounds
        return np.maximum(lo, least - v), np.minimum(hi, most - v)

    def _noise_rule(self, v: Array, misfit: Array, importance: Array | None = None) -> Rule:
        """For each `v`, a rule in the free coordinate of `u`."""
        lo, hi = self._noise_bounds(v[:, None])

        def log_density(free: Array, rows: Array) -> Array:
            u, log_slope = into_interval(free, lo[rows], hi[rows])
            with np.errstate(invalid="ignore", over="ignore"):
                priors = sum(p.log_logpdf(u + offset) for p, offset in self._ties(v[rows, None]))
                total = self.evidence.noise_term(u, misfit[rows, None]) + priors + log_slope
            return np.asarray(np.fmax(total, -np.inf))

        if np.isfinite(lo).any() or np.isfinite(hi).any():
            return integrate(log_density, np.full(len(v), -20.0), np.full(len(v), 20.0), importance=importance)
        # Start from the likelihood's own range, which is that of a scaled inverse chi-squared.
        dof = max(self.evidence.dof, 1)
        peak = np.where(misfit > 0, 0.5 * np.log(np.where(misfit > 0, misfit, 1) / dof), self.typical_u)
        reach = 1.15 * math.sqrt(DROP / dof)
        return integrate(log_density, peak - min(reach, 2.5), peak + reach + DROP / dof / 2, importance=importance)

    @cached_property
    def nodes(self) -> Nodes:
        """A short rule for averaging smooth functions of the scales."""
        v, weights = np.array([self.typical_v]), np.ones(1)
        if self.rule is not None:
            keep = self.rule.weights[0] > math.exp(-DROP) * self.rule.weights.max()
            v, weights = self._v(self.rule.nodes[0, keep])[0], self.rule.weights[0, keep]
            # Filter factors are analytic within π/2 of the real line, so these counts err by less than 1e-10.
            if (width := spread(v, weights)) < 0.15:
                (v,), (weights,) = gauss_rule(v[None], weights[None], 4 if width < 0.03 else 8)
        return self._nodes_at(v, weights)

    @cached_property
    def few_nodes(self) -> Nodes:
        """Fewer, where the posterior of `v` is narrow enough for ten to get a mean and std right to about 1e-6."""
        v, weights = self.nodes.v, self.nodes.weights
        if len(v) <= 10 or spread(v, weights) > 0.4:
            return self.nodes
        (v,), (weights,) = gauss_rule(v[None], weights[None], 10)
        return self._nodes_at(v, weights)

    def _nodes_at(self, v: Array, weights: Array) -> Nodes:
        if not self.both_unknown:
            return Nodes(v, weights, self._only_u(v)[:, None], np.ones((len(v), 1)))
        rule = self._noise_rule(v, self.evidence.terms(v)[1])
        u = into_interval(rule.nodes, *self._noise_bounds(v[:, None]))[0]
        return Nodes(v, weights, np.where(rule.weights > 0, u, self.typical_u), rule.weights)

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """Draws of `u` and `v`, one for each row of two uniform numbers."""
        count = len(uniform)
        if self.rule is None:
            return np.full(count, self.typical_u), np.full(count, self.typical_v)
        free = self.rule.quantiles(np.zeros(count, dtype=int), uniform[:, 0])
        v = self._v(free)[0]
        if not self.both_unknown:
            return self._only_u(v), v
        # The quantiles of u are found on a grid of v four times as fine as the rule's, and interpolated.
        start, step = self.rule.nodes[0, 0], (self.rule.nodes[0, 1] - self.rule.nodes[0, 0]) / 4
        below, fraction = np.divmod((free - start) / step, 1)
        used, rows = np.unique(np.r_[below, below + 1], return_inverse=True)
        near = self._v(start + step * used)[0]
        ends = self._noise_rule(near, self.evidence.terms(near)[1]).quantiles(rows, np.tile(uniform[:, 1], 2))
        return into_interval((1 - fraction) * ends[:count] + fraction * ends[count:], *self._noise_bounds(v))[0], v

    @cached_property
    def peak(self) -> tuple[float, float, float]:
        """`u` and `v` where `log_density` is greatest, and its value there."""
        from scipy.optimize import minimize

        if self.rule is None:
            return float(self.typical_u), float(self.typical_v), self.log_evidence
        nodes = self.nodes
        heights = self.log_density(nodes.u, nodes.v[:, None])
        row, column = np.unravel_index(np.argmax(heights), heights.shape)
        start = np.array([nodes.u[row, column], nodes.u[row, column] + nodes.v[row]])
        # The search is in ln σ and ln τ, whose bounds are a box, in steps of about one posterior std.
        moving = np.flatnonzero([bool(self.ties), isinstance(self.prior, Hyperprior)])
        bounds = np.array([self.noise_bounds, self.prior_bounds])
        stds = [(2 * self.evidence.dof + 2) ** -0.5, min(spread(nodes.v, nodes.weights), 1)]
        steps = np.eye(2)[moving] * np.minimum(stds, np.ptp(bounds, axis=1))
        probes = 1e-4 * np.vstack([np.zeros(len(moving)), np.eye(len(moving)), -np.eye(len(moving))])

        def objective(z: Array) -> tuple[float, Array]:
            u, log_prior_std = (start + (z + probes) @ steps).T
            found = heights[row, column] - self.log_density(u, log_prior_std - u)
            return found[0], (found[1 : len(z) + 1] - found[len(z) + 1 :]) / 2e-4

        box = (bounds - start[:, None])[moving] / steps.sum(axis=1)[:, None]
        box += np.array([2e-4, -2e-4])
        options = {"ftol": 1e-15, "gtol": 1e-8}
        best = minimize(objective, np.zeros(len(moving)), jac=True, bounds=box, options=options)
        u, log_prior_std = start + best.x @ steps
        return float(u), float(log_prior_std - u), float(heights[row, column] - best.fun)


def _bounds(ties: Sequence[Tie]) -> tuple[float, float]:
    ends = np.array([np.subtract(hyperprior.log_support, offset) for hyperprior, offset in ties])
    return float(ends[:, 0].max()), float(ends[:, 1].min())


def _unflatten(place: float, centre: float) -> float:
    """The `z` for which `z - tanh(z - centre)` is `place`."""
    from scipy.optimize import brentq

    return float(brentq(lambda z: z - math.tanh(z - centre) - place, place - 2, place + 2))
