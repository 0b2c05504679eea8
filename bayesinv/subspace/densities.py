"""Tables of densities on the real interval [0, n), sampled by inverting their distribution functions.

The index is the floor of the position. Since `∫ f(⌊t⌋) dt = Σ f(j)`, dividing by the density at the position gives an
unbiased estimate of the sum, whether or not the bins end on whole numbers.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesinv._core.arrays import Array

# The fraction of a fitted density that is spread evenly. It bounds the weights at ten times the uniform ones, so the
# estimate stays unbiased, with finite variance, where the kernel vanishes on the trial grid (Hesterberg, 1995).
_DEFENSIVE = 0.1


def quantiles(rng: np.random.Generator, rows: int, count: int, *, stratified: bool, mirrored: bool = False) -> Array:
    """`count` numbers in [0, 1) for each of `rows` rows, which taken together are uniform.

    A mirrored pair in a stratum integrates a straight line exactly, so that for a smooth integrand the error falls as
    `count^-2.5`, against `count^-1.5` for plain strata and `count^-0.5` for none (Haber, 1967).
    """
    if not stratified:
        return rng.random((rows, count))
    if not mirrored or count % 2:
        return np.asarray((np.arange(count) + rng.random((rows, count))) / count)
    reach = rng.random((rows, count // 2))
    centres = np.arange(1, count, 2)
    return np.asarray(np.stack([centres - reach, centres + reach], axis=-1).reshape(rows, count) / count)


def to_index(position: Array, n: int, rng: np.random.Generator) -> Array:
    """The floor of `position`, as int64 in [0, n)."""
    index = np.minimum(position, np.nextafter(float(n), 0)).astype(np.int64)
    if grain := n >> 44:
        # A double cannot reach every index of so long a range. A small cyclic shift fills in the low bits.
        index = (index - rng.integers(grain, size=index.shape)) % n
    return np.asarray(index)


@dataclass(frozen=True)
class Even:
    """Densities that give each bin the same mass. `edges` has shape (densities, bins + 1)."""

    edges: Array

    def invert(self, which: Array, q: Array) -> tuple[Array, Array]:
        """The positions at quantiles `q` of the densities `which`, and one over the density there."""
        bins = self.edges.shape[1] - 1
        scaled = q * bins
        k = np.minimum(scaled.astype(np.intp), bins - 1)
        flat = which * (bins + 1) + k
        start = self.edges.take(flat)
        width = self.edges.take(flat + 1) - start
        return start + (scaled - k) * width, bins * width


class Fitted:
    """Densities on [lo, hi) that follow `heights`, given at the `trial_positions` along the last axis."""

    def __init__(self, lo: Array, hi: Array, heights: Array, kind: str) -> None:
        heights = heights.reshape(len(lo), -1)
        level = heights.mean(axis=1, keepdims=True)
        heights = _DEFENSIVE + (1 - _DEFENSIVE) * np.divide(heights, level, out=np.ones_like(heights), where=level > 0)
        left, right = bin_ends(heights, kind)
        total = (left + right).sum(axis=1, keepdims=True) / 2
        self.lo, self.bins = lo, left.shape[1]
        self.width = (hi - lo) / self.bins
        self.left, self.right = left / total, right / total
        mass = (self.left + self.right) / 2
        # Density t takes up [t, t + 1), so that one sorted search serves the whole table.
        self.before = (np.arange(len(lo))[:, None] + np.cumsum(mass, axis=1) - mass).ravel()

    def invert(self, which: Array, q: Array) -> tuple[Array, Array]:
        """As `Even.invert`."""
        first = which * self.bins
        flat = np.clip(np.searchsorted(self.before, which + q, side="right") - 1, first, first + self.bins - 1)
        left, right = self.left.take(flat), self.right.take(flat)
        mass = np.maximum(which + q - self.before.take(flat), 0)
        # The root of left·t + (right - left)·t²/2 = mass, in the form that does not cancel.
        height = np.sqrt(left**2 + 2 * (right - left) * mass)
        width = self.width[which]
        return self.lo[which] + (flat - first + 2 * mass / (left + height)) * width, width / height


Density: TypeAlias = Even | Fitted


def trial_positions(lo: Array, hi: Array, count: int, kind: str) -> Array:
    """`count` indices in each range [lo, hi): the ends of the bins for a linear fit, else their centres."""
    fraction = np.linspace(0, 1, count) if kind == "linear" else (np.arange(count) + 0.5) / count
    position = lo[:, None] + (hi - lo)[:, None] * fraction
    return np.asarray(np.minimum(position, np.nextafter(hi, 0)[:, None]).astype(np.int64))


def bin_ends(heights: Array, kind: str) -> tuple[Array, Array]:
    """The fit's value at the left and at the right end of each bin, along the last axis."""
    return (heights[..., :-1], heights[..., 1:]) if kind == "linear" else (heights, heights)
