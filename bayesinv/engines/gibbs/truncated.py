"""The sampler of a truncated Gaussian prior: Hamiltonian moves that reflect at its limits, and moves of the scales."""

from copy import copy
from typing import Self

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.polyhedra import half_spaces
from bayesinv._core.linalg.roots import svd
from bayesinv.engines.gibbs import sites
from bayesinv.engines.gibbs.compiled import bouncing
from bayesinv.engines.gibbs.inputs import DataSet, Scales, check_seen
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.mcmc.chains import State
from bayesinv.engines.propagation import Coordinates
from bayesinv.problem import Problem

_FRACTIONS = (0.0, 0.5, 0.9, 0.99)


class Truncated(GibbsKernel):
    """Samples `u` in `x = origin + modes @ u`, where `u` is about standard normal at the `reference` scales.

    Each data set, and the prior, is one term `exp(-(uᵀ gram u - 2 linear · u + square) / 2ρ²) / ρ^count`, where `ρ` is
    its scale over the reference. The modes make the prior's `gram` diagonal, so the prior sets a fraction of each.

    Given `x`, a scale can hardly move, since all the modes that it sets pin it down. So the sweeps also *stretch* a
    scale together with those modes, about their `anchor`: an interweaving of the centred and non-centred forms.
    """

    moves, is_compiled = "bounces", True

    def __init__(self, problem: Problem, sets: list[DataSet], sweeps: int | None) -> None:
        coordinates = Coordinates(problem.prior)
        basis, rank = coordinates.basis, coordinates.rank
        super().__init__(Scales(problem, sets, rank), sweeps)
        check_seen(sets, coordinates.root.null, coordinates.root.accuracy)
        terms = sites.terms_of(sets, coordinates)
        found = sites.fit(terms, self.scales, coordinates)

        whitening = found.root @ svd(found.root[:rank], full=True)[2].T
        self.origin, self.modes = coordinates.origin + basis @ found.center, basis @ whitening
        self.reference = found.logs
        weighted = [term * np.exp(-log) for term, log in zip(terms, found.logs, strict=True)]
        parts = [(term[:, :-1] @ whitening, term[:, -1] - term[:, :-1] @ found.center) for term in weighted]
        rows, heights = coordinates.rows @ whitening, coordinates.rows @ found.center
        self.model: tuple[Array, ...] = (
            *_quadratics(parts),
            self.scales.counts,
            found.precision @ rows**2,
            found.logs,
            *half_spaces(rows, coordinates.lower - heights, coordinates.upper - heights),
        )
        self.stretches = self._stretches(parts)
        self.fewest = int(np.clip(64 // basis.shape[1], 1, 16))

    @property
    def frame(self) -> tuple[Array, Array]:
        """The origin and the basis of the coordinates that `with_terms` takes."""
        return self.origin, self.modes

    def with_terms(self, terms: list[Array]) -> Self:
        """A copy with another `[J r]` for each data set."""
        weighted = [term * np.exp(-log) for term, log in zip(terms, self.reference, strict=False)]
        found = _quadratics([(term[:, :-1], term[:, -1]) for term in weighted])
        other = copy(self)
        other.model = (
            *(np.concatenate([new, old[-1:]]) for new, old in zip(found, self.model, strict=False)),
            *self.model[3:],
        )
        return other

    def _stretches(self, parts: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
        """For each: the scale, the modes of which its term sets over some fraction, and where that term is least."""
        k = self.modes.shape[1]
        owners, masks, anchors = [], [], []
        for index in self.scales.unknown:
            matrix, residual = parts[index]
            fractions, size = (matrix**2).sum(axis=0), 0
            for least in _FRACTIONS[::-1] if index == len(parts) - 1 else _FRACTIONS[1:2]:
                mask = fractions > least + 1e-24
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


def _quadratics(parts: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    """The `gram`, `linear` and `square` of each misfit `‖J u - r‖²`."""
    grams = np.array([matrix.T @ matrix for matrix, _ in parts])
    return grams, np.array([matrix.T @ r for matrix, r in parts]), np.array([r @ r for _, r in parts])
