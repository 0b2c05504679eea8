"""The linearized posterior of a large field, which differs from the prior in few directions.

The Jacobian is held as `left @ rows`, where the `rows` are a few linear functionals of the field. All else follows
from their covariance under the prior, so no `n × n` array is formed (Spantini et al. 2015; Cui, Law and Marzouk 2016).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.fields import Field
from bayesinv._core.scales import LOG_2PI
from bayesinv.engines.laplace.gaussian import DenseGaussian, Linearization, Subspace
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.priors.reparameterization import Quadratic

_DEPENDENT = 1e-11  # of the largest variance among functionals of unit variance; below it rounding rules
_STORED = 2**22  # entries


def field_of(density: ConditionalDensity) -> Field:
    """The prior's field at unit scale, in matrix-free coordinates."""
    basis: Any = density.basis
    return basis.field  # type: ignore[no-any-return]


def covariance_times(field: Field, rows: Array) -> Array:
    """A few rows at a time, so that the field's padded work arrays stay small."""
    if not len(rows):
        return rows
    return np.concatenate(
        [field.times(block) for block in np.array_split(rows, min(1 + rows.size // 2**19, len(rows)))]
    )


def orthonormal(field: Field, functionals: Array) -> tuple[Array, Array]:
    """`left` and `rows` with `functionals = left @ rows` on the field, where the rows have unit covariance."""
    covariance = field.gram(functionals)
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = variances > _DEPENDENT * variances.max(initial=0)
    stds, axes = np.sqrt(variances[kept]), axes[:, kept]
    return sizes[:, None] * axes * stds, (axes / stds / sizes[:, None]).T @ functionals


@dataclass(frozen=True, eq=False)
class Informed(Subspace):
    """The white coordinates of the `rows`, which are `inverse @ rows @ R z`; and then all the flat coordinates.

    If it `is_stored`, that product is formed once, which spares two products with `R` in each use.
    """

    field: Field
    rows: Array
    inverse: Array
    is_stored: bool

    @cached_property
    def _axes(self) -> Array:
        return np.reshape([self.field.loads(row) for row in self.inverse @ self.rows], (-1, self.field.width))

    def project(self, z: Array) -> Array:
        white, flat = z[..., : self.field.width], z[..., self.field.width :]
        own = white @ self._axes.T if self.is_stored else self.field.from_white(white) @ self.rows.T @ self.inverse.T
        return np.concatenate([own, flat], axis=-1)

    def replace(self, z: Array, old: Array, new: Array) -> Array:
        count = len(self.rows)
        step = (new - old)[..., :count]
        change = step @ self._axes if self.is_stored else self.field.loads(step @ self.inverse @ self.rows)
        return np.concatenate([z[..., : self.field.width] + change, new[..., count:]], axis=-1)


@dataclass(frozen=True, eq=False)
class LowRankGaussian:
    """A `DenseGaussian` within the subspace, and a standard normal across it."""

    inside: DenseGaussian
    subspace: Informed
    size: int

    @property
    def triangle(self) -> Array:
        return self.inside.triangle

    @cached_property
    def mean(self) -> Array:
        return self.subspace.replace(np.zeros(self.size), 0 * self.inside.mean, self.inside.mean)

    @property
    def log_volume(self) -> float:
        return self.inside.log_volume + (self.size - len(self.triangle)) * LOG_2PI / 2

    def from_white(self, white: Array) -> Array:
        own = self.subspace.project(white)
        return self.subspace.replace(white, own, self.inside.from_white(own))

    def whiten(self, z: Array) -> Array:
        own = self.subspace.project(z)
        return self.subspace.replace(z, own, self.inside.whiten(own))

    def contract(self, gradient: Array) -> Array:
        own = self.subspace.project(gradient)
        return self.subspace.replace(gradient, own, self.inside.contract(own))

    def solve(self, gradient: Array) -> Array:
        """The covariance applied to a vector."""
        own = self.subspace.project(gradient)
        return self.subspace.replace(gradient, own, self.inside.solve(own))


@dataclass(frozen=True, eq=False)
class LowRank(Linearization):
    """`jacobian` is the derivative in the `rows`, and then in the flat coordinates, whose values here are `at_point`.

    `neglected` estimates the information that lies outside the rows: the sum of its eigenvalues over the prior's.
    It is NaN if it was not measured.
    """

    rows: Array
    at_point: Array
    neglected: float

    @classmethod
    def of(cls, density: ConditionalDensity, point: Point, jacobian: Array, rows: Array, neglected: float) -> "LowRank":
        flat = density.target.flat
        values = rows @ density.expand(point.z * ~flat)[: density.target.cells]
        root = np.r_[np.ones(len(rows)), np.zeros(flat.sum())]
        return cls(density, point, jacobian, Quadratic(root, 0 * root), rows, np.r_[values, point.z[flat]], neglected)

    def _factor(self, density: ConditionalDensity) -> Array:
        """Of the rows' covariance at unit scale."""
        if all(density.values[name] == self.anchor.values[name] for name in density.target.lengths):
            return self._own_factor
        return np.linalg.cholesky(field_of(density).gram(self.rows))

    @cached_property
    def _own_factor(self) -> Array:
        return np.linalg.cholesky(field_of(self.anchor).gram(self.rows))

    def subspace(self, density: ConditionalDensity) -> Informed:
        return self._new_subspace(density) if density.target.lengths else self._fixed_subspace

    @cached_property
    def _fixed_subspace(self) -> Informed:
        return self._new_subspace(self.anchor)

    def _new_subspace(self, density: ConditionalDensity) -> Informed:
        field, count = field_of(density), len(self.rows)
        inverse = solve_triangular(self._factor(density), np.eye(count), lower=True)
        is_stored = not density.target.lengths and count * field.width <= _STORED
        return Informed(self.prior.root == 0, field, self.rows, inverse, is_stored)

    def _likelihood(self, density: ConditionalDensity) -> tuple[Array, Array, float]:
        predicted, count = self.point.predicted, len(self.rows)
        assert predicted is not None
        design, misfit = density.whiten(predicted, self.jacobian, self._information(density))
        scaled = design[:, :count] @ self._factor(density) * density.values["prior_std"]
        peak = density.log_likelihood(predicted) + misfit @ misfit / 2
        return np.hstack([scaled, design[:, count:]]), misfit + design @ self.at_point, peak

    def gaussian(self, density: ConditionalDensity) -> Any:
        return LowRankGaussian(DenseGaussian.of(*self.system(density)), self.subspace(density), density.target.size)

    def nearest(self, density: ConditionalDensity) -> Array:
        """The least `z` at other scales for which the rows keep their values."""
        subspace, count = self.subspace(density), len(self.rows)
        inside = np.r_[subspace.inverse @ self.at_point[:count] / density.values["prior_std"], self.at_point[count:]]
        return subspace.replace(np.zeros(density.target.size), 0 * inside, inside)

    def moments(self, density: ConditionalDensity) -> tuple[Array, Array]:
        gaussian, field, std = self.gaussian(density), field_of(density), density.values["prior_std"]
        seen = std * covariance_times(field, gaussian.subspace.inverse @ self.rows)
        directions = np.vstack([seen, field.null.T])
        inverse = solve_triangular(gaussian.triangle, np.eye(len(gaussian.triangle)))[: len(directions)]
        unseen = np.maximum(std**2 * field.variance - np.einsum("ij,ij->j", seen, seen), 0)  # below it only by rounding
        spread = inverse.T @ directions
        mean = density.target.coordinates.offset + gaussian.inside.mean[: len(directions)] @ directions
        return mean, unseen + np.einsum("ij,ij->j", spread, spread)
