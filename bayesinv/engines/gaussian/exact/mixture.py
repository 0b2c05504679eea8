"""A linear-Gaussian posterior as a mixture over the unknowns that change the factorization.

Those are the correlation lengths of prior and noise, the operator's parameters, and the ratios of the noise levels.
At each value of them a `Conditional` holds the standard form and the posterior of the two remaining scales.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core import progress as bars
from bayesinv._core.linalg.importance import by_importance
from bayesinv._core.linalg.lattice import Cubature, Point, on_lattice
from bayesinv._defaults import is_vast
from bayesinv.engines import limits
from bayesinv.engines.gaussian.exact.compressed import Range
from bayesinv.engines.gaussian.exact.conditional import Conditional
from bayesinv.engines.gaussian.exact.coordinates import Coordinate as Coordinate
from bayesinv.engines.gaussian.exact.coordinates import (
    coordinates_of,
    effective_points,
    has_unknown_correlation,
    tied_levels,
)
from bayesinv.engines.gaussian.exact.evidence import Evidence
from bayesinv.engines.gaussian.exact.ranks import Ranks
from bayesinv.engines.gaussian.exact.scales import ScalePosterior, Tie
from bayesinv.engines.gaussian.factor.choose import (
    DataSpace,
    Factorizer,
    MatrixFactorizer,
    factorizer,
    reduced_factorizer,
)
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import warn
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem

CACHE_BYTES = 2**29  # spectra beyond this are forgotten, and found again when needed
_BLURRED = 0.03  # of λ


class Mixture:
    """The whole posterior of a linear-Gaussian problem."""

    def __init__(self, problem: Problem, progress: bool | None = None) -> None:
        prior = problem.prior.gaussian
        assert prior is not None
        self.problem, self.prior = problem, prior
        self.levels, self.coordinates = tied_levels(problem), coordinates_of(problem)
        self._is_correlated = has_unknown_correlation(problem)
        self._is_precise = False
        self._conditionals: dict[Point, Conditional] = {}
        self._scales: dict[Point, ScalePosterior] = {}
        self._shared: tuple[dict[str, float], Operator, Whitener, Factorizer] | None = None
        self._ranks, self._bytes = Ranks(), 0
        self._is_trial = [c.name for c in self.coordinates] == ["prior_length"]
        self.cubature = self._integrate(progress)

    def _integrate(self, progress: bool | None) -> Cubature:
        from bayesinv._core.linalg.line import on_line
        from bayesinv._core.linalg.sparing import sparingly

        if not self.coordinates:
            may_last = progress is not False and self.problem.grid.size > limits.DENSE_FACTOR
            with bars.bar(None, "Factoring", None if may_last else False):
                return Cubature(np.zeros((1, 0)), np.ones(1), self.conditional(()).scales.log_evidence, 0.0)
        with bars.bar(None, "Integrating over " + ", ".join(c.name for c in self.coordinates), progress) as advance:

            def log_density(point: Point) -> float:
                advance(1)
                prior = self._log_prior(point)
                return prior + self.scales(point).log_evidence if prior > -np.inf else prior

            log_density((0.0,) * len(self.coordinates))  # a likely point first shows which others matter little
            self._judge_trial()
            if self._in_data_space and (sparing := sparingly(log_density, len(self.coordinates))):
                return sparing
            if effective := effective_points(self.problem, len(self.coordinates)):
                cubature = by_importance(log_density, len(self.coordinates), effective)
            elif self._is_expensive and (sparing := on_line(lambda place: log_density((place,)))):
                cubature = sparing
            else:  # the evidence of an operator's parameter often has several peaks, so it is scanned more finely
                fine = 0.125 * len(self.coordinates)
                cubature = on_lattice(log_density, [1.0 if c.hyperprior.positive else fine for c in self.coordinates])
        if cubature.tolerance > (1.8 * effective**-0.5 if effective else 1e-3):
            warn(
                f"The integral over {', '.join(c.name for c in self.coordinates)} did not settle: its relative error "
                f"is about {cubature.tolerance:.1g}. The posterior is rough, or far from normal, in them. "
                "Fix one of them, or narrow its hyperprior."
            )
        return cubature

    def _judge_trial(self) -> None:
        """Shorter lengths are less blurred by rounding. If the evidence falls before that clears, start again."""
        if not (self._is_trial and self._shared and getattr(self._shared[3], "is_tried_first", False)):
            return
        place = 0.0
        while self.conditional((place,)).truncation > _BLURRED**2:
            here, shorter = (self._log_prior((p,)) + self.scales((p,)).log_evidence for p in (place, place - 1))
            if shorter <= here:
                self._is_trial, self._conditionals, self._scales, self._bytes = False, {}, {}, 0
                return
            place -= 1

    @property
    def _in_data_space(self) -> bool:
        """Whether only lengths vary, and each value of them takes the covariance of the readings."""
        are_lengths = all(c.name in self.prior.length_names for c in self.coordinates)
        return are_lengths and self._shared is not None and isinstance(self._shared[3], DataSpace)

    @property
    def _is_expensive(self) -> bool:
        """Whether one length alone varies, and each value of it takes a large factorization."""
        is_large = bool(self._ranks.chosen) or self._in_data_space
        return is_large and [c.name for c in self.coordinates] == ["prior_length"]

    def _log_prior(self, point: Point) -> float:
        return sum(c.log_density(place) for c, place in zip(self.coordinates, point, strict=True))

    def conditional(self, point: Point) -> Conditional:
        """The standard form and the posterior of the scales, at one point of the coordinates."""
        if point in self._conditionals:
            return self._conditionals[point]
        problem = self.problem
        values = {c.name: float(c.value(place)) for c, place in zip(self.coordinates, point, strict=True)}
        operator, whitener, factorize = self._factorizer(
            {k: v for k, v in values.items() if k not in self.prior.length_names}
        )
        center, length = self.prior.center, self.prior.length_in(values)
        data = problem.data - operator.apply(center) if center.any() else problem.data

        def component(spectrum: Spectrum) -> Conditional:
            beta, rest = spectrum.project(data)
            scales = self.scale_posterior(Evidence(spectrum, beta, float(rest)), values)
            return Conditional(
                values, operator, whitener, spectrum, beta, float(rest), scales, self._is_correlated * whitener.nbytes
            )

        if self.coordinates and isinstance(factorize, MatrixFactorizer) and factorize.most:
            found = self._ranks.fit(point, self._log_prior(point), factorize, length, data, component)
        else:
            found = component(factorize(length))
            # Very precise data need the faintest modes. Data that no sensible x fits would only chase their rounding.
            # Data that are that precise at one sensible point are so at all, even where the scales become vast.
            if (
                isinstance(factorize, MatrixFactorizer)
                and not (self._is_trial and factorize.is_tried_first)
                and factorize.blur > _BLURRED * found.lam
                and (self._is_precise or not is_vast(problem, found.prior_std))
            ):
                self._is_precise = True
                found = component(factorize.whole(length))
        kept, room = self._conditionals, CACHE_BYTES
        if self._is_expensive or self._in_data_space:  # all the nodes of its rule
            room = max(room, min(10 * found.spectrum.nbytes, (self._bytes + memory.available()) // 3))
        self._bytes += found.nbytes
        while kept and self._bytes > room:
            dropped = kept.pop(min(kept, key=lambda p: kept[p].scales.log_evidence))
            self._bytes -= dropped.nbytes
        kept[point], self._scales[point] = found, found.scales
        return found

    def scales(self, point: Point) -> ScalePosterior:
        """That of `conditional(point)`. It is small, and is kept when its spectrum is forgotten."""
        return self._scales.get(point) or self.conditional(point).scales

    def scale_posterior(self, evidence: Evidence, values: dict[str, float]) -> ScalePosterior:
        """The posterior of the two scales, at the given values of the coordinates."""
        problem = self.problem
        ties: list[Tie] = [(problem.unknowns[name], math.log(values.get(name, 1.0))) for name in self.levels]
        noise = ties or problem.known.get("noise_std", 1.0)
        return ScalePosterior(evidence, noise, problem.unknowns.get("prior_std") or problem.known["prior_std"])

    def _factorizer(self, values: dict[str, float]) -> tuple[Operator, Whitener, Factorizer]:
        if self._shared is None or self._shared[0] != values:
            everything = self.problem.known | dict.fromkeys(self.levels[:1], 1.0) | values
            operator, whitener = self.problem.operator(everything), self.problem.weighting(everything)
            if self._range is None:
                self._shared = values, operator, whitener, factorizer(operator, whitener, self.prior)
            else:
                self._shared = (
                    values,
                    operator,
                    whitener,
                    reduced_factorizer(self._range.whitened(whitener), self.prior),
                )
        return self._shared[1:]

    @cached_property
    def _range(self) -> Range | None:
        """That of the operator, where it is the same at every point and the noise's correlation is not."""
        forward = self.problem.forward
        if self._is_correlated and isinstance(forward, Operator) and forward.shape[1] <= limits.DENSE_FACTOR:
            return Range(forward, self.problem.weighting())
        return None

    def __iter__(self) -> Iterator[tuple[float, Conditional]]:
        """Each component with its weight."""
        for point, weight in zip(self.cubature.points.tolist(), self.cubature.weights, strict=True):
            yield float(weight), self.conditional(tuple(point))

    @cached_property
    def heaviest(self) -> Conditional:
        return self.conditional(tuple(self.cubature.points[np.argmax(self.cubature.weights)].tolist()))

    @cached_property
    def truncation(self) -> float:
        """That of the components, on average."""
        errors = np.array([self._ranks.error(tuple(point)) for point in self.cubature.points.tolist()])
        return max(self.heaviest.truncation, float(self.cubature.weights @ errors))

    @cached_property
    def deviation(self) -> float:
        """That of a prior whose covariance is itself an approximation."""
        prior = self.prior
        return float(prior.deviation(prior.length_in(self.heaviest.values))) if hasattr(prior, "deviation") else 0.0

    @property
    def tolerance(self) -> float:
        """An estimate of the largest relative error among the quadratures, the factorization and the prior."""
        heaviest = self.heaviest
        rounding = heaviest.rounding if heaviest.rounding > 1e-8 else 0.0
        return max(self.cubature.tolerance, heaviest.scales.tolerance, self.truncation, rounding, self.deviation)

    def warn_if_rounded(self) -> None:
        """Warn where rounding passes for a measurement."""
        if max(self.heaviest.rounding, self.heaviest.truncation) > 0.1:
            warn(
                "Rounding spoils this posterior: the noise is less than 1e-13 of the largest signal that the prior "
                "allows, so directions that the data do not measure may seem measured. For data with no noise, state "
                "a small noise level. For a prior that is meant to be flat, use a smaller std, or a Penalty."
            )

    @property
    def is_exact(self) -> bool:
        """Whether all is closed form or converged quadrature, with no Monte Carlo error and no real truncation."""
        return len(self.coordinates) <= 2 and self.tolerance <= 1e-3 and self.truncation <= 1e-6 and not self.deviation

    def named(self, values: dict[str, Any], u: Any, v: Any) -> dict[str, Any]:
        """Every unknown by its own name, from the values of the coordinates and of the two scales."""
        found = (
            values | {name: np.exp(u) * values.get(name, 1.0) for name in self.levels} | {"prior_std": np.exp(u + v)}
        )
        return {name: found[name] for name in self.problem.unknowns}

    @cached_property
    def peak(self) -> Conditional:
        """The component in which the marginal posterior of the logarithms of the scales is greatest."""
        from scipy.interpolate import CubicSpline
        from scipy.optimize import minimize, minimize_scalar

        def depth(place: Any) -> float:
            point = tuple(np.atleast_1d(place).tolist())
            prior = sum(c.log_height(p) for c, p in zip(self.coordinates, point, strict=True))
            return -prior - self.scales(point).peak[2] if prior > -np.inf else np.inf

        if not self.coordinates or (self._in_data_space and len(self.coordinates) > 1):
            return self.heaviest
        points, steps = self.cubature.points, self.cubature.steps
        if self._is_expensive and steps is not None:  # between the nodes, a spline stands in for more factorizations
            places = np.sort(points[np.argsort(-self.cubature.weights)[:7], 0])
            if len(places) > 3 and np.isfinite(depths := [depth(place) for place in places]).all():
                spline = CubicSpline(places, depths)
                if spline(turn := min(spline.derivative().roots(extrapolate=False), key=spline, default=np.nan)) <= min(
                    depths
                ):
                    return self.conditional((float(turn),))
        start = min(points[np.argsort(-self.cubature.weights)[:12]], key=depth)
        steps = points.std(axis=0) if steps is None else steps
        if len(start) == 1:
            ends = start[0] - 2 * steps[0], start[0] + 2 * steps[0]
            best = minimize_scalar(depth, bounds=ends, options={"xatol": 1e-5 * steps[0]})
        else:
            simplex = np.vstack([start, start + np.diag(steps)])
            options = {"initial_simplex": simplex, "xatol": 1e-3 * steps.min(), "fatol": 1e-6}
            best = minimize(depth, start, method="Nelder-Mead", options=options)
        return self.conditional(tuple(np.atleast_1d(best.x).tolist()))
