"""The sampled terms, and what they estimate: `G = BᵀB`, `c = Bᵀb` and the covariance of the error, for `B = AΦ`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array


def errors_of_mean(replicates: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` draws of the error in the mean of independent `replicates`: Student's t, as their spread is estimated."""
    k = len(replicates)
    mixture = rng.standard_normal((count, k)) / np.sqrt(k * rng.chisquare(k - 1, (count, 1)))
    return np.tensordot(mixture, replicates - replicates.mean(axis=0), 1)


@dataclass(frozen=True)
class Terms:
    """Sampled rows, each with two independent estimates of parts of its row of `B`.

    The basis functions are split into groups, once for each side of `G`, and there is one sequence for each pair of a
    left and a right group. `rows`, `weights` and `data` have shape (sequences, strata, 2, steps): each stratum has two
    independent chains of `steps` rows. `left` and `right` have one more axis, for the functions in `left_members`
    and `right_members`, of shape (sequences, functions). Short groups are padded with the index `size`.
    """

    rows: Array
    weights: Array
    data: Array
    left: Array
    right: Array
    left_members: Array
    right_members: Array
    groups: tuple[int, int]
    size: int

    @staticmethod
    def pool(batches: Sequence["Terms"]) -> "Terms":
        """The average of independent batches."""
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(batch, name) for batch in batches], axis=1)
            for name in ("rows", "weights", "data", "left", "right")
        }
        joined["weights"] /= len(batches)
        return replace(batches[0], **joined)

    def _outer(self, u: Array, u_members: Array, v: Array, v_members: Array) -> Array:
        """`Σ u vᵀ` over all terms, with each sequence's block in its place."""
        blocks = u.reshape(len(u), -1, u.shape[-1]).mT @ v.reshape(len(v), -1, v.shape[-1])
        total = np.zeros((self.size + 1, self.size + 1))
        np.add.at(total, (u_members[:, :, None], v_members[:, None, :]), blocks)
        return total[:-1, :-1]

    def gram(self) -> Array:
        """`Ĝ = Σ w (u vᵀ + v uᵀ) / 2`. It is unbiased because `u` and `v` are independent given the row."""
        product = self._outer(self.left * self.weights[..., None], self.left_members, self.right, self.right_members)
        return np.asarray((product + product.T) / 2)

    def gram_errors(self, count: int, rng: np.random.Generator) -> Array:
        """`count` matrices with the covariance of `Ĝ - G`: sums of the differences of the pairs, with random signs."""
        signs = rng.choice([-1.0, 1.0], (count, *self.rows.shape[:2], 1, 1)) * np.array([[1], [-1]])
        return np.array([replace(self, weights=self.weights * sign).gram() for sign in signs])

    def _residuals(self, r: Array) -> tuple[Array, Array]:
        """Each side's part of `b - Br`: summed over the groups of a side, the whole residual."""
        padded = np.append(r, 0.0)
        left = np.einsum("ptcsw,pw->ptcs", self.left, padded[self.left_members])
        right = np.einsum("ptcsw,pw->ptcs", self.right, padded[self.right_members])
        return self.data / self.groups[0] - left, self.data / self.groups[1] - right

    def _misfits(self, r: Array) -> tuple[Array, Array]:
        """Each chain's term of `ĉ - Ĝr`, and the functions that its components belong to."""
        on_left, on_right = (self.weights * residual / 2 for residual in self._residuals(r))
        parts = [np.einsum("ptcs,ptcsw->ptcw", *pair) for pair in ((on_right, self.left), (on_left, self.right))]
        if self.groups == (1, 1):
            return parts[0] + parts[1], self.left_members
        return np.concatenate(parts, axis=-1), np.hstack([self.left_members, self.right_members])

    def moment(self) -> Array:
        """`ĉ = Σ w b (u + v) / 2`. It shares its samples with `Ĝ`, so most of their errors cancel in `ĉ - Ĝr`."""
        misfits, members = self._misfits(np.zeros(self.size))
        return np.bincount(members.ravel(), misfits.sum(axis=(1, 2)).ravel(), self.size + 1)[:-1]

    def _differences(self, r: Array) -> tuple[Array, Array]:
        misfits, members = self._misfits(r)
        return misfits[:, :, 0] - misfits[:, :, 1], members

    def covariance(self, r: Array, white: Array | None = None) -> Array:
        """The covariance of `ĉ - Ĝr` over repeated runs.

        The two chains of a stratum are independent and alike, so the square of their difference is an unbiased estimate
        of the variance of their sum, however the strata differ and however the steps of a chain are correlated.

        A regression weighted by that estimate leans on the directions in which it is by chance too small. Given the
        whitener `white` that it leads to, each pair is instead measured against the others alone, which divides its
        square by one less its leverage. For equal leverages this is the factor of Hartlap et al. (2007).
        """
        differences, members = self._differences(r)
        if white is not None:
            precision = np.pad(white.T @ white, (0, 1))[members[:, :, None], members[:, None, :]]
            leverage = np.sum(differences @ precision * differences, axis=-1, keepdims=True)
            # A pair that is alone in its direction has a leverage of one. Its error is then taken ten times over.
            differences = differences / np.sqrt(np.clip(1 - leverage, 0.01, 1))
        return self._outer(differences, members, differences, members)

    def effective_pairs(self, r: Array) -> float:
        """How many equal pairs would estimate the total variance as well as these do."""
        variances = np.sum(self._differences(r)[0] ** 2, axis=-1)
        return float(1 / np.sum((variances / variances.sum()) ** 2)) if variances.any() else np.inf

    def squared_residual(self, r: Array) -> tuple[float, float]:
        """An unbiased estimate of `‖b - Br‖²` over all rows, and its standard error."""
        on_left, on_right = self._residuals(r)
        chains = np.sum(self.weights * on_left * on_right, axis=-1)
        return float(chains.sum()), float(np.linalg.norm(np.diff(chains)))

    def by_row(self) -> tuple[Array, Array]:
        """`B` and `b` at the rows that every basis function has been sampled in: the means over all visits."""
        rows, first, place = np.unique(self.rows, return_index=True, return_inverse=True)
        sums, visits = np.zeros((2, len(rows), self.size + 1))
        for values, members in ((self.left, self.left_members), (self.right, self.right_members)):
            index = (place.reshape(self.rows.shape)[..., None], members[:, None, None, None, :])
            np.add.at(sums, index, values)
            np.add.at(visits, index, 1)
        seen = visits[:, :-1].all(axis=1)
        return sums[seen, :-1] / visits[seen, :-1], self.data.ravel()[first[seen]]
