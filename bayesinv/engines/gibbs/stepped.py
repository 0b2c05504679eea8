"""Moves for the Gaussians of `systems` that are truncated, or too large to factor."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import lsqr

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.polyhedra import half_spaces
from bayesinv.engines.gibbs import sites
from bayesinv.engines.gibbs.compiled import bouncing, cells
from bayesinv.engines.gibbs.inputs import DataSet, Scales
from bayesinv.engines.gibbs.systems import Stacked, Stepped, Term, cholesky
from bayesinv.engines.mcmc.chains import State
from bayesinv.engines.propagation import Coordinates


class Cells(Stepped):
    """Overrelaxed Gibbs moves of one cell at a time. A sweep costs two products with the sparse operator."""

    name = "cells"

    def __init__(
        self, terms: list[Term], penalty: Any, lower: Array, upper: Array, scales: Scales, basis: Any = None
    ) -> None:
        super().__init__(terms, penalty.shape[0], basis=basis, penalty=sparse.csr_array(penalty))
        self.lower, self.upper, self.origin = lower, upper, np.clip(_start(terms, penalty, scales), lower, upper)
        data = sparse.block_diag([term.matrix for term in terms], format="csc")
        self.columns = (*_compressed(data), data.power(2).sum(axis=0)), _compressed(sparse.csc_array(penalty))
        self.cuts = np.cumsum([0, *(len(term.target) for term in terms[:-1])])

    def begin(self) -> State:
        v = super().begin()["v"]
        return {"v": v, "residuals": np.concatenate([term.matrix @ v - term.target for term in self.terms])}

    def move(self, state: State, weights: Array, precisions: Array, rng: np.random.Generator, *, adapt: bool) -> Array:
        v, residuals = state["v"], state["residuals"]
        cells.sweep(v, residuals, self.coefficients(v), *self.columns, weights, precisions, self.lower, self.upper, rng)
        return np.add.reduceat(residuals**2, self.cuts)


def _start(terms: list[Term], penalty: Any, scales: Scales) -> Array:
    """Roughly the Gaussian mean at the first scales. Relaxed moves would carry a worse start's energy for long."""
    weights = np.exp(-scales.start)
    stack = sparse.vstack([w * m for w, m in zip(weights, [*(t.matrix for t in terms), penalty], strict=True)]).tocsr()
    target = np.concatenate([*(w * t.target for w, t in zip(weights, terms, strict=False)), np.zeros(penalty.shape[0])])
    unit = 1 / abs(stack).max()  # LSQR's tests hold an absolute epsilon
    return np.asarray(unit * lsqr(unit * stack, target, iter_lim=100)[0])


def _compressed(matrix: Any) -> tuple[Array, ...]:
    # Unsigned indices spare the compiled loop its test for negative ones.
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data


class Bouncing(Stacked, Stepped):
    """Reflecting Hamiltonian moves, in coordinates that make the Gaussian and its sites round. `basis` is square."""

    name = "bounces"

    def __init__(self, terms: list[Term], basis: Array, penalty: Any, sets: list[DataSet], scales: Scales) -> None:
        prior = scales.problem.prior
        coordinates, mean = Coordinates(prior), prior.underlying.center
        super().__init__(terms, len(coordinates.penalty), basis, penalty)
        found = sites.fit(sites.terms_of(sets, coordinates), scales, coordinates)
        self.origin = np.linalg.solve(basis, coordinates.origin - mean + coordinates.basis @ found.center)
        self.logs = found.logs
        matrix, low, high = coordinates.constraints.ranges
        self.rows, self.lower, self.upper = matrix @ basis, low - matrix @ mean, high - matrix @ mean
        self.equalities = coordinates.constraints.equalities[0] @ basis
        # The equalities do not change along a move. As sites, they fix an improper direction that the data do not see.
        self.sites = np.vstack(
            [np.sqrt(found.precision)[:, None] * self.rows, np.exp(-self.logs[-1]) * self.equalities]
        )
        self.sites_gram = self.sites.T @ self.sites

    def load(self, terms: list[Term]) -> None:
        super().load(terms)
        self.grams = np.array([term.matrix.T @ term.matrix for term in terms])

    def stiffness(self, penalty: Any) -> float:
        """By what factor the variance of some direction exceeds that which moves of single cells see."""
        to_cells = np.linalg.inv(self.basis)
        gram = np.tensordot(np.exp(-2 * self.logs[:-1]), self.grams, 1) + self.sites_gram
        gram = to_cells.T @ gram @ to_cells + np.exp(-2 * self.logs[-1]) * (penalty.T @ penalty).toarray()
        scale = np.sqrt(gram.diagonal())
        return float(1 / max(np.linalg.eigvalsh(gram / np.outer(scale, scale))[0], EPS))

    def begin(self) -> State:
        return super().begin() | {"step": 0.5 * self.size**-0.25}

    def move(self, state: State, weights: Array, precisions: Array, rng: np.random.Generator, *, adapt: bool) -> Array:
        v, row_weights = state["v"], weights[self.owners]
        prior = np.sqrt(precisions)[:, None] * (np.eye(self.count, self.size) if self.penalty is None else self.penalty)
        gram = np.tensordot(weights, self.grams, 1) + self.sites_gram
        gram += np.diag(prior.sum(axis=0) ** 2) if self.penalty is None else prior.T @ prior
        lower = cholesky(gram, lambda: [np.sqrt(row_weights)[:, None] * self.matrix, self.sites, prior])
        root = lapack.dtrtri(lower, lower=1)[0].T
        if count := len(self.equalities):
            root = root @ np.linalg.qr((self.equalities @ root).T, mode="complete")[0][:, count:]
        force = (row_weights * (self.target - self.matrix @ v)) @ self.matrix - (prior @ v) @ prior
        heights, narrow, k = self.rows @ v, self.sites @ root, root.shape[1]
        normals, offsets = half_spaces(self.rows @ root, self.lower - heights, self.upper - heights)
        u, hessian, impulses = np.zeros(k), np.eye(k) - narrow.T @ narrow, np.zeros((len(offsets), len(offsets)))
        given = hessian, force @ root, normals, offsets, np.ones(k), impulses
        chance, _ = bouncing.leapfrog(u, *given, state["step"], rng)
        if adapt:
            state["step"] = bouncing.tuned(state["step"], chance)
        v += root @ u
        return self.misfits(v)
