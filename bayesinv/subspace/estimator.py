"""The one estimator of `G = ΦᵀAᵀZAΦ` and `c = ΦᵀAᵀZb`, of which every sampling scheme is a setting.

A row `i` is drawn first. Then two independent sets of columns each give an estimate of `(AΦ)_i`, or of the part that
belongs to a group of basis functions. With one column in each set this is the triple `(i, j, j̄)` of Polydorides, Wang
and Bertsekas (2009), equations 5 and 6; with `k` columns, `2k` entries do the work of `k²` triples.
"""

from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv.errors import InputError
from bayesinv.subspace.bases import Subspace
from bayesinv.subspace.densities import Density, Even, Fitted, bin_ends, quantiles, to_index, trial_positions
from bayesinv.subspace.sampling import TRIAL, Sampling
from bayesinv.subspace.system import CHUNK, EntrySystem
from bayesinv.subspace.terms import Terms

# Entries in a batch, the unit of parallel work and of extending a run. Each batch is stratified on its own.
_BATCH = 10**6
# Rows in a Markov chain, and its longest step as a fraction of the density's mass.
_STEPS, _STRIDE = 4, 0.25
# Pairs of chains for each basis function: the covariance of the error is s × s, and is inverted.
_PAIRS_NEEDED, _PAIRS_WANTED = 4, 20


