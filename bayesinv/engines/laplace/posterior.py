"""The Laplace approximation as a posterior with a mean, a std and intervals."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesinv._core import display, memory
from bayesinv._core.arrays import Array, Seed, as_count, as_probability, frozen
from bayesinv._core.immutable import FrozenMap, Immutable
from bayesinv._core.seeds import as_seed, stream
from bayesinv._summary import summarize
from bayesinv.domains.base import Domain
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.weights import Weighted, draw
from bayesinv.problem import Problem


class LaplacePosterior(Immutable):
    """What `posterior` gives for a problem with no closed form. It is an approximation, and says how good.

    Attributes
    ----------
    mean, std : shaped like the grid, as the ends of `.interval(prob)` are.
    scales : the unknown scales, at the peak of the evidence. Their uncertainty is part of `std`.
    efficiency : the fraction of its draws that count after importance weighting. It is 1 if it is exact.
    pareto_k : the shape of the weights' tail. Up to 0.7 they can be trusted.
    corrected : whether the weights were applied.
    tolerance : the Monte Carlo error of the mean, in standard deviations; NaN if the weights cannot be trusted.
    solves : the calls of a nonlinear model, by kind.
    """

    engine = "laplace"
    exact = False
    problem: Problem
    grid: Domain
    scales: Mapping[str, float]
    solves: Mapping[str, int]
    efficiency: float
    pareto_k: float
    corrected: bool
    tolerance: float
    _fit: LaplaceFit
    _weighted: Weighted

    def __init__(self, fit: LaplaceFit, weighted: Weighted, solves: Mapping[str, int]) -> None:
        problem = fit.density.target.problem
        self._set(problem=problem, grid=problem.grid, solves=FrozenMap(solves), _fit=fit, _weighted=weighted)
        self._set(efficiency=weighted.efficiency, pareto_k=weighted.pareto_k, corrected=weighted.corrects)
        self._set(scales=FrozenMap({name: fit.values[name] for name in problem.unknowns}))
        self._set(tolerance=weighted.tolerance)

    @cached_property
    def _latent(self) -> tuple[Array, Array]:
        """The mean and std of `v`, with the scales integrated out by a rule of the third degree."""
        fit, density = self._fit, self._fit.density
        steps = np.sqrt(len(density.t)) * fit.scale_root.T if len(density.t) else np.zeros((1, 0))
        nodes = [density.target.conditional(density.t + step, density) for step in np.unique([*steps, *-steps], axis=0)]
        with np.errstate(all="ignore"):
            means, variances = np.array([fit.linearization.moments(node) for node in nodes]).swapaxes(0, 1)
        return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        if self.corrected:
            x, weights = self._weighted.x, self._weighted.weights
        else:  # x is a function of v cell by cell, so Gauss-Hermite quadrature carries the moments over
            nodes, weights = np.polynomial.hermite_e.hermegauss(24)
            x = self._fit.density.target.x(self._latent[0] + nodes[:, None] * self._latent[1])
        mean = np.average(x, axis=0, weights=weights)
        return mean, np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))

    @property
    def mean(self) -> Array:
        return frozen(self._moments[0].reshape(self.grid.shape))

    @property
    def std(self) -> Array:
        return frozen(self._moments[1].reshape(self.grid.shape))

    def interval(self, prob: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The central interval of each cell; or, from draws, the `simultaneous` band that holds all of `x` at once."""
        if simultaneous and (band := summarize(self, prob, simultaneous=True).band):
            return band
        levels = 0.5 + as_probability(prob) * np.array([-0.5, 0.5])
        if self.corrected:
            ends = np.quantile(self._weighted.x, levels, axis=0, weights=self._weighted.weights, method="inverted_cdf")
        else:
            ends = self._fit.density.target.x(self._latent[0] + ndtri(levels)[:, None] * self._latent[1])
        return frozen(ends[0].reshape(self.grid.shape)), frozen(ends[1].reshape(self.grid.shape))

    def draw(self, count: int, rng: Seed = None) -> Array:
        """Draws of `x`, along the first axis. Corrected ones are taken from the weighted draws, and so may repeat."""
        count, generator = as_count(count, "count"), stream(as_seed(rng), 0)
        memory.require(16 * count * self.grid.size, f"{count} draws of {self.grid.size} unknowns", "Ask for fewer.")
        if self.corrected:
            return self._weighted.x[self._weighted.resample(count, generator)].reshape(count, *self.grid.shape)
        with np.errstate(all="ignore"):
            return np.reshape([draw(self._fit, generator)[0] for _ in range(count)], (count, *self.grid.shape))

    def plot(self, **options: Any) -> Any:
        """The mean and its band; see `plot.band`."""
        from bayesinv.plot.bands import band

        return band(self, **options)

    def __repr__(self) -> str:
        verdict = "poor: the error bars may be wrong" if np.isnan(self.tolerance) else "good"
        rows = {"quality": "corrected by importance weights" if self.corrected else verdict}
        rows["weights"] = f"efficiency {self.efficiency:.2g}, Pareto k {self.pareto_k:.2g}"
        rows |= {name: f"{value:.4g}" for name, value in self.scales.items()}
        if self.solves:
            rows["solves"] = ", ".join(f"{count} {kind}" for kind, count in self.solves.items())
        return display.summary(f"Laplace approximation to the posterior of {self.grid.size} unknowns", rows)

    def _repr_html_(self) -> str:
        return display.posterior(self)
