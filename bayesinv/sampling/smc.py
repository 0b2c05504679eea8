"""Sequential Monte Carlo, for posteriors with several modes.

Particles from the prior pass through the densities `prior × likelihood^β` as `β` rises to 1. At each stage they are
weighted, resampled and moved. Each chain is a run of its own, so R-hat shows whether runs agree on the modes' weights.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import logsumexp

from bayesinv.approximate.charts import why_no_chart
from bayesinv.approximate.target import Target
from bayesinv.arrays import Array, as_count
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt
from bayesinv.parallel import limit_cores, map_tasks
from bayesinv.problem import Problem
from bayesinv.sampling.mh import report_failures
from bayesinv.sampling.request import Draws, Request
from bayesinv.seeds import stream

_KEPT = 0.5  # the share of the effective particles that a stage keeps
_MIXED = 0.15  # particles move until their correlation with where they were is below this, or stops falling


class _Run(NamedTuple):
    x: Array
    values: dict[str, Array]
    log_evidence: float
    evaluations: int
    failures: int


def refusal(problem: Problem) -> str | None:
    """Why this engine cannot sample the problem, or None."""
    if reason := why_no_chart(problem.prior):
        return reason
    if Target(problem).flat.any():
        return "it starts from draws of the prior, which is flat in some direction or extra term"
    return None


def run(problem: Problem, request: Request, *, particles: int | None = None) -> Draws:
    """Each run has `particles`: by default `draws × thin`, and at least 1000. The result records the log evidence."""
    count = max(request.draws * request.thin, 1000) if particles is None else as_count(particles, "particles", least=50)
    if count < request.draws:
        raise InputError(
            f"particles is {count}, and each of the {request.draws} draws is one. Ask for as many or more."
        )
    with limit_cores(1):
        job = (Target(problem), count, request.draws, request.seed)
    runs = map_tasks(
        _run, job, range(request.chains), executor=request.executor, label="Tempering", progress=request.progress
    )
    x = request.allocate(problem.grid.size)
    x[:] = [one.x for one in runs]
    counts = {"evaluations": sum(one.evaluations for one in runs), "failures": sum(one.failures for one in runs)}
    report_failures(**counts)
    evidences = np.array([one.log_evidence for one in runs])
    details = {"log_evidence": float(logsumexp(evidences) - math.log(len(runs))), **counts}
    if len(runs) > 1:
        details["log_evidence_error"] = float(evidences.std(ddof=1) / math.sqrt(len(runs)))
    values = {name: np.array([one.values[name] for one in runs]) for name in problem.unknowns}
    return Draws(x=x, values=values, stats={"diverging": np.zeros(x.shape[:2], dtype=bool)}, details=details)


def _run(job: tuple[Target, int, int, int], chain: int) -> _Run:
    target, count, draws, seed = job
    rng = stream(seed, chain)
    with limit_cores(1), np.errstate(all="ignore"):
        swarm, log_evidence = _Swarm(target, count, rng), 0.0
        while swarm.beta < 1:
            log_evidence += swarm.cool()
            swarm.mix()
        chosen = rng.permutation(count)[:draws]
    values = target.values(swarm.places[chosen, target.size :])
    drawn = {name: values[name][:, 0] for name in target.hyperpriors}
    return _Run(target.x(swarm.v[chosen]), drawn, log_evidence, swarm.evaluations, swarm.failures)


class _Swarm:
    """`places` has a row for each particle: its `z`, and then its `t`."""

    def __init__(self, target: Target, count: int, rng: np.random.Generator) -> None:
        self.target, self.rng, self.anchor = target, rng, target.given(target.medians)
        self.beta, self.evaluations, self.failures, self.steps = 0.0, 0, 0, {"differences": 1.0, "reference": 1.0}
        t = np.array([p.to_free(p.draw(count, rng)) for p in target.hyperpriors.values()]).reshape(-1, count).T
        self.places = np.hstack([target.chart.draw(target.values(t), count, rng), t])
        self.v, self.log_prior, self.log_likelihood = self.evaluate(self.places)
        if (alive := int(np.isfinite(self.log_likelihood).sum())) < 20:
            raise InputError(
                f"Only {alive} of {count} draws of the prior are possible under the model and the data. Ask for more "
                "particles, or narrow the prior."
            )

    def evaluate(self, places: Array) -> tuple[Array, Array, Array]:
        """`v`, the log prior and the log likelihood: for all rows at once, unless a matrix depends on the scales."""
        target, problem = self.target, self.target.problem
        z, t = places[:, : target.size], places[:, target.size :]
        if target.parameters or "prior_length" in target.hyperpriors or target.levels:
            points = [target.given(scales, self.anchor).evaluate(row) for row, scales in zip(z, t, strict=True)]
            v, failed = np.array([p.v for p in points]), np.array([p.failed for p in points])
            log_likelihood = np.array([p.log_likelihood for p in points])
            log_prior = np.array([p.log_density for p in points]) - log_likelihood
        else:
            given = target.given(t, self.anchor)
            v = given.latent(z)
            log_prior, x = given.log_prior(z, v), target.x(v)
            if problem.is_linear:
                predicted = given.predict(v)
            else:
                predicted = np.full((len(z), len(problem.data)), np.nan)
                for i in np.flatnonzero(log_prior > -np.inf):
                    if (row := attempt(given.forward, x[i])) is not None and row.shape == problem.data.shape:
                        predicted[i] = row
            finite = np.isfinite(predicted).all(axis=1)
            log_likelihood = np.where(finite, given.log_likelihood(np.where(finite[:, None], predicted, 0.0)), -np.inf)
            failed = np.isnan(predicted).any(axis=1) & (log_prior > -np.inf)
        self.evaluations, self.failures = self.evaluations + len(z), self.failures + int(failed.sum())
        possible = np.isfinite(log_prior + log_likelihood)
        return v, np.where(possible, log_prior, -np.inf), np.where(possible, log_likelihood, -np.inf)

    def cool(self) -> float:
        """Raise `β` and resample. Returns the logarithm of the ratio of the evidences."""
        alive = self.log_likelihood[np.isfinite(self.log_likelihood)]
        alive = alive - alive.max()

        def surplus(log_rise: float) -> float:
            weights = np.exp(math.exp(log_rise) * alive)
            return float(weights.mean() ** 2 / (weights**2).mean() - _KEPT)

        rest = 1 - self.beta
        rise = rest if surplus(math.log(rest)) >= 0 else math.exp(brentq(surplus, -720, math.log(rest), xtol=1e-3))
        self.beta = 1.0 if rise >= rest else self.beta + rise
        log_weights, count = rise * self.log_likelihood, len(self.places)
        total = float(logsumexp(log_weights))
        ladder = np.cumsum(np.exp(log_weights - total))
        chosen = np.searchsorted(ladder, ladder[-1] * (self.rng.random() + np.arange(count)) / count)
        self.places, self.v = self.places[chosen], self.v[chosen]
        self.log_prior, self.log_likelihood = self.log_prior[chosen], self.log_likelihood[chosen]
        return total - math.log(count)

    def mix(self) -> None:
        """Metropolis steps, until the particles have forgotten where they were or no longer spread."""
        origin, spread = np.column_stack([self.places, self.log_likelihood]), []
        for sweep in itertools.count():
            for kind in self.steps:
                self._move(kind)
            now = np.column_stack([self.places, self.log_likelihood])
            # One less the correlation of each column with its past.
            lost = np.nan_to_num(((now - origin) ** 2).mean(axis=0) / (now.var(axis=0) + origin.var(axis=0)), nan=1.0)
            spread.append(float(np.mean(np.sort(lost)[: 1 + len(lost) // 10])))
            if spread[-1] > 1 - _MIXED or (sweep >= 5 and spread[-1] <= 1.15 * spread[sweep // 2]) or sweep >= 100:
                return

    def _move(self, kind: str) -> None:
        # Each half is moved by proposals made from the other, which holds none of its own copies.
        proposed, log_ratio = np.empty_like(self.places), np.zeros(len(self.places))
        halves = np.array_split(np.arange(len(self.places)), 2)
        for own, other in (halves, halves[::-1]):
            propose = self._by_differences if kind == "differences" else self._about_reference
            proposed[own], log_ratio[own] = propose(self.places[own], self.places[other], self.steps[kind])
        v, log_prior, log_likelihood = self.evaluate(proposed)
        log_ratio += log_prior - self.log_prior + self.beta * (log_likelihood - self.log_likelihood)
        taken = np.log(self.rng.random(len(proposed))) < log_ratio
        self.places[taken], self.v[taken] = proposed[taken], v[taken]
        self.log_prior[taken], self.log_likelihood[taken] = log_prior[taken], log_likelihood[taken]
        self.steps[kind] = min(self.steps[kind] * math.exp(2 * (taken.mean() - 0.25)), math.pi / 2)

    def _by_differences(self, places: Array, others: Array, step: float) -> tuple[Array, float]:
        """Add a multiple of the difference of two particles. The whole difference leaps from one mode to another."""
        count, size = places.shape
        first, second = self.rng.integers(len(others), size=(2, count))
        gain = 1.7 / math.sqrt(size) * step * np.exp(0.7 * self.rng.standard_normal(count))
        gain = np.where(self.rng.random(count) < 0.25, 1.0, gain)
        return places + gain[:, None] * (others[first] - others[second]), 0.0

    def _about_reference(self, places: Array, others: Array, step: float) -> tuple[Array, Array]:
        """A pCN step about the Gaussian that is fitted to the particles; only its diagonal, if they are too few."""
        mean, size = others.mean(axis=0), places.shape[1]
        root = attempt(np.linalg.cholesky, np.atleast_2d(np.cov(others.T))) if len(others) > 5 * size else None
        root = np.diag(np.where(np.ptp(others, axis=0), others.std(axis=0), 1.0)) if root is None else root
        u = solve_triangular(root, (places - mean).T, lower=True).T
        new = math.cos(step) * u + math.sin(step) * self.rng.standard_normal(u.shape)
        return mean + new @ root.T, (np.vecdot(new, new) - np.vecdot(u, u)) / 2
