"""Moves for the Gaussians of `systems` that are cut off at bounds, or too large to factor."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import lsqr

from bayesinv._core.arrays import EPS, Array
from bayesinv.engines.gibbs import sites
from bayesinv.engines.gibbs.compiled import bouncing, cells
from bayesinv.engines.gibbs.inputs import Scales, walls
from bayesinv.engines.gibbs.systems import Independent, Stepped, Term, cholesky
from bayesinv.engines.mcmc.chains import State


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


class Bouncing(Independent, Stepped):
    """Hamiltonian moves for independent coefficients, in coordinates that make the Gaussian and its `sites` round."""

    name = "bounces"

    def __init__(self, terms: list[Term], basis: Array, lower: Array, upper: Array, scales: Scales) -> None:
        super().__init__(terms, int(scales.counts[-1]), basis)
        self.lower, self.upper, k = lower, upper, self.size
        stacks = [np.block([[t.matrix, t.target[:, None]], [np.zeros(k), np.sqrt(t.rest)]]) for t in terms]
        found = sites.fit([*stacks, np.eye(self.count, k + 1)], scales, basis, lower, upper)
        self.origin, self.sites = found.center, np.sqrt(found.precision)[:, None] * basis
        self.logs = found.logs
        self.grams = np.array([rows.T @ rows for rows in [*(term.matrix for term in terms), self.sites]])

    def stiffness(self, penalty: Any) -> float:
        """By what factor the variance of some direction exceeds that which moves of single cells see."""
        to_cells = np.linalg.inv(self.basis)
        gram = np.tensordot(np.exp(-2 * np.append(self.logs[:-1], 0.0)), self.grams, 1)
        gram = to_cells.T @ gram @ to_cells + np.exp(-2 * self.logs[-1]) * (penalty.T @ penalty).toarray()
        scale = np.sqrt(gram.diagonal())
        return float(1 / max(np.linalg.eigvalsh(gram / np.outer(scale, scale))[0], EPS))

    def begin(self) -> State:
        return super().begin() | {"step": 0.5 * self.size**-0.25}

    def move(self, state: State, weights: Array, precisions: Array, rng: np.random.Generator, *, adapt: bool) -> Array:
        v, k, row_weights = state["v"], self.size, weights[self.owners]
        prior = np.sqrt(precisions)[:, None] * np.eye(self.count, k)
        gram = np.tensordot(np.append(weights, 1.0), self.grams, 1) + np.diag(prior.sum(axis=0) ** 2)
        lower = cholesky(gram, lambda: [np.sqrt(row_weights)[:, None] * self.matrix, self.sites, prior])
        root = lapack.dtrtri(lower, lower=1)[0].T
        force = (row_weights * (self.target - self.matrix @ v)) @ self.matrix
        force[: self.count] -= precisions * v[: self.count]
        offset, narrow, u = self.basis @ v, self.sites @ root, np.zeros(k)
        normals, distances = walls(self.basis @ root, self.lower - offset, self.upper - offset)
        hessian, kicks = np.eye(k) - narrow.T @ narrow, np.zeros((len(distances), len(distances)))
        chance, _ = bouncing.glide(u, hessian, force @ root, normals, distances, np.ones(k), kicks, state["step"], rng)
        if adapt:
            state["step"] = bouncing.tuned(state["step"], chance)
        v += root @ u
        return self.misfits(v)
