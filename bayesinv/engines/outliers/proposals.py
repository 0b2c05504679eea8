"""Independent proposals from the closed form of a Gaussian likelihood that is fitted to the true one.

Where many readings share each degree of freedom, the two differ little, so nearly all proposals are accepted, and each
costs one product with the operator. The Metropolis ratio is that of the two likelihoods, since the prior cancels.
"""

import math

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.trapezoid import log_sum
from bayesinv.engines.gaussian.exact.draws import Plan
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.engines.outliers.sweeps import Gibbs, Walk
from bayesinv.errors import collect_warnings
from bayesinv.noise.gaussian import Gaussian
from bayesinv.noise.whitener import Deflated, Diagonal

_TRIALS = 256
_TAIL = 3.5  # times the mean weight
_LEAST_CURVATURE = 0.01  # of a reading's likelihood, relative to its core's. An outlier's own is negative.
_CHUNK = 2**15  # numbers that stay in the processor's cache


class Proposals:
    """Fitted to rows `t` and `x` of a pilot chain.

    `acceptance` is the fraction that a chain would accept, and `starts` holds some proposals to start chains from.
    Above the log weight `tail`, proposals are too rare, and so a chain would linger.
    """

    def __init__(self, gibbs: Gibbs, t: Array, x: Array, rng: np.random.Generator) -> None:
        self.gibbs, problem, own = gibbs, gibbs.problem, gibbs.noise.index
        self.data, self.bars = _linearized(gibbs, t, x)
        unknowns = FrozenMap({k: p for k, p in problem.unknowns.items() if k not in problem.noise.scales})
        noise = Gaussian.whitened_by(Diagonal(self.bars))
        self._problem = problem._with(data=self.data, noise=noise, unknowns=unknowns)
        with collect_warnings():  # its tolerance decides whether it is used
            self.mixture = Mixture(self._problem, False)
        self._noise = Walk.fitted(t[:, own], 2 * gibbs.precision)
        trial_t, trial_x = self.draw(_TRIALS, rng)
        if own.size:
            logs = self.log_weights(trial_t, trial_x)
            self._noise = Walk.fitted(trial_t[:, own], gibbs.precision / 3, np.exp(logs - log_sum(logs)))
            trial_t[:, own] = self._noise.draw(_TRIALS, rng)
        logs = self.log_weights(trial_t, trial_x)
        # The pilot may have seen what the proposals miss, or the other way round.
        of_pilot = np.exp(np.minimum(logs - self.log_weights(t, x)[:, None], 0)).mean()
        of_trials = np.exp(logs - log_sum(logs)) @ np.exp(np.minimum(logs - logs[:, None], 0)).mean(axis=1)
        self.tail = float(log_sum(logs)) + math.log(_TAIL / _TRIALS)
        self.starts = trial_t, trial_x
        self.acceptance = float(min(of_pilot, of_trials))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows of `t`, and of `x` with the extra terms."""
        problem, gibbs, n = self._problem, self.gibbs, self._problem.grid.size
        plan = Plan(self.mixture, count, int(rng.integers(2**62)))
        t, x = np.empty((count, len(gibbs.all.index))), np.zeros((count, len(gibbs.center)))
        for task in plan.tasks:
            x[task.slots, :n] = task.run(self.mixture)
        if isinstance(whitener := problem.weighting(), Deflated):
            for rows in self._chunks(count):
                residuals = self.data - x[rows] @ gibbs.design.T
                x[rows, n:] = whitener.coefficients(residuals, rng.standard_normal(x[rows, n:].shape))
        for i, (name, hyperprior) in enumerate(gibbs.all.hyperpriors.items()):
            if name in plan.values:
                t[:, i] = hyperprior.to_free(plan.values[name])
        t[:, gibbs.noise.index] = self._noise.draw(count, rng)
        return t, x

    def log_weights(self, t: Array, x: Array) -> Array:
        """The log ratio of the posterior to the proposals' density, up to a constant."""
        logs = -self._noise.log_density(t[:, self.gibbs.noise.index])
        for rows in self._chunks(len(t)):
            predicted = x[rows] @ self.gibbs.design.T
            standard = (predicted - self.data) / self.bars
            logs[rows] += self.gibbs.log_likelihood(t[rows], predicted) + np.vecdot(standard, standard) / 2
        return logs

    def _chunks(self, count: int) -> list[slice]:
        step = max(_CHUNK // len(self.data), 16)
        return [slice(start, start + step) for start in range(0, count, step)]


def _linearized(gibbs: Gibbs, t: Array, x: Array) -> tuple[Array, Array]:
    """Readings and error bars whose Gaussian likelihood has the true one's mean slope and curvature over the draws."""
    noise, data, predicted = gibbs.problem.noise, gibbs.problem.data, x @ gibbs.design.T
    values = gibbs.known | gibbs.noise.values(t)
    widths = np.broadcast_to(noise.error_bars(predicted, values), predicted.shape).mean(axis=0)
    below, above = (noise.score(data, predicted + side * widths, values).mean(axis=0) for side in (-0.01, 0.01))
    curvature = np.maximum((below - above) * widths / 0.02, _LEAST_CURVATURE)
    return predicted.mean(axis=0) + (below + above) / 2 * widths**2 / curvature, widths / np.sqrt(curvature)
