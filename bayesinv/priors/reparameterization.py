"""Coordinates `z` in which a prior is standard normal, or near it.

The latent vector `v = offset + basis @ z` is `x` itself, its logarithm, or each parameter's free coordinate. Vectors
lie along the last axis. A scale in `values` is a number, or a column with a row for each vector.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array
from bayesinv._core.linalg.fields import Field, StoredField
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.domains.base import on_grid
from bayesinv.operators.base import Matrix, Operator
from bayesinv.priors.constraints import Constraints
from bayesinv.priors.lengths import ERROR, InterpolatedField, LengthLattice

_DENSE_ROOT = 1200  # cells up to which a dense root is quicker than a field with much more white noise than cells


class Quadratic(NamedTuple):
    """Near `z`, the log prior of `z + step` is `-½ ‖root step - residual‖²`, up to a constant.

    `root` is an upper triangle, or only its diagonal.
    """

    root: Array
    residual: Array

    def times(self, step: Array) -> Array:
        """`root step`."""
        return self.root * step if self.root.ndim == 1 else step @ self.root.T


class Reparameterization(ABC):
    """`flat` marks the coordinates that the prior leaves free. `constraints`, if any, limit `v`."""

    prior: Any
    offset: Array
    flat: Array
    constraints: Constraints | None = None
    is_matrix_free = False
    has_quadratic = True
    """Whether `quadratic` describes the prior. If not, the engines fit a Gaussian to its density."""

    @abstractmethod
    def basis(self, length: float | None) -> Array:
        """The basis at unit `prior_std`. It changes continuously with an unknown `prior_length`."""

    def operator(self, length: float | None) -> Operator:
        """The same, by its products."""
        return Matrix(self.basis(length))

    def matrix_free(self) -> Self:
        """Coordinates whose `operator` stores no `n × n` array, if the prior has such; and else these."""
        return self

    @property
    def has_barrier(self) -> bool:
        """Whether the mode moves with the weight of the barrier at bounds."""
        return self.constraints is not None

    @property
    def can_draw(self) -> bool:
        return not self.flat.any()

    @property
    def error(self) -> float:
        """How far the correlations that `operator` gives may be from the prior's."""
        return 0.0

    def length_in(self, values: Values) -> Any:
        """What `basis` and `operator` take as `length`."""
        return None

    def curvature(self, x: Array, values: Values, scales: Array) -> Array | None:
        """Minus the Hessian of the prior's log density in `x`, or None at a kink.

        It is found by differences, at fractions of the `scales` over which the likelihood changes.
        """
        steps = np.where(np.isfinite(scales), scales, np.abs(x).max() or 1.0)

        def differenced(steps: Array) -> Array:
            rise = self.prior.gradient(x - np.diag(steps), values) - self.prior.gradient(x + np.diag(steps), values)
            return np.asarray(rise / (2 * steps[:, None]))

        steps = np.fmin(steps, np.abs(differenced(1e-2 * steps).diagonal()) ** -0.5)
        wide, narrow = differenced(1e-2 * steps), differenced(1e-3 * steps)
        return (wide + wide.T) / 2 if np.abs((wide - narrow) * np.outer(steps, steps)).max() < 1e-2 else None

    def stretch(self, values: Values) -> Array:
        """What the unit basis's columns are multiplied by."""
        return np.where(self.flat, 1.0, values.get("prior_std", 1.0))

    def x(self, v: Array) -> Array:
        return v

    def latent(self, x: Array) -> Array:
        """The inverse of `x`; not finite outside its range."""
        return x

    def log_slope(self, v: Array) -> Array:
        """`ln dx/dv`, entry by entry."""
        return np.zeros(v.shape)

    def log_prior(self, z: Array, v: Array, values: Values) -> Array:
        """The log density of `z`."""
        proper = z[..., ~self.flat] if self._has_flat else z
        return np.asarray(-0.5 * (np.vecdot(proper, proper) + proper.shape[-1] * LOG_2PI))

    @cached_property
    def _has_flat(self) -> bool:
        return bool(self.flat.any())

    def gradient(self, z: Array, v: Array, values: Values) -> tuple[Array | float, Array | float]:
        """The partial derivatives of `log_prior` in `z` and in `v`."""
        return np.where(self.flat, 0.0, -z), 0.0

    def quadratic(self, z: Array, v: Array, barrier: float) -> tuple[float, Quadratic]:
        """The smooth log prior that searches climb, and its shape.

        With a `barrier` of 1 its peak is that of `z`. As that falls to 0, it moves to where `map_estimate` wants it.
        """
        root = 1.0 - self.flat
        return float(Reparameterization.log_prior(self, z, v, {})), Quadratic(root, -root * z)

    def norm(self, z: Array) -> float | None:
        """The penalty of Tikhonov's method at unit scale, if the prior has one."""
        return None

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Rows of `z` from a proper prior."""
        return rng.standard_normal((count, len(self.flat)))

    def as_start(self, start: Any) -> Array:
        """A user's starting point, as a checked, flat `x`."""
        return on_grid(as_array(start, "start"), self.prior.grid, "start")

    def _is_inside(self, v: Array) -> Any:
        return self.constraints is None or self.constraints.contains(v)


