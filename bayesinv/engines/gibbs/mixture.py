"""The sampler of a sparse prior, as a scale mixture of Gaussians."""

import math
from copy import copy
from typing import Self, cast

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.arrays import dense as as_dense
from bayesinv._core.linalg.roots import times
from bayesinv.engines.gibbs.compiled import dense, scaling
from bayesinv.engines.gibbs.inputs import Scales
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.gibbs.systems import Conditional, Dense, Factored, Factorization, Stacked, Stepped, Term
from bayesinv.engines.mcmc.chains import State
from bayesinv.priors.sparse import NO_MIXING


class Mixture(GibbsKernel):
    """Gibbs sweeps over `x`, the scales, and the precision `η` of each group of coefficients in units of `prior_std`.

    The prior's scale moves in two ways: with `η` held and `x` integrated out, where the system can be
    factored (in every other sweep, as it costs a second factorization); and with `x` held. Each is free where the
    other is stuck. A Gaussian prior is the case `η = 1`.
    """

    def __init__(self, system: Conditional, scales: Scales, sweeps: int | None) -> None:
        super().__init__(scales, sweeps)
        prior = scales.problem.prior.underlying
        self.system, self.mean, mixture = system, prior.center, prior.scale_mixture
        self.prior = (NO_MIXING, 1, 0.0) if mixture is None else (mixture.mixing, mixture.parts, mixture.rate or 0.0)
        self.is_compiled = isinstance(system, Dense)
        self.fewest = int(np.clip(192 // system.size, 2, 32)) if self.is_compiled else 2

    @property
    def moves(self) -> str:
        return self.system.name

    @property
    def frame(self) -> tuple[Array, Array]:
        """The origin and the basis of the coordinates that `with_terms` takes."""
        return self.mean, as_dense(self.system.basis)

    def with_terms(self, terms: list[Array]) -> Self:
        """A copy with another `[J r]` for each data set. The conditional must be `Stacked`."""
        system = cast(Stacked, copy(self.system))
        reduced = [np.linalg.qr(term, mode="r") for term in terms]
        system.load([Term(term[:, :-1], term[:, -1]) for term in reduced])
        other = copy(self)
        other.system = system
        return other

    def begin(self, rng: np.random.Generator) -> State:
        scales = self.scales
        own = {"logs": scales.start.copy(), "tuning": np.outer([3, 0], 1 / np.sqrt(scales.counts + 1))}
        return self.system.begin() | own | {"precisions": np.ones(self.system.count)}

    def advance(
        self, state: State, rng: np.random.Generator, count: int, sweeps: int, *, adapt: bool
    ) -> tuple[Array, Array, dict[str, Array]]:
        system, scales = self.system, self.scales
        out = np.zeros((count, system.size + len(scales.names)))
        if isinstance(system, Dense):
            arrays = tuple(state[name] for name in ("v", "logs", "precisions", "tuning"))
            dense.sweep(
                self.prior, arrays, adapt, sweeps, system.model, scales.counts, scales.tables, dense.LAPACK, out, rng
            )
        else:
            for row in out:
                for done in range(sweeps):
                    self._sweep(state, rng, adapt=adapt, collapse=done % 2 == 0)
                row[: system.size], row[system.size :] = state["v"], state["logs"]
        v, logs = np.hsplit(out, [system.size])
        return self.mean + (v if system.basis is None else times(system.basis, v)), logs, {}

    def _sweep(self, state: State, rng: np.random.Generator, *, adapt: bool, collapse: bool) -> None:
        system, scales, logs, precisions = self.system, self.scales, state["logs"], state["precisions"]
        if isinstance(system, Stepped):
            weights = np.exp(-2 * logs)
            misfits = system.move(state, weights[:-1], precisions * weights[-1], rng, adapt=adapt)
        else:
            (solution, density, squares), tuning = self._solve(logs, precisions), state["tuning"]
            # Whether a system can be solved does not depend on x, so leaving x as it is keeps the sweep exact.
            if solution is not None:
                if adapt:
                    scaling.learn(squares, tuning)
                if collapse:
                    index, trial, gain = scaling.propose(logs, squares, tuning, scales.counts, scales.tables, rng)
                    other, theirs, squares = self._solve(trial, precisions) if gain > -math.inf else (None, 0, squares)
                    if scaling.accepts(index, trial, gain + theirs - density, squares, logs, tuning, adapt, rng):
                        solution = cast(Factorization, other)
                state["v"] = solution.mean + solution.scatter(rng)
            misfits = system.misfits(state["v"])
        coefficients = system.coefficients(state["v"])
        scaling.remix(self.prior, coefficients, misfits, precisions, logs, scales.counts, scales.tables, rng)

    def _solve(self, logs: Array, precisions: Array) -> tuple[Factorization | None, float, Array]:
        """The Gaussian of `x`, and what `scaling.marginal` gives."""
        system, weights = cast(Factored, self.system), np.exp(-2 * logs)
        if (found := system.solve(weights[:-1], precisions * weights[-1])) is None:
            return None, -math.inf, np.zeros(len(logs))
        at_mean = system.misfits(found.mean), system.coefficients(found.mean)
        return found, *scaling.marginal(*at_mean, precisions, found.log_det, logs, self.scales.counts)
