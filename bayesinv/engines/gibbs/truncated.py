"""The sampler of a truncated Gaussian prior: Hamiltonian moves that bounce off the bounds, and moves of the scales."""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.roots import svd
from bayesinv.engines.gibbs import sites
from bayesinv.engines.gibbs.compiled import bouncing
from bayesinv.engines.gibbs.inputs import Scales, check_seen, data_sets, walls
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.mcmc.chains import State
from bayesinv.priors.bounded import Bounded
from bayesinv.problem import Problem

_SHARES = (0.0, 0.5, 0.9, 0.99)


class Truncated(GibbsKernel):
    """Samples `u` in `x = origin + modes @ u`, where `u` is about standard normal at the `reference` scales.

    Each data set, and the prior, is one term `exp(-(uᵀ gram u - 2 pull · u + square) / 2ρ²) / ρ^count`, where `ρ` is
    its scale over the reference. The modes make the prior's `gram` diagonal, so each has a share that the prior sets.

    Given `x`, a scale can hardly move, since all the modes that it sets pin it down. So the sweeps also *stretch* a
    scale together with those modes, about their `anchor`: an interweaving of the centred and non-centred forms.
    """

    moves, is_compiled = "bounces", True

    def __init__(self, problem: Problem, sweeps: int | None) -> None:
        prior, sets = problem.prior, data_sets(problem)
        assert isinstance(prior, Bounded)
        mean, root = prior.base.center, prior.root
        basis, rank = np.hstack([root.matrix, root.null]), root.matrix.shape[1]
        super().__init__(Scales(problem, sets, rank), sweeps)
        check_seen(sets, root.null, root.accuracy)
        reduced = [part.reduced(mean) for part in sets]
        terms = [np.column_stack([term[:, :-1] @ basis, term[:, -1]]) for term in reduced]
        terms.append(np.eye(rank, basis.shape[1] + 1))
        lower, upper = (bound - mean for bound in prior.bounds)
        found = sites.fit(terms, self.scales, basis, lower, upper)

        whitening = found.root @ svd(found.root[:rank], full=True)[2].T
        self.origin, self.modes, self.reference = mean + basis @ found.center, basis @ whitening, found.logs
        weighted = [term * np.exp(-log) for term, log in zip(terms, found.logs, strict=True)]
        parts = [(term[:, :-1] @ whitening, term[:, -1] - term[:, :-1] @ found.center) for term in weighted]
        self.model = (
            np.array([matrix.T @ matrix for matrix, _ in parts]),
            np.array([matrix.T @ residual for matrix, residual in parts]),
            np.array([residual @ residual for _, residual in parts]),
            self.scales.counts,
            found.precision @ self.modes**2,
            found.logs,
            *walls(self.modes, lower - basis @ found.center, upper - basis @ found.center),
        )
        self.stretches = self._stretches(parts)
        self.fewest = int(np.clip(64 // basis.shape[1], 1, 16))

    def _stretches(self, parts: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        """For each: the scale, the modes of which its term sets more than some share, and where that term is least."""
        k = self.modes.shape[1]
        owners, masks, anchors = [], [], []
        for index in self.scales.unknown:
            matrix, residual = parts[index]
            shares, size = (matrix**2).sum(axis=0), 0
            for least in _SHARES[::-1] if index == len(parts) - 1 else _SHARES[1:2]:
                mask = shares > least + 1e-24
                # A stretch repays its cost if it frees the scale from a good part of the numbers that pin it.
                if mask.sum() > size + 0.1 * self.scales.counts[index]:
                    anchor, size = np.zeros(k), int(mask.sum())
                    anchor[mask] = np.linalg.lstsq(matrix[:, mask], residual)[0]
                    owners.append(index)
                    masks.append(mask)
                    anchors.append(anchor)
        return np.array(owners, int), np.array(masks, float).reshape(-1, k), np.array(anchors).reshape(-1, k)

    def begin(self, rng: np.random.Generator) -> State:
        k = self.modes.shape[1]
        return {"u": np.zeros(k), "logs": self.reference.copy(), "step": 0.5 * k**-0.25}

    def advance(
        self, state: State, rng: np.random.Generator, count: int, sweeps: int, *, adapt: bool
    ) -> tuple[Array, Array, dict[str, Array]]:
        scales, k = self.scales, self.modes.shape[1]
        out = np.zeros((count, k + len(scales.names) + 2))
        state["step"] = bouncing.sweep(
            state["u"], state["logs"], state["step"], adapt, sweeps, self.model, self.stretches, scales.tables, out, rng
        )
        stats = {"acceptance_rate": out[:, -2], "bounces": out[:, -1], "step_size": np.full(count, state["step"])}
        return self.origin + out[:, :k] @ self.modes.T, out[:, k:-2], stats