class Centered(Reparameterization):
    """For a prior that is known only by its density: `z` is `x` less the prior's centre."""

    has_quadratic = False

    def __init__(self, prior: Any, *, can_draw: bool) -> None:
        self.prior = prior
        self.offset = np.array(prior.center, dtype=float).reshape(-1)
        self.flat = np.ones(prior.grid.size, dtype=bool)
        self.constraints = prior.constraints
        self._can_draw = can_draw

    @property
    def can_draw(self) -> bool:
        return self._can_draw

    def basis(self, length: float | None) -> Array:
        _require_dense(len(self.flat))
        return np.eye(len(self.flat))

    def operator(self, length: float | None) -> Operator:
        return _Identity(len(self.flat))

    def stretch(self, values: Values) -> Array:
        return np.ones(len(self.flat))

    def log_prior(self, z: Array, v: Array, values: Values) -> Array:
        density = self.prior.log_density(v, values)
        return np.where((density < np.inf) & self._is_inside(v), density, -np.inf)  # NaN and poles have no mass

    def gradient(self, z: Array, v: Array, values: Values) -> tuple[Array | float, Array | float]:
        return 0.0, np.reshape(self.prior.gradient(v, values), v.shape)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        if not any(map(np.ndim, values.values())):
            return np.asarray(np.reshape(self.prior.draw(values, count, rng), (count, -1)) - self.offset)
        rows = [{name: float(a[i, 0]) if np.ndim(a) else a for name, a in values.items()} for i in range(count)]
        return np.concatenate([self.draw(own, 1, rng) for own in rows])


class Whitening(Reparameterization):
    """For a Gaussian prior: its white coordinates, and then those of its null space."""

    def __init__(self, prior: Any, gaussian: Any) -> None:
        self.prior = prior
        self.gaussian = gaussian
        self.offset = np.array(gaussian.center)
        self._has_length = any(not isinstance(gaussian.scales[name], float) for name in gaussian.length_names)

    def matrix_free(self) -> Self:
        other = copy.copy(self)
        other.is_matrix_free = True
        return other

    @cached_property
    def flat(self) -> Array:  # type: ignore[override]
        if self.is_matrix_free:
            field = self._field(self._lattice.typical if self._has_length else None)
            width, null = field.width, field.null.shape[1]
        elif self._has_length:
            width, null = len(self.offset), 0
        else:
            width, null = self._fixed[1], self._fixed[0].shape[1] - self._fixed[1]
        return np.arange(width + null) >= width

    @property
    def error(self) -> float:
        return ERROR if self.is_matrix_free and self._has_length else 0.0

    def _field(self, length: float | None) -> Field:
        if self._has_length and length is not None:
            return InterpolatedField(self._lattice, length)
        return self._known_field

    @cached_property
    def _known_field(self) -> Field:
        field: Field = self.gaussian.field()
        is_padded = field.size <= _DENSE_ROOT and field.width > 4 * field.size
        return StoredField(self.gaussian.root()) if is_padded else field

    @cached_property
    def _lattice(self) -> LengthLattice:
        return LengthLattice(self.gaussian)

    @cached_property
    def _fixed(self) -> tuple[Array, int]:
        _require_dense(len(self.offset))
        root = self.gaussian.root()
        return np.hstack([root.matrix, root.null]), root.matrix.shape[1]

    def operator(self, length: float | None) -> Operator:
        if not self.is_matrix_free:
            return super().operator(length)
        return _FieldBasis(self._field(length))

    def basis(self, length: float | None) -> Array:
        if self.is_matrix_free:
            return self.operator(length).to_dense()
        if not self._has_length:
            return self._fixed[0]
        # A pivoted factor changes its order and its rank with the length. The symmetric one does not.
        _require_dense(len(self.offset))
        root = self.gaussian.root(length).matrix
        variances, vectors = np.linalg.eigh(root @ root.T)
        return np.asarray(vectors * np.sqrt(np.maximum(variances, 0)) @ vectors.T)

    def length_in(self, values: Values) -> Any:
        return self.gaussian.length_in(values)

    def norm(self, z: Array) -> float:
        return float(np.linalg.norm(z[~self.flat]))


