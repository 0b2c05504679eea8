"""The closed form for a stack of data sets, on one set of factorizations."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array, row_rms
from bayesinv._core.linalg.lattice import DROP
from bayesinv._core.linalg.trapezoid import log_sum
from bayesinv._core.scales import Hyperprior
from bayesinv._defaults import gain, signal_level
from bayesinv.engines.gaussian.exact.coordinates import Coordinate
from bayesinv.engines.gaussian.exact.evidence import Evidence
from bayesinv.engines.gaussian.exact.marginals import Marginals, Part
from bayesinv.engines.gaussian.exact.mixture import CACHE_BYTES, Mixture
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.exact.scales import Nodes
from bayesinv.engines.gaussian.exact.stacked_scales import (
    TOLERANCE,
    Shifted,
    StackedScales,
    Window,
    is_resolved,
    typical_log,
)
from bayesinv.engines.gaussian.exact.views import in_cells
from bayesinv.engines.gaussian.factor.choose import Factorizer, factorizer
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import BayesinvError
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem

_LONG = 8192  # with more modes than this, a data set's own transforms outweigh its own quadrature
_FINEST = 2.0**-7


class Shared:
    """A problem, and the spectra that have been found for it. They do not depend on the data."""

    def __init__(self, problem: Problem) -> None:
        prior = problem.prior.gaussian
        assert prior is not None
        self.problem, self.prior = problem, prior
        self.is_fixed = isinstance(problem.forward, Operator) and set(problem.noise.scales) == {"noise_std"}
        self.is_fixed &= set(prior.length_names) <= {"prior_length"}
        self._spectra: dict[float | None, Spectrum] = {}

    @cached_property
    def _factorizer(self) -> Factorizer:
        return factorizer(self.problem.operator(), self.problem.weighting(), self.prior)

    def spectrum(self, length: float | None) -> Spectrum:
        found = self._spectra.get(length) or self._factorizer(length)
        if not self._spectra or len(self._spectra) * found.nbytes < CACHE_BYTES:
            self._spectra[length] = found
        return found

    def own_problem(self, data: Array, index: int) -> Problem:
        """The problem of one data set, whose default hyperpriors follow it."""
        problem = self.problem._with(data=data, truth=None)
        try:
            _ = problem.unknowns
        except BayesinvError as error:
            raise type(error)(f"Data set {index}: {error}") from None
        return problem

    def posterior(self, data: Array, index: int) -> Posterior:
        problem = self.own_problem(data, index)
        try:
            return Posterior(problem, False, _SharedMixture(problem, self) if self.is_fixed else None)
        except BayesinvError as error:
            raise type(error)(f"Data set {index}: {error}") from None


class _SharedMixture(Mixture):
    def __init__(self, problem: Problem, shared: Shared) -> None:
        self._spectrum = shared.spectrum
        super().__init__(problem, progress=False)

    def _factorizer(self, values: dict[str, float]) -> tuple[Operator, Whitener, Factorizer]:
        return self.problem.operator(), self.problem.weighting(), self._spectrum


class _Component:
    """The data sets `rows` at one length."""

    def __init__(self, stack: "Stack", length: float | None, rows: Array) -> None:
        self.length, self.rows = length, rows
        spectrum = stack.shared.spectrum(length)
        self.beta, rest = spectrum.project(stack.residual[rows])
        noise, prior = (scale[rows] if isinstance(scale, Shifted) else scale for scale in stack.scales)
        self.scales = StackedScales(Evidence(spectrum, self.beta, rest), noise, prior, len(rows))
        self.weights = np.ones(len(rows))

    def windows(self) -> Iterator[tuple[Window, Array, Array]]:
        """Each window that matters, with the places of its data sets in the stack, and their weights."""
        for window in self.scales.windows:
            if (window := window.take(self.weights[window.rows] > 1e-10)).rows.size:
                yield window, self.rows[window.rows], self.weights[window.rows]


class Stack:
    """The posteriors of those data sets that the shared quadrature suits. The others have no finite `error`."""

    def __init__(self, shared: Shared, data: Array, first: int) -> None:
        problem, count = shared.problem, len(data)
        self.shared, self.components = shared, list[_Component]()
        self.unknowns: dict[str, Hyperprior] = {}
        self.log_evidence, self.error = np.zeros(count), np.full(count, np.inf)
        if not shared.is_fixed or min(problem.forward.shape) > _LONG:
            return
        center = problem.prior.center
        self.residual = data - problem.predict(center) if center.any() else data
        self.unknowns, self.scales = self._hyperpriors(data, first)
        if "prior_length" in self.unknowns:
            self._integrate(Coordinate("prior_length", self.unknowns["prior_length"]))
        else:
            self.components = [only := _Component(self, None, np.arange(count))]
            self.log_evidence, self.error = only.scales.log_evidence, only.scales.error
        self.error[~(self.error <= 100 * TOLERANCE)] = np.inf
        for component in self.components:
            component.weights[np.isinf(self.error[component.rows])] = 0

    def _hyperpriors(self, data: Array, first: int) -> tuple[dict[str, Hyperprior], list[float | Shifted]]:
        """A default hyperprior is in proportion to a size, so each data set's is that of any other, shifted."""
        problem = self.shared.problem
        given, sizes = {**problem.noise.scales, **problem.prior.scales}, np.ones((2, len(data)))
        if given["noise_std"] is None:
            sizes[0] = row_rms(problem.noise.weighting(problem.data).apply(self.residual))[:, 0]
        with np.errstate(all="ignore"):
            if given["prior_std"] is None:
                misfit = problem.weighting().apply(self.residual)
                sizes[1] = signal_level(problem, row_rms(misfit)[:, 0]) / gain(problem, misfit)
            usable = np.isfinite(logs := np.log(sizes)).all(axis=0)
            model = int(np.argmax(usable))
            shifts = np.where(usable, logs - logs[:, [model]], np.nan)
        unknowns = dict(self.shared.own_problem(data[model], first + model).unknowns)
        return unknowns, [
            Shifted(unknowns[name], shift) if name in unknowns else problem.known[name]
            for name, shift in zip(("noise_std", "prior_std"), shifts, strict=True)
        ]

    def _integrate(self, coordinate: Coordinate) -> None:
        """The trapezoid rule over the length. Each data set spreads and refines it as `lattice.on_lattice` would."""
        count = len(self.residual)
        steps, found, parts = np.ones(count), dict[float, Array](), list[tuple[float, _Component]]()
        wanted = {float(place): np.ones(count, dtype=bool) for place in range(-3, 4)}
        while wanted:
            for place, needed in wanted.items():
                logs, rows = found.setdefault(place, np.full(count, np.nan)), np.flatnonzero(needed)
                logs[rows] = coordinate.log_density(place)
                if logs[rows[0]] > -np.inf:
                    parts.append((place, component := _Component(self, float(coordinate.value(place)), rows)))
                    logs[rows] += np.fmax(component.scales.log_evidence, -np.inf)
            places = np.array(sorted(found))
            table = np.fmax(np.column_stack([found[place] for place in places]), -np.inf)
            total = log_sum(table)
            weights = np.exp(table - np.where(np.isfinite(total), total, 0)[:, None])
            matters = (table > table.max(axis=1, keepdims=True) - DROP) & (np.abs(places) < 40)
            if not (wanted := _neighbours(found, places, matters, steps)):
                disagreement = np.abs((weights * np.cos(np.pi * places / steps[:, None])).sum(axis=1))
                narrow = np.isfinite(total) & ~is_resolved(places / steps[:, None], weights)
                steps[((disagreement > 0.005) | narrow | (steps > 0.5)) & (steps > _FINEST)] /= 2
                wanted = _neighbours(found, places, matters, steps)
        self.log_evidence = total + np.log(steps)
        self.error = np.where(np.isfinite(total) & ~narrow, np.maximum(disagreement**2, np.exp(-DROP)), np.inf)
        for place, component in parts:
            component.weights = weights[component.rows, np.searchsorted(places, place)]
            # A length at which the quadrature failed may be left out only if it is nowhere near mattering.
            errors = np.minimum(component.scales.error, 1e4)
            self.error[component.rows] += component.weights * errors
            self.error[component.rows[np.isinf(component.scales.log_evidence)]] = np.inf
            self.components.append(component)

    def moments(self) -> tuple[Array, Array, dict[str, Array], Array]:
        """The mean and variance of `x`, the mean logarithm of each scale, and what the factorization left out."""
        count, prior = len(self.error), self.shared.prior
        mean, square = np.zeros((2, count, prior.grid.size))
        total, truncation, *logs = np.zeros((5, count))
        for component in self.components:
            for window, rows, weights in component.windows():
                spectrum = self.shared.spectrum(component.length)
                own, variance = _moments(spectrum, component.beta[window.rows], window, weights)
                if len(self.components) > 1:
                    fraction = (weights / (total[rows] + weights))[:, None]
                    own -= (before := mean[rows])
                    variance = square[rows] + weights[:, None] * variance + total[rows, None] * fraction * own**2
                    own = before + fraction * own
                mean[rows], square[rows] = own, variance
                total[rows] += weights
                u, v = ((window.weights * values).sum(axis=1) for values in (window.u, window.v[window.places]))
                for log, value in zip(logs, (u, u + v, np.log(component.length or 1.0)), strict=True):
                    log[rows] += weights * value
                truncation[rows] += weights * spectrum.error(np.exp(-v))
        square /= np.where(total, total, 1)[:, None]
        mean += prior.center
        return mean, square, dict(zip(("noise_std", "prior_std", "prior_length"), logs, strict=True)), truncation

    def excess(self, log_prior_std: Array) -> Array:
        """The log of each data set's `prior_std` over the median of its own hyperprior."""
        return log_prior_std - typical_log(self.scales[1])

    def marginals(self) -> Iterator[tuple[int, Marginals]]:
        """Each data set's mixture of normals."""
        own: dict[int, list[tuple[float, _Component, int, Nodes]]] = {}
        for component in self.components:
            for window, _, _ in component.windows():
                for place, nodes in component.scales.nodes(window):
                    entry = component.weights[place], component, place, nodes
                    own.setdefault(int(component.rows[place]), []).append(entry)
        prior = self.shared.prior
        for row, entries in own.items():
            parts = [
                Part(weight, nodes, *in_cells(prior, self.shared.spectrum(c.length), c.beta[place], np.exp(-nodes.v)))
                for weight, c, place, nodes in entries
                if weight > 1e-7
            ]
            yield row, Marginals(parts.__iter__, (prior.grid.size,))


