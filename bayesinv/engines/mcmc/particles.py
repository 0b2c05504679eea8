"""Particles from the prior, which pass through the densities `prior × likelihood^β` as `β` rises to 1.

At each stage they are weighted, resampled and moved.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import logsumexp

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.target import Target
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt

Proposal: TypeAlias = Callable[[Array, Array, float, np.random.Generator], tuple[Array, Array]]

_SCALE_MOVES = 2  # in one sweep
_KEPT = 0.5  # the fraction of the effective particles that a stage keeps
_MIXED = 0.15  # particles move until their correlation with where they were is below this, or stops falling
_NEAR = 2.0  # the spread, in its free coordinate, with which a vague scale begins
_SWEEPS = 100  # the most in one stage; each keeps the stage's density, so fewer only leave more copies


@dataclass
class Particles:
    """All that changes in a run. `places` has a row for each particle: its `z`, and then its `t`.

    Within a stage, `origin` is where the particles began, and `spread` how far from it each sweep has left them.
    """

    places: Array
    v: Array
    log_prior: Array
    log_likelihood: Array
    evaluations: int
    failures: int
    beta: float = 0.0
    log_evidence: float = 0.0
    turns: int = 0
    solves: int = 0
    steps: Array = field(default_factory=lambda: np.ones(2))
    origin: Array = field(default_factory=lambda: np.zeros(0))
    spread: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_finished(self) -> bool:
        return self.beta == 1 and not self.spread.size

    def copy(self) -> "Particles":
        return copy.deepcopy(self)


class Ridge:
    """Coordinates in which the linearized model's tempered posterior is standard normal at every pair of scales.

    Precise data fix `prior_std · z`, to within `noise_std`. In `z` that is a thin, curved ridge along which particles
    cannot move, and those that lag behind it make the evidence too low. Any such map keeps the moves exact.
    """

    def __init__(self, fit: LaplaceFit) -> None:
        self.target, self.values = fit.density.target, fit.values
        design, data, _ = fit.linearization.system(fit.density)
        left, self.gains, self.axes = np.linalg.svd(design, full_matrices=False)
        self.data = data @ left

    def move(self, places: Array, beta: float, *, inward: bool) -> tuple[Array, Array]:
        """Rows of `z` and `t` in these coordinates, or back; and the logarithm of the Jacobian determinant of `z`."""
        z, t = np.split(places, [self.target.size], axis=1)
        values = self.target.values(t)
        spread, noise = (values.get(name, 1.0) / self.values.get(name, 1.0) for name in ("prior_std", "noise_std"))
        gains = np.broadcast_to(self.gains * spread / noise, (len(z), len(self.gains)))
        std = (1 + beta * gains**2) ** -0.5
        mean, along = beta * gains * self.data / noise * std**2, z @ self.axes.T
        moved = (along - mean) / std if inward else mean + std * along
        return np.hstack([z + (moved - along) @ self.axes, t]), np.log(std).sum(axis=1)


class Tempering:
    """What is done to the particles of one posterior.

    A vague hyperprior puts hardly a draw where the data are. So such a scale begins as a Gaussian about its start.
    That stands as the prior, and the likelihood takes the ratio of the two, which leaves their product as it is.
    """

    def __init__(self, target: Target, ridge: Ridge | None = None) -> None:
        self.target, self.anchor, self.ridge = target, target.conditional(target.start), ridge
        self.vague = {
            i: p for i, (name, p) in enumerate(target.hyperpriors.items()) if target.problem.start[name] != p.median
        }

    def begin(self, count: int, rng: np.random.Generator) -> Particles:
        """Draws of the prior."""
        target = self.target
        t = np.array([p.to_free(p.draw(count, rng)) for p in target.hyperpriors.values()]).reshape(-1, count).T
        for i in self.vague:
            t[:, i] = rng.normal(self.anchor.t[i], _NEAR, count)
        places = np.hstack([target.coordinates.draw(target.values(t), count, rng), t])
        v, log_prior, log_likelihood, failures = self._evaluate(places)
        if (alive := int(np.isfinite(log_likelihood).sum())) < 20:
            raise InputError(
                f"Only {alive} of {count} draws of the prior are possible under the model and the data. Ask for more "
                "particles, or narrow the prior."
            )
        return Particles(places, v, log_prior, log_likelihood, count, failures)

    def turn(self, particles: Particles, rng: np.random.Generator) -> None:
        """One sweep of Metropolis steps. A stage ends when the particles forget its start, or spread no more."""
        if not particles.spread.size:
            _cool(particles, rng)
            particles.origin = np.column_stack([particles.places, particles.log_likelihood])
        for kind, propose in enumerate(_PROPOSALS):
            step = float(particles.steps[kind])
            accepted = self._move(particles, propose, step, rng)
            particles.steps[kind] = min(step * math.exp(2 * (accepted - 0.25)), math.pi / 2)
        for _ in range(0 if self.ridge is None else _SCALE_MOVES):
            self._move(particles, self._along_ridge, 1.0, rng)
        now, origin, sweeps = (
            np.column_stack([particles.places, particles.log_likelihood]),
            particles.origin,
            len(particles.spread),
        )
        # One less the correlation of each column with its past.
        lost = np.nan_to_num(((now - origin) ** 2).mean(axis=0) / (now.var(axis=0) + origin.var(axis=0)), nan=1.0)
        particles.spread = spread = np.r_[particles.spread, np.sort(lost)[: 1 + len(lost) // 10].mean()]
        if spread[-1] > 1 - _MIXED or (sweeps >= 5 and spread[-1] <= 1.15 * spread[sweeps // 2]) or sweeps >= _SWEEPS:
            particles.origin = particles.spread = np.zeros(0)
        particles.turns += 1

    def _evaluate(self, places: Array) -> tuple[Array, Array, Array, int]:
        """`v`, the log prior, the log likelihood, and how often the model failed.

        All rows are taken at once, unless a matrix depends on the scales.
        """
        target, problem = self.target, self.target.problem
        z, t = places[:, : target.size], places[:, target.size :]
        if target.parameters or target.lengths or target.levels:
            rows = [self._evaluate_one(own, scales) for own, scales in zip(z, t, strict=True)]
            v, log_prior, log_likelihood, failed = map(np.array, zip(*rows, strict=True))
        else:
            density = target.conditional(t, self.anchor)
            v = density.latent(z)
            log_prior, x = density.log_prior(z, v), target.x(v)
            if problem.is_linear:
                predicted = density.predict(v)
            else:
                predicted = np.full((len(z), len(problem.data)), np.nan)
                for i in np.flatnonzero(log_prior > -np.inf).tolist():
                    if (row := attempt(density.forward, x[i])) is not None and row.shape == problem.data.shape:
                        predicted[i] = row
            finite = np.isfinite(predicted).all(axis=1)
            log_likelihood = np.where(
                finite, density.log_likelihood(np.where(finite[:, None], predicted, 0.0)), -np.inf
            )
            failed = np.isnan(predicted).any(axis=1) & (log_prior > -np.inf)
        for i, hyperprior in self.vague.items():
            near = -0.5 * (((t[:, i] - self.anchor.t[i]) / _NEAR) ** 2 + LOG_2PI) - math.log(_NEAR)
            ratio = near - hyperprior.free_logpdf(t[:, i])
            log_prior, log_likelihood = log_prior + ratio, log_likelihood - ratio
        possible = np.isfinite(log_prior + log_likelihood)
        return v, np.where(possible, log_prior, -np.inf), np.where(possible, log_likelihood, -np.inf), int(failed.sum())

    def _evaluate_one(self, z: Array, t: Array) -> tuple[Array, float, float, bool]:
        density = self.target.conditional(t, self.anchor)
        if not density.log_hyperprior > -np.inf:  # there may be no basis at such a length
            return self.target.offset, -np.inf, -np.inf, False
        point = density.evaluate(z)
        # Not `log_density` less the log likelihood, which far from the data is so large that no digit would be left.
        return point.v, density.log_prior(z, point.v), point.log_likelihood, point.failed

    def _move(self, particles: Particles, propose: Proposal, step: float, rng: np.random.Generator) -> float:
        """One Metropolis step of each particle. Returns the fraction that were accepted."""
        places, ridge = particles.places, None if propose is _by_differences else self.ridge
        old, old_volume = (places, 0.0) if ridge is None else ridge.move(places, particles.beta, inward=True)
        proposed, log_ratio = np.empty_like(places), np.zeros(len(places))
        # Each half is moved by proposals made from the other, which holds none of its own copies.
        halves = np.array_split(np.arange(len(places)), 2)
        for own, other in (halves, halves[::-1]):
            proposed[own], log_ratio[own] = propose(old[own], old[other], step, rng)
        if ridge is not None:
            proposed, volume = ridge.move(proposed, particles.beta, inward=False)
            log_ratio += volume - old_volume
        v, log_prior, log_likelihood, failures = self._evaluate(proposed)
        log_ratio += log_prior - particles.log_prior + particles.beta * (log_likelihood - particles.log_likelihood)
        taken = np.log(rng.random(len(places))) < log_ratio
        places[taken], particles.v[taken] = proposed[taken], v[taken]
        particles.log_prior[taken], particles.log_likelihood[taken] = log_prior[taken], log_likelihood[taken]
        particles.evaluations, particles.failures = particles.evaluations + len(places), particles.failures + failures
        return float(taken.mean())

    def _along_ridge(self, places: Array, others: Array, step: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """The scales alone."""
        size = self.target.size
        t, log_ratio = _by_differences(places[:, size:], others[:, size:], step, rng)
        return np.hstack([places[:, :size], t]), log_ratio


def _cool(particles: Particles, rng: np.random.Generator) -> None:
    """Raise `β`, add the ratio of the two densities' masses to the evidence, and resample."""
    alive = particles.log_likelihood[np.isfinite(particles.log_likelihood)]
    alive = alive - alive.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * alive)
        return float(weights.mean() ** 2 / (weights**2).mean() - _KEPT)

    rest = 1 - particles.beta
    rise = rest if surplus(math.log(rest)) >= 0 else math.exp(brentq(surplus, -720, math.log(rest), xtol=1e-3))
    particles.beta = 1.0 if rise >= rest else particles.beta + rise
    log_weights, count = rise * particles.log_likelihood, len(particles.places)
    total = float(logsumexp(log_weights))
    ladder = np.cumsum(np.exp(log_weights - total))
    chosen = np.searchsorted(ladder, ladder[-1] * (rng.random() + np.arange(count)) / count)
    particles.places, particles.v = particles.places[chosen], particles.v[chosen]
    particles.log_prior, particles.log_likelihood = particles.log_prior[chosen], particles.log_likelihood[chosen]
    particles.log_evidence += total - math.log(count)


def _by_differences(places: Array, others: Array, step: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Add a multiple of the difference of two particles. The whole difference leaps from one mode to another."""
    count, size = places.shape
    first, second = rng.integers(len(others), size=(2, count))
    gain = 1.7 / math.sqrt(size) * step * np.exp(0.7 * rng.standard_normal(count))
    gain = np.where(rng.random(count) < 0.25, 1.0, gain)
    return places + gain[:, None] * (others[first] - others[second]), np.zeros(count)


def _about_reference(places: Array, others: Array, step: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A pCN step about the Gaussian that is fitted to the particles; only its diagonal, if they are too few."""
    mean, size = others.mean(axis=0), places.shape[1]
    root = attempt(np.linalg.cholesky, np.atleast_2d(np.cov(others.T))) if len(others) > 5 * size else None
    root = np.diag(np.where(np.ptp(others, axis=0), others.std(axis=0), 1.0)) if root is None else root
    u = solve_triangular(root, (places - mean).T, lower=True).T
    new = math.cos(step) * u + math.sin(step) * rng.standard_normal(u.shape)
    return mean + new @ root.T, (np.vecdot(new, new) - np.vecdot(u, u)) / 2


_PROPOSALS = (_by_differences, _about_reference)