class ReferenceWhitening(Whitening):
    """For bounded and sparse priors: the coordinates of the untruncated Gaussian, or of the one with the same penalty.

    That Gaussian only directs the search and shapes the proposals. `log_prior` is the prior's own.
    """

    def __init__(self, prior: Any, gaussian: Any) -> None:
        super().__init__(prior, gaussian)
        self.mixture = prior.underlying.scale_mixture
        self.constraints = prior.constraints
        self._last_mass = (np.nan, np.nan)

    def matrix_free(self) -> Self:
        return self

    def log_prior(self, z: Array, v: Array, values: Values) -> Array:
        if self.mixture is None:
            density = super().log_prior(z, v, values)
        else:
            density = self.mixture.log_shape(self.mixture.sizes(v) / values["prior_std"]).sum(axis=-1)
        if self.constraints is not None:
            density = np.where(self._is_inside(v), density - self._log_mass(values["prior_std"]), -np.inf)
        return np.where(density < np.inf, density, -np.inf)  # the horseshoe's pole has no mass, and would trap a chain

    def gradient(self, z: Array, v: Array, values: Values) -> tuple[Array | float, Array | float]:
        return super().gradient(z, v, values) if self.mixture is None else (0.0, self.mixture.gradient(v, values))

    def _log_mass(self, std: Any) -> Any:
        if self.has_fixed_mass:
            return 0.0
        if np.ndim(std):
            return self.prior.log_mass(std[:, 0])
        if std != self._last_mass[0]:  # a chain makes many steps at one scale
            self._last_mass = (std, float(self.prior.log_mass(std)))
        return self._last_mass[1]

    @cached_property
    def has_fixed_mass(self) -> bool:
        return isinstance(self.prior.scales["prior_std"], float) or bool(self.prior.is_cone)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        std = values["prior_std"]
        if np.ndim(std) and (self.constraints is None or self.has_fixed_mass):  # z is then alike at every scale
            std = 1.0
        scaled = (self.prior.draw({"prior_std": std}, count, rng) - self.offset) / std
        return np.asarray(np.linalg.lstsq(self.basis(None), scaled.T)[0].T)


class _Identity(Operator):
    def __init__(self, size: int) -> None:
        self._set(shape=(size, size))

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y


class _FieldBasis(Operator):
    """A field's covariance factor, beside its null space."""

    field: Field

    def __init__(self, field: Field) -> None:
        self._set(field=field, shape=(field.size, field.width + field.null.shape[1]))

    def apply(self, x: Array) -> Array:
        white, flat = np.split(x, [self.field.width], axis=-1)
        return np.asarray(self.field.from_white(white) + flat @ self.field.null.T)

    def adjoint(self, y: Array) -> Array:
        return np.concatenate([self.field.loads(y), y @ self.field.null], axis=-1)


def _require_dense(n: int) -> None:
    memory.require(48 * n * n, f"A dense basis for {n} unknowns", "Use fewer cells, or a Gaussian prior.")
