"""Finding the box that holds the posterior of `θ`, and a polynomial on it that is as accurate as was asked."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import boxes
from bayesinv._core.linalg.boxes import Box
from bayesinv._core.parallel import Executor
from bayesinv.engines.gaussian.perturbed.evidence import PILOT, Evaluator, Fit, Space
from bayesinv.engines.gaussian.perturbed.tuning import nearly_exact
from bayesinv.errors import BayesinvError

_DROP = 12.0  # the box reaches to where the log posterior has fallen this far
_NEAR = 0.15  # the half width over which slopes and curvatures are measured
_DEGREES, _MOST_NODES = (4, 7, 11, 16, 24, 36, 54), 160
_FEWEST = 16  # probes
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Aims:
    """The count of `draws`, and the errors allowed in each and in the means of the scales, in posterior stds."""

    seed: int
    draws: int
    tolerance: float
    scale_tolerance: float


@dataclass(frozen=True, eq=False)
class _Survey:
    """The posterior that `fit` implies, at many points of `box`."""

    space: Space
    fit: Fit
    box: Box

    @cached_property
    def t(self) -> Array:
        return boxes.filling(self.space.dimension, min(400 * 8 ** (self.space.dimension - 1), 2**14))

    @cached_property
    def points(self) -> Array:
        return self.box.points(self.t)

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        return self.space.heights(self.points, *self.fit(self.points))

    @property
    def heights(self) -> Array:
        return self._profile[0]

    @property
    def best(self) -> Array:
        return np.asarray(self.points[np.argmax(self.heights)])

    @property
    def sigma(self) -> float:
        return math.exp(self._profile[1][np.argmax(self.heights)])

    def reframed(self) -> Box | None:
        """A box that suits the posterior better, if this one cuts it off or is much too large."""
        order = np.argsort(-self.heights)
        t = self.t[order[: max(int((self.heights > self.heights.max() - _DROP).sum()), 10 * self.space.dimension)]]
        if (touching := np.abs(t) > 0.97).any():
            t = np.vstack([t, np.where(touching, 1.8 * t, t)])
        inner = Box.around(t, 1.2)
        if not touching.any() and np.linalg.norm(inner.axes, axis=1).min() > 0.4:
            return None
        return Box(self.box.points(inner.center), inner.axes @ self.box.axes)

    @cached_property
    def weights(self) -> Array:
        weights = np.exp(self.heights - self.heights.max())
        return np.asarray(weights / weights.sum())

    @property
    def bulk(self) -> Box:
        """The box that reaches 1.5 posterior stds from the mean."""
        covariance = np.atleast_2d(np.cov(self.points.T, aweights=self.weights, bias=True))
        return Box(self.weights @ self.points, 1.5 * np.linalg.cholesky(covariance).T)

    def spread(self, logs: Array) -> float:
        """The posterior std of changes to the log posterior (columns), which bounds their shift of a mean in stds."""
        return float(np.sqrt(np.mean(self.weights @ (logs - self.weights @ logs) ** 2)))

    @cached_property
    def roughness(self) -> Array:
        """How much the log posterior changes under a polynomial of lower degree."""
        (base, misfit), (rough_base, rough_misfit) = self.fit(self.points), self.fit.lowered()(self.points)
        return np.asarray(base - rough_base - (misfit - rough_misfit) * np.exp(-2 * self._profile[1]) / 2)

    @property
    def fit_error(self) -> float:
        return self.spread(self.roughness)

    @property
    def evidence_error(self) -> float:
        each = self.weights @ boxes.basis(self.fit.box.local(self.points), self.fit.degree) @ self.fit.bases
        return math.hypot(each.std(ddof=1) / math.sqrt(len(each)), self.weights @ self.roughness)

    def probe_spread(self, beyond: int = 0) -> float:
        """The error that one probe leaves, less the part that a polynomial of degree `beyond` describes."""
        count, t = self.fit.bases.shape[1], self.fit.box.local(self.points)
        deviations = np.linalg.qr((self.fit.bases - self.fit.bases.mean(axis=1, keepdims=True)).T, mode="r").T
        logs = boxes.basis(t, self.fit.degree) @ deviations * math.sqrt(deviations.shape[1] / (count - 1))
        root, low = np.sqrt(self.weights)[:, None], boxes.basis(t, beyond)
        return self.spread(logs - low @ np.linalg.lstsq(root * low, root * logs)[0])


@dataclass(frozen=True, eq=False)
class Found:
    """The errors bound the shift of any posterior mean, in stds: by the polynomial, and (one sigma) by the probes.

    `evidence_error` is that of the log evidence, by both.
    """

    evaluator: Evaluator
    fit: Fit
    fit_error: float
    probe_error: float
    evidence_error: float


class Search:
    """Newton's steps to the peak; then a box, a degree and a count of probes that bring both errors to `goal`."""

    def __init__(self, space: Space, aims: Aims, executor: Executor, progress: bool | None) -> None:
        self.space, self.aims, self.goal, self.where = space, aims, aims.scale_tolerance, (executor, progress)

    def run(self) -> Found:
        evaluator, survey = self._climb(self.space.start())
        if (higher := self._elsewhere(evaluator, survey.best)) is not None:
            evaluator, survey = self._climb(higher)
        solves = self.aims.draws + self.space.dimension / self.goal**2
        evaluator = Evaluator.at(
            self.space, survey.box.center, evaluator.sigma, self.aims.seed, solves, evaluator.recipe
        )
        for _ in range(8):  # the parabola's own idea of the box costs no solves
            box = survey.reframed()
            if box is None or np.linalg.norm(box.axes, 2) > 1.5:
                break
            survey = _Survey(self.space, survey.fit, box)
        survey, prober = self._settle(evaluator, survey.box), evaluator
        # A nearly exact preconditioner leaves the probes almost no scatter, but only where it was built.
        budget, center = 2 * evaluator.recipe.cost * (survey.probe_spread() / self.goal) ** 2, survey.bulk.center
        point = self.space.values(center), self.space.lam(center)
        if self.space.coordinates and (recipe := nearly_exact(self.space.systems, *point, budget)):
            prober = replace(evaluator, recipe=recipe, rebuilds=True)
            survey = replace(survey, fit=prober.fit(survey.box, survey.fit.degree, _FEWEST, *self.where))
        survey, error = self._add_probes(prober, survey)
        if survey.weights[np.abs(survey.t).max(axis=1) > 0.97].sum() > 1e-3:  # the probes moved it out of its box
            raise _lost()
        return Found(evaluator, survey.fit, survey.fit_error, error, survey.evidence_error)

    def _climb(self, theta: Array) -> tuple[Evaluator, _Survey]:
        unit, radius, last, sigma = np.eye(len(theta)), 1.0, np.zeros(len(theta)), None
        recipe = None
        for _ in range(_MOST_ROUNDS):
            evaluator = Evaluator.at(self.space, theta, sigma, self.aims.seed, 15 * 2 ** len(theta), recipe)
            recipe = evaluator.recipe
            fit = evaluator.fit(Box(theta, _NEAR * unit), 2, 2, *self.where)
            best = theta
            for zoom in (1, 0.2, 0.04):
                survey = _Survey(self.space, fit, Box(best, zoom * radius * unit))
                best = survey.best
            step, sigma = best - theta, survey.sigma
            if (np.abs(step).max() < 0.25 or radius < 0.25) and sigma > evaluator.sigma / 3:
                return evaluator, _Survey(self.space, fit, Box(best, _NEAR * unit))
            radius = radius / 2 if step @ last < 0 else radius
            theta, last = theta + np.clip(step, -radius, radius), step
        raise _lost()

    def _elsewhere(self, evaluator: Evaluator, peak: Array) -> Array | None:
        """A higher point along the range of some operator parameter, whose evidence may have several peaks."""
        points = [peak]
        for axis, coordinate in enumerate(self.space.coordinates):
            if coordinate.name != "prior_length" and not coordinate.is_ratio:
                points += [np.where(np.arange(len(peak)) == axis, place, peak) for place in np.linspace(-2.5, 2.5, 21)]
        if len(points) == 1:
            return None
        heights = self.space.heights(np.array(points), *evaluator.values(np.array(points), 2, *self.where))[0]
        return points[int(np.argmax(heights))] if heights.max() > heights[0] + 1 else None

    def _settle(self, evaluator: Evaluator, box: Box) -> _Survey:
        dimension = self.space.dimension
        degrees = [k for k in _DEGREES if math.comb(k + dimension, k) <= _MOST_NODES]
        for _ in range(_MOST_ROUNDS):
            survey = _Survey(self.space, evaluator.fit(box, degrees[0], PILOT, *self.where), box)
            better = survey.reframed()
            shrinks = better is not None and abs(np.linalg.det(better.axes / 0.5) / np.linalg.det(box.axes)) < 1
            if (
                len(degrees) > 1
                and not shrinks
                and survey.fit_error > (max(self.goal, 0.02) if better is None else 0.5)
            ):
                degrees.pop(0)
            elif better is None:
                return survey
            else:
                box = better
        raise _lost()

    def _add_probes(self, evaluator: Evaluator, survey: _Survey) -> tuple[_Survey, float]:
        """Probes scatter most in the slopes, which take few points, and least in the detail, which takes many."""
        variance, degrees = 0.0, [survey.fit.degree, 2, 1, 0]
        if np.abs(survey.bulk.local(survey.points[survey.heights > survey.heights.max() - _DROP])).max() > 6:
            del degrees[1:3]  # the tails reach too far for a correction found in the bulk
        for degree, lower in pairwise(degrees):
            allowed, fewest = (self.goal**2 / 5, 0) if lower else (self.goal**2 - variance, _FEWEST)
            region = survey.box if degree > 2 else survey.bulk
            # Few probes know their own spread poorly, so they are added in stages.
            while (count := survey.fit.bases.shape[1]) < (
                wanted := max(fewest, survey.probe_spread(lower) ** 2 / allowed)
            ):
                total = min(max(math.ceil(1.05 * wanted), count + 4), 8 * count) if wanted > fewest else fewest
                survey = replace(survey, fit=evaluator.extend(survey.fit, total, region, degree, *self.where))
            variance += survey.probe_spread(lower) ** 2 / count
        return survey, math.sqrt(variance)


def _lost() -> BayesinvError:
    return BayesinvError(
        "The search for the unknown scales did not settle. Either the model fits the data exactly, with no noise, or "
        "the data say too little about them. State the noise level or the length, or give narrower hyperpriors."
    )