@dataclass(frozen=True)
class Side:
    """The groups of basis functions on one side of `G`, and how each group's columns are drawn."""

    basis: Subspace
    members: Array  # (groups, functions), padded with basis.size
    edges: Array  # (groups, pieces + 1), across each group's support
    density: Density
    row_bins: int = 1  # the densities that a group has, one for each band of rows

    @staticmethod
    def uniform(basis: Subspace, n: int, width: int) -> "Side":
        """Groups of `width` neighbouring functions."""
        starts = np.arange(0, basis.size, width)
        begin, end = basis.supports()
        first, last = np.minimum.reduceat(begin, starts), np.maximum.reduceat(end, starts)
        knots = basis.edges(n)
        places = np.linspace(first, last, (last - first).max() + 1, axis=1)
        edges = np.interp(places, np.arange(len(knots)), knots)
        return Side(basis, np.minimum(starts[:, None] + np.arange(width), basis.size), edges, Even(edges))

    @property
    def pieces(self) -> int:
        return int(self.edges.shape[1] - 1)

    def fitted(self, system: EntrySystem, rows: Array, sampling: Sampling) -> tuple["Side", Array, int]:
        """This side with densities that follow `|a_ij|·‖φ_j‖₁`; each group's mass in `rows`; the entries spent."""
        groups, kind = len(self.members), sampling.density
        lo, hi = self.edges[:, 0], self.edges[:, -1]
        j = trial_positions(lo, hi, max((sampling.trial or TRIAL) * self.pieces // self.basis.size, 4), kind)
        phi = np.pad(np.abs(self.basis.rows(j.ravel(), system.shape[1])), ((0, 0), (0, 1))).reshape(*j.shape, -1)
        reach = np.take_along_axis(phi, self.members[:, None, :], axis=2).sum(axis=2)
        entries = np.abs(system.entries(rows[:, None], j.reshape(1, -1)))
        heights = entries.T.reshape(*j.shape, -1) * reach[..., None]  # (groups, columns, rows)
        if sampling.indices == "independent":
            table = heights.mean(axis=2, keepdims=True)
        else:
            table = np.add(*bin_ends(heights, kind))
        bins = table.shape[2]
        density = Fitted(lo.repeat(bins), hi.repeat(bins), table.mT.reshape(groups * bins, -1), kind)
        return replace(self, density=density, row_bins=bins), heights.mean(axis=1), entries.size

    def estimate(
        self, system: EntrySystem, i: Array, group: Array, columns: int, stratified: bool, rng: np.random.Generator
    ) -> Array:
        """Unbiased estimates of `(AΦ)[i[k], members[group[k]]]`, from `columns` columns in each piece."""
        (m, n), count = system.shape, columns * self.pieces
        edges = self.basis.edges(n)
        band = np.minimum((i * (self.row_bins / m)).astype(np.intp), self.row_bins - 1)
        which = (group * self.row_bins + band)[:, None]
        result = np.empty((len(i), self.members.shape[1]))
        step = max(CHUNK // max(count, self.basis.size // 8), 1)
        for part in (slice(start, start + step) for start in range(0, len(i), step)):
            rows = i[part, None]
            if system.offsets is None:
                q = quantiles(rng, len(rows), count, stratified=stratified, mirrored=columns % 2 == 0)
                position, weight = self.density.invert(which[part], q)
                j, weight = to_index(position, n, rng), weight / count
            else:
                j = np.clip(rows + system.offsets, 0, n - 1)
                weight = j == rows + system.offsets
            sums = self.basis.combine(j, weight * system.entries(rows, j), edges)
            result[part] = np.take_along_axis(sums, np.minimum(self.members[group[part]], self.basis.size - 1), axis=1)
        return result


class Estimator:
    """A plan for spending about `samples` entries, in batches that can run anywhere and be pooled."""

    def __init__(self, system: EntrySystem, basis: Subspace, sampling: Sampling, samples: int) -> None:
        self.system, self.basis, self.sampling = system, basis, sampling
        (m, n), s = system.shape, basis.size
        block = isqrt(s - 1) + 1
        widths = {"shared": (s, s), "row": (1, s), "block": (block, block), "component": (1, 1)}[sampling.sequences]
        self.left, self.right = (Side.uniform(basis, n, width) for width in widths)
        self.groups = (len(self.left.members), len(self.right.members))
        self.sequences = self.groups[0] * self.groups[1]
        self.steps = _STEPS if sampling.indices == "markov" else 1

        pair = 2 * self.steps * (self.left.pieces + self.right.pieces)
        least = pair * max(_PAIRS_NEEDED * s, 2 * self.sequences)
        affordable = samples // (pair * max(_PAIRS_WANTED * s, 2 * self.sequences))
        self.columns = sampling.columns or min(max(affordable // 2 * 2, 2), 8)
        stratum = pair * self.columns * self.sequences
        self.strata = max(min(samples, _BATCH) // stratum, 1)
        if self.strata > m:
            self.strata -= self.strata % m  # Every row is then visited equally often, and their choice adds no error.
        self.batch_cost = self.strata * stratum
        if samples < least * self.columns:
            raise InputError(
                f"{samples:,} samples are too few to estimate the simulation error of {s} basis functions with "
                f"{sampling.sequences!r} sequences. Use samples={least * self.columns:_} or more, or a smaller basis."
            )

        self.trial_cost = 0
        self.row_density: Density = Even(np.tile([0.0, m], (self.sequences, 1)))
        if sampling.density != "uniform":
            self._fit_densities()

    def _fit_densities(self) -> None:
        """Section 3.2.2 of the paper: the row by the product of its two masses, then the columns."""
        lo, hi = np.zeros(self.sequences), np.full(self.sequences, float(self.system.shape[0]))
        rows = trial_positions(lo[:1], hi[:1], self.sampling.trial or TRIAL, self.sampling.density)[0]
        self.left, left_mass, left_cost = self.left.fitted(self.system, rows, self.sampling)
        self.right, right_mass, right_cost = self.right.fitted(self.system, rows, self.sampling)
        self.row_density = Fitted(lo, hi, left_mass[:, None] * right_mass, self.sampling.density)
        self.trial_cost = left_cost + right_cost

    def require_memory(self, batches: int) -> None:
        numbers = 3 + self.left.members.shape[1] + self.right.members.shape[1]
        rows = batches * self.sequences * self.strata * 2 * self.steps
        # The terms, their pooled copy, and the work arrays of the covariance.
        memory.require(4 * 8 * numbers * rows, f"{rows:,} sampled rows", "Use fewer samples, or more columns a row.")

    def batch(self, rng: np.random.Generator) -> Terms:
        stratified = self.sampling.stratified
        shape = (self.sequences, self.strata, 2, self.steps)
        starts = quantiles(rng, 2 * self.sequences, self.strata, stratified=stratified)
        # A walk on the circle of quantiles leaves the uniform distribution, and so the rows' density, invariant.
        walk = rng.uniform(-_STRIDE, _STRIDE, shape)
        walk[..., 0] = starts.reshape(self.sequences, 2, self.strata).mT
        sequence = np.arange(self.sequences)
        position, weights = self.row_density.invert(sequence[:, None, None, None], walk.cumsum(axis=-1) % 1)
        i = to_index(position, self.system.shape[0], rng)
        count = i[0].size
        groups = np.divmod(sequence, self.groups[1])
        left, right = (
            side.estimate(self.system, i.ravel(), group.repeat(count), self.columns, stratified, rng).reshape(
                *shape, -1
            )
            for side, group in zip((self.left, self.right), groups, strict=True)
        )
        members = self.left.members[groups[0]], self.right.members[groups[1]]
        return Terms(i, weights / count, self.system.data(i), left, right, *members, self.groups, self.basis.size)