def _neighbours(found: dict[float, Array], places: Array, matters: Array, steps: Array) -> dict[float, Array]:
    """The places next to one that matters, each with the data sets that still lack it."""
    wanted: dict[float, Array] = {}
    for step in np.unique(steps):
        for place, rows in zip(places, matters.T & (steps == step), strict=True):
            for near in (float(place - step), float(place + step)):
                if (lacking := rows & np.isnan(found.get(near, np.nan))).any():
                    wanted[near] = lacking | wanted.get(near, False)
    return wanted


def _moments(spectrum: Spectrum, beta: Array, window: Window, importance: Array) -> tuple[Array, Array]:
    """The mean and variance in each cell, over `v`.

    The mean varies with `v`. In polynomials that are orthonormal under the posterior of `v`, its variance is a sum of
    squares that falls quickly, and each term costs one product with the modes.
    """
    inverse, v = 1 / spectrum.damping(np.exp(-window.v)), window.v[window.places]
    gains, noise = spectrum.s * inverse, window.weights * window.noise_variance
    variance = np.array(spectrum.total_variance(window.spread(noise) @ inverse, (noise * np.exp(2 * v)).sum(axis=1)))
    mean = spectrum.expand(beta * (window.spread(window.weights) @ gains))
    rows, roots, matters = np.arange(len(beta)), np.sqrt(window.weights), importance > 1e-3
    v, polynomials = v - np.vecdot(window.weights, v)[:, None], [roots]
    # Only the data sets that still need terms are kept in these.
    running, goals = variance, TOLERANCE / importance
    for _ in range(v.shape[1] - 1):
        following = v * polynomials[-1]
        for earlier in polynomials[::-1]:
            following -= np.vecdot(earlier, following)[:, None] * earlier
        following /= np.maximum(np.sqrt(np.vecdot(following, following)), np.finfo(float).tiny)[:, None]
        polynomials.append(following)
        term = window.spread(roots * following, rows) @ gains
        term *= beta
        term = spectrum.expand_over(term)
        term *= term
        running += term
        mattered, matters = matters, (term > goals[:, None] * running).any(axis=1)
        if (going := mattered | matters).mean() < 0.75:  # one term alone may be small by chance
            variance[rows] = running
            rows, roots, v, beta, running, goals, matters, *polynomials = (
                values[going] for values in (rows, roots, v, beta, running, goals, matters, *polynomials)
            )
            if not rows.size:
                break
    variance[rows] = running
    return mean, variance
