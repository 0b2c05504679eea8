"""What the data say near the mode. It chooses the coordinates of a model, and has no part in its density."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.roots import Root
from bayesinv._core.scales import Values
from bayesinv._estimate import Estimate
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.engines.gaussian.factor.dense import DenseSpectrum, Whitened
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.pymc.operators import operator_unknowns, parameter_slopes, times
from bayesinv.errors import collect_warnings
from bayesinv.noise.whitener import Deflated, Whitener
from bayesinv.operators.base import Matrix, Operator
from bayesinv.problem import Problem


@dataclass(frozen=True, eq=False)
class Linearization:
    """The problem linearized at a flat `x` and at the `values` of all its numbers.

    `rival` is the mass of another mode, if one was seen, relative to this one's.
    """

    problem: Problem
    x: Array
    values: Values
    rival: float = 0.0

    @cached_property
    def predicted(self) -> Array:
        """The readings without the extra terms."""
        return self.problem.predict(self.x, {k: v for k, v in self.values.items() if k not in self.problem.extras})

    @cached_property
    def information(self) -> Whitener:
        return self.problem.noise.information(self.problem.predict(self.x, self.values), self.values)

    @cached_property
    def whitener(self) -> Whitener:
        """The information that is left when the extra terms are unknown."""
        extras = self.problem.extras
        return Deflated(self.information, np.array(list(extras.values()))) if extras else self.information

    @cached_property
    def data(self) -> Array:
        """Readings that, under Gaussian noise of this information, would give the same score as the real ones."""
        predicted, data = self.problem.predict(self.x, self.values), np.array(self.problem.data)
        for block, values in blocks(self.problem, self.values):
            if not block.noise.is_gaussian:
                own, noise = predicted[block.rows], block.noise
                data[block.rows] = (
                    own + noise.score(data[block.rows], own, values) * noise.information(own, values).variances
                )
        return data

    @cached_property
    def _latent(self) -> tuple[Array, Array | None]:
        """The vector `v` whose prior is the underlying one, such as `ln x`; and `dx/dv` unless that is `x` itself."""
        prior = self.problem.prior
        if prior.underlying is prior or prior.constraints is not None:
            return self.x, None
        transform = prior.reparameterization()
        latent = transform.latent(self.x)
        return latent, np.exp(transform.log_slope(latent))

    @cached_property
    def jacobian(self) -> Operator:
        """In the latent vector."""
        operator = self.problem.operator(self.values, self.x)
        return operator if self._latent[1] is None else Matrix(operator.to_dense() * self._latent[1])

    def spectrum(self, root: Root) -> DenseSpectrum:
        return DenseSpectrum(Whitened(self.jacobian, self.whitener), root)

    def beta(self, spectrum: Spectrum, center: Array, values: Values) -> Any:
        """The graph of the data's coefficients, which follow the other unknowns that move the prediction."""
        latent = self._latent[0]
        beta = pt.constant(spectrum.project(self.data - self.predicted + self.jacobian.apply(latent - center))[0])
        slopes = parameter_slopes(self.problem, self.x, self.values)
        moving = dict(zip(operator_unknowns(self.problem), slopes, strict=True))
        moving |= {name: rows.astype(float) for name, rows in self._rows_of("noise_background").items()}
        for name, slope in moving.items():
            beta = beta - (values[name] - self.values[name]) * spectrum.project(slope)[0]
        return beta

    def gain(self, whitened: Array, values: Values) -> Any:
        """The graph of how much more precise than here the noise levels make each unit vector of whitened readings."""
        levels = self._rows_of("noise_std")
        ratios = [np.float64(self.values[name]) / values[name] for name in levels]
        if not levels or (len(levels) == 1 and all(rows.all() for rows in levels.values())):
            return ratios[0] if levels else np.float64(1)
        fractions = whitened**2 @ np.column_stack(list(levels.values()))
        return pt.sqrt(np.maximum(1 - fractions.sum(axis=1), 0) + times(fractions, pt.stack(ratios) ** 2))

    def gain_of_modes(self, spectrum: DenseSpectrum, values: Values) -> Any:
        """The `gain` of each mode."""
        count, whitened = len(spectrum.s), np.zeros((0, 0))
        if blocks(self.problem, self.values)[0][0].name:
            whitened = self.information.apply(self.whitener.from_white(spectrum.left(np.eye(count))))
        return self.gain(whitened, values) * np.ones(count)

    def _rows_of(self, key: str) -> dict[str, Array]:
        """For each unknown that a noise model calls `key`, which readings it belongs to."""
        found = {}
        for block, _ in blocks(self.problem, self.values):
            if (
                name := f"{key}_{block.name}" if block.name else key
            ) in self.problem.unknowns and key in block.noise.scales:
                found[name] = np.zeros(len(self.problem.data), dtype=bool)
                found[name][block.rows] = True
        return found


def blocks(problem: Problem, values: Values) -> list[tuple[Any, Values]]:
    """Each data set, with the values under the names that its noise model knows. A lone one has no name."""
    return [(block, block.own(values)) for block in problem.noise.data_sets(len(problem.data))]


def at_mode(problem: Problem, start: Any = None) -> Linearization:
    """At the mode, with the scales at the peak of their marginal. Warnings about that do not matter here."""
    with collect_warnings():
        if problem.is_linear_gaussian:
            mixture = Mixture(problem, False)
            peak = mixture.peak
            u, v, _ = peak.scales.peak
            x = mixture.prior.center + peak.spectrum.expand(peak.spectrum.coefficients(peak.beta, np.exp(-v)))
            return at(problem, x, mixture.named(peak.values, u, v))
        fit = fit_laplace(problem, start)
    extras = dict(zip(problem.extras, fit.latent[problem.grid.size :], strict=False))
    return at(problem, fit.x, fit.values | extras, fit.rival)


def at(problem: Problem, x: Array, values: Values, rival: float = 0.0) -> Linearization:
    """At any point. Extra terms that `values` lacks are fitted to the rest."""
    return Linearization(problem, x, problem.known | dict(Estimate.at_mode(problem, x, values).scales), rival)
