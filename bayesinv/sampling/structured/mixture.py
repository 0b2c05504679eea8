"""The sampler of a sparse prior, as a scale mixture of Gaussians."""

import math

import numpy as np

from bayesinv.arrays import Array
from bayesinv.linalg.roots import times
from bayesinv.priors.sparse import Horseshoe, Laplace
from bayesinv.sampling.chains import State
from bayesinv.sampling.structured import moves, pointwise
from bayesinv.sampling.structured.inputs import Scales, unwrapped
from bayesinv.sampling.structured.sweeps import Sweeper
from bayesinv.sampling.structured.systems import Factored, Solution, Stepped, System


class Mixture(Sweeper):
    """Gibbs sweeps over `x`, the scales, and the precision `η` of each group of coefficients in units of `prior_std`.

    The prior's scale moves twice a sweep: with `η` held and `x` integrated out, where the system can be factored;
    and with `x` held. Each is free where the other is stuck. A Gaussian prior is the case `η = 1`.
    """

    def __init__(self, system: System, scales: Scales, sweeps: int | None) -> None:
        super().__init__(scales, sweeps)
        self.system, self.prior = system, unwrapped(scales.problem.prior)
        self.parts = getattr(self.prior, "parts", 1)

    @property
    def moves(self) -> str:
        return self.system.name

    def begin(self, rng: np.random.Generator) -> State:
        scales = self.scales
        own = {"logs": scales.start.copy(), "jumps": 3 / np.sqrt(scales.counts + 1)}
        return self.system.begin() | own | {"precisions": np.ones(self.system.count // self.parts)}

    def advance(
        self, state: State, rng: np.random.Generator, count: int, sweeps: int, *, adapt: bool
    ) -> tuple[Array, Array, dict[str, Array]]:
        system = self.system
        v, logs = np.empty((count, system.size)), np.empty((count, len(self.scales.names)))
        for row in range(count):
            for _ in range(sweeps):
                self._sweep(state, rng, adapt)
            v[row], logs[row] = state["v"], state["logs"]
        return self.prior.center + (v if system.basis is None else times(system.basis, v)), logs, {}

    def _sweep(self, state: State, rng: np.random.Generator, adapt: bool) -> None:
        system, scales, logs = self.system, self.scales, state["logs"]
        precisions = state["precisions"] if self.parts == 1 else np.tile(state["precisions"], self.parts)
        if isinstance(system, Stepped):
            weights = np.exp(-2 * logs)
            misfits = system.move(state, weights[:-1], precisions * weights[-1], rng, adapt=adapt)
        else:
            # Whether a system can be solved does not depend on x, so leaving x as it is keeps the sweep exact.
            if (solution := self._collapsed(state, precisions, rng, adapt)) is not None:
                state["v"] = solution.mean + solution.scatter(rng)
            misfits = system.misfits(state["v"])
        for i in scales.unknown:
            if i < len(misfits):
                square = misfits[i] * math.exp(-2 * logs[i])
                logs[i] += moves.gaussian_scale(scales.counts[i], square, logs[i], *scales.table(i), rng)

        sizes = system.coefficients(state["v"]) * math.exp(-logs[-1])
        sizes = np.abs(sizes) if self.parts == 1 else np.sqrt((sizes.reshape(self.parts, -1) ** 2).sum(axis=0))
        if scales.free[-1]:
            rank, rest = scales.counts[-1], (logs[-1], *scales.table(-1), rng)
            if isinstance(self.prior, Laplace):  # with η integrated out
                shape = (-rank, -math.sqrt(2) * sizes.sum(), 0.0, 0.0, 0.0)
                change = moves.rescale(shape, -math.inf, math.inf, *rest)
            elif isinstance(self.prior, Horseshoe):
                change = moves.local_scale(1 / state["precisions"], rank, *rest)
            else:
                change = moves.gaussian_scale(rank, sizes @ sizes, *rest)
            logs[-1] += change
            sizes *= math.exp(-change)
        if isinstance(self.prior, Laplace):
            state["precisions"] = pointwise.laplace_precisions(sizes, rng)
        elif isinstance(self.prior, Horseshoe):
            state["precisions"] = pointwise.horseshoe_precisions(sizes, rng)

    def _collapsed(self, state: State, precisions: Array, rng: np.random.Generator, adapt: bool) -> Solution | None:
        """A Metropolis step of one scale with `x` integrated out, and the Gaussian of `x` that goes with the result."""
        scales, logs, jumps = self.scales, state["logs"], state["jumps"]
        solution, density = self._marginal(logs, precisions)
        if solution is None or not scales.unknown:
            return solution
        # A scale needs this step by as much as it outreaches the one with x held.
        needs = np.cumsum(scales.free * (jumps**2 * scales.counts + 1))
        i = int(needs.searchsorted(needs[-1] * rng.random(), "right"))
        trial = logs.copy()
        # Jumps of about one length, to either side, waste fewer factorizations than Gaussian ones.
        trial[i] += math.copysign(jumps[i], rng.random() - 0.5) * (1 + 0.3 * rng.standard_normal())
        gain = moves.hyperprior(*scales.table(i), trial[i]) - moves.hyperprior(*scales.table(i), logs[i])
        other, other_density = self._marginal(trial, precisions) if gain > -math.inf else (None, -math.inf)
        chance = math.exp(min(gain + other_density - density, 0.0))
        if adapt:
            jumps[i] *= math.exp(0.1 * (chance - 0.33))
        if rng.random() < chance:
            logs[i], solution = trial[i], other
        return solution

    def _marginal(self, logs: Array, precisions: Array) -> tuple[Solution | None, float]:
        system, weights = self.system, np.exp(-2 * logs)
        assert isinstance(system, Factored)
        precisions = precisions * weights[-1]
        if (solution := system.solve(weights[:-1], precisions)) is None:
            return None, -math.inf
        energy = weights[:-1] @ system.misfits(solution.mean) + precisions @ system.coefficients(solution.mean) ** 2
        return solution, float(-(energy + solution.log_det) / 2 - self.scales.counts @ logs)
