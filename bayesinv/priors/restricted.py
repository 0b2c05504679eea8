"""A prior that is restricted to linear constraints: what `Bounded` and `Constrained` share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import EPS, Array, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.polyhedra import half_spaces, interior_point
from bayesinv._core.linalg.roots import Root
from bayesinv._core.linalg.tilting import Tilted, log_between
from bayesinv._core.scales import Hyperprior, Values, as_rows
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior
from bayesinv.priors.conditioned import Conditioned
from bayesinv.priors.constraints import Constraints
from bayesinv.priors.reparameterization import ReferenceWhitening, Reparameterization

# A truncated field that is long or smooth cannot lie near its bound in one place and peak in another, and then its
# band misses both. So under bounds the length is short; benchmarks/positivity.py shows the gain and the price.
_LENGTH = 0.05  # of the domain's extent
_SHAPE_LENGTH = 0.15  # likewise, under other constraints; see benchmarks/shapes.py
_TILTED = 2000  # cells, up to which draws are tilted into the constraints
_TRIES = 2 * 10**7  # numbers drawn, at most, in search of draws inside the bounds


class Restricted(Prior):
    """The density of `base` where `x` meets the `limits`, normalized again.

    `given` holds the prior that the user passed, which may be restricted itself, and then the subclass's arguments.
    Once bound, `free` is the innermost prior. `base` is that with the scales `fixed` that were left out and cannot be
    inferred, and conditioned on any equalities if it is Gaussian.
    """

    free: Any
    base: Any
    given: tuple[Any, ...]
    limits: Constraints
    fixed: tuple[str, ...] = ()

    def _start(self, prior: Any, *arguments: Any) -> None:
        if not (isinstance(prior, Prior) and (prior.gaussian or prior.scale_mixture or _is_restricted(prior))):
            name = type(self).__name__
            hint = "" if getattr(prior, "has_density", True) else " It takes only its own lower= and upper=."
            raise InputError(f"{name} takes a Gaussian or sparse prior, as in {name}(Matern()); got {prior!r}.{hint}")
        self._set(base=prior, given=(prior, *arguments), hyperparameters=prior.scales)

    @abstractmethod
    def _own_limits(self, grid: Domain) -> Constraints:
        """What this prior adds to the constraints of the one inside it."""

    def with_boundary(self, boundary: str | None) -> Self:
        return self._with(given=(self.given[0].with_boundary(boundary), *self.given[1:]))

    def bind(self, grid: Domain) -> Any:
        """Under equalities alone, a Gaussian prior stays Gaussian, and is returned as such."""
        base, limits = self.given[0], self._own_limits(grid)
        while _is_restricted(base):
            base, limits = base.given[0], limits & base._own_limits(grid)
        return self._restrict(base.bind(grid), limits.checked())

    def with_sensitivity(self, sensitivity: Callable[[], Array]) -> Any:
        free = self.free.with_sensitivity(sensitivity)
        return self if free is self.free else self._restrict(free, self.limits)

    def _restrict(self, free: Any, limits: Constraints) -> Any:
        if free.gaussian and not len(limits.inequalities[1]):
            return Conditioned(free, *limits.equalities, self) if len(limits.equalities[1]) else free
        bound = self._with(free=free, base=free, grid=free.grid, limits=limits, boundary=free.boundary, fixed=())
        bound = bound._fixing(bound._fixed_length())
        if free.gaussian and len(limits.equalities[1]):
            bound = bound._with(base=Conditioned(bound.base, *limits.equalities, bound.base))
        return bound._fixing(bound._fixed_std())

    def _fixing(self, fixed: dict[str, float]) -> Self:
        scales = FrozenMap(dict(self.base.scales) | fixed)
        base = self.base._with(hyperparameters=scales)
        return self._with(base=base, hyperparameters=scales, fixed=(*self.fixed, *fixed))

    @property
    def _kind(self) -> tuple[str, str]:
        """For messages: what the prior is, and what it has."""
        return ("bounded", "bounds") if self.limits.is_box else ("constrained", "constraints")

    def _fixed_length(self) -> dict[str, float]:
        length = self.base.scales.get("prior_length", 1.0)
        if isinstance(length, Hyperprior) or set(self.base.scales) - {"prior_std", "prior_length"}:
            raise InputError(
                "The length of a {} prior cannot be inferred: the fraction of the prior inside the {} changes with it, "
                "and has no formula. Give length a number, or leave it out, or use priors.LogNormal.".format(
                    *self._kind
                )
            )
        fraction = _LENGTH if self.limits.is_box else _SHAPE_LENGTH
        return {"prior_length": fraction * self.grid.extent} if length is None else {}

    def _fixed_std(self) -> dict[str, float]:
        std, limits, free = self.base.scales["prior_std"], self.limits, self.free
        if isinstance(std, float) or self._is_independent:
            return {}
        kind, word = self._kind
        if self.is_cone:
            if self._closes_improper():
                raise InputError(
                    f"The std of this {kind} prior cannot be inferred: the {word} close off a direction that the "
                    "prior leaves flat, so the fraction of it inside them changes with std. Give std a number."
                )
            return {}
        if std is None and _is_stationary(free):
            reach = np.abs(np.array(self.bounds) - free.center).max(axis=0)
            if np.isfinite(reach).all():
                return {"prior_std": rms(reach)}
            if len(limits.equalities[1]) and (shift := np.abs(self.base.center - free.center).max()):
                return {"prior_std": 2 * float(shift)}
        raise InputError(
            f"The std of this {kind} prior cannot be inferred: its {word} are not at its mean, so the fraction of it "
            "inside them changes with std, and has no formula. Give std a number, or use one bound and put the mean "
            "there, as Positive does with no mean."
        )

    def _closes_improper(self) -> bool:
        """The mass inside a cone is free of `std` only if some improper direction leads inside, or none is limited."""
        matrix, free = self.limits.inequalities[0], self.free
        if _is_stationary(free):
            return False
        if self.limits.is_box and free.penalty is not None and _is_null(free.penalty, matrix.sum(axis=0)):
            return False
        return not _leads_inside(matrix @ self._conditioned.null_space)

    @property
    def _is_independent(self) -> bool:
        """Whether the cells are independent Gaussians under bounds, whose mass has a formula."""
        return bool(self.limits.is_box and self.base.gaussian and self.base.is_diagonal)

    @cached_property
    def _conditioned(self) -> Any:
        """`base`; or if it is sparse and there are equalities, the Gaussian with its penalty that meets them."""
        if self.base.gaussian or not len(self.limits.equalities[1]):
            return self.base
        return Conditioned(self.base.reference, *self.limits.equalities, self.base.reference)

    @cached_property
    def is_cone(self) -> bool:
        """Whether stretching `x` about the mean, or about a point that the prior rates the same, keeps the limits."""
        matrix, floors = self.limits.inequalities
        center = self._conditioned.center
        if self.base.scale_mixture and not _is_null(self.base.penalty, center - self.base.center, 1e-9):
            return False
        gaps = floors - matrix @ center
        if (np.abs(gaps) <= 1e-13 * (abs(matrix) @ np.abs(center))).all():
            return True
        if _is_stationary(self.free):
            return False
        rates = matrix @ self._conditioned.null_space
        return bool(np.abs(gaps - rates @ np.linalg.lstsq(rates, gaps)[0]).max() <= 1e-9 * np.abs(gaps).max())

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound of each cell."""
        return self.limits.lower, self.limits.upper

    @property
    def constraints(self) -> Constraints:
        return self.limits

    @property
    def underlying(self) -> Prior:
        return self.base  # type: ignore[no-any-return]

    def reparameterization(self) -> Reparameterization:
        return ReferenceWhitening(self, self._conditioned.gaussian or self.base.reference)

    @cached_property
    def center(self) -> Array:
        return self.limits.entry(self._conditioned.center)

    def default_grid(self) -> Any:
        return self.given[0].default_grid()

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return self.base.default_hyperprior(name, size)  # type: ignore[no-any-return]

    @cached_property
    def root(self) -> Root:
        """That of a Gaussian `base`."""
        return self.base.root()  # type: ignore[no-any-return]

    def log_mass(self, std: Any) -> Array:
        """The log of the normalizing constant of `base` under the limits, up to a term that depends on no unknown."""
        std = np.asarray(std, dtype=float)
        if self._conditioned is not self.base:  # each equality takes a dimension from the scale family
            return np.asarray((self._conditioned.root().basis.shape[1] - self.base.rank) * np.log(std))
        if not self._is_independent or self.is_cone:
            return np.zeros(std.shape)
        ends = (np.array(self.bounds) - self.base.center) / self.root.basis
        ends, counts = np.unique(ends, axis=1, return_counts=True)
        return np.asarray(sum(k * log_between(a / std, b / std) for a, b, k in zip(*ends, counts, strict=True)))

    def log_density(self, x: Array, values: Values) -> Any:
        """Up to a constant that depends on no unknown; minus infinity outside the limits.

        Where the covariance is singular, this is the density within its range, and `x` must lie there.
        """
        density = self.base.log_density(x, values) - self.log_mass(as_rows(values["prior_std"]))
        return np.where(self.limits.contains(x), density, -np.inf)[()]

    def gradient(self, x: Array, values: Values) -> Array:
        return self.base.gradient(x, values)  # type: ignore[no-any-return]

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """By rejection. Where that fails for a Gaussian under more than bounds, by exact Hamiltonian Monte Carlo."""
        (low, high), base, std = self.bounds, self.base, values["prior_std"]
        if self._is_independent:
            from scipy.stats import truncnorm

            mean, stds = base.center, std * self.root.basis
            ends = (low - mean) / stds, (high - mean) / stds
            return np.asarray(truncnorm.rvs(*ends, mean, stds, size=(count, len(mean)), random_state=rng))
        if self._conditioned is not base:
            raise InputError(f"{self!r} cannot be drawn from: it is sparse, and has equalities. Use a Gaussian prior.")
        if base.scale_mixture and base.on == "values" and self.limits.is_box and self.is_cone:
            offsets = base.draw(values, count, rng) - base.center  # each is symmetric, so it can be folded
            signs = np.where(np.isfinite(low), 1, np.where(np.isfinite(high), -1, np.sign(offsets)))
            return np.asarray(base.center + signs * np.abs(offsets))
        return self._draw_by_rejection(values, count, rng)

    def _draw_by_rejection(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        base, n, tilted = self.base, self.grid.size, None
        if base.gaussian and n <= _TILTED and not self.root.null.size:
            matrix, low, high = self.limits.ranges
            rows, middle = matrix @ (values["prior_std"] * self.root.matrix), matrix @ base.center
            tilted = Tilted(rows, low - middle, high - middle)
        has_chain = tilted is not None and not self.limits.is_box
        kept, size, tried = np.empty((0, n)), count + 32, 0
        while len(kept) < count:
            if tried * n > _TRIES / (30 if has_chain else 1) * min((2 * len(kept) + 8) / count, 1):  # too low a rate
                z = _draw_by_chain(*half_spaces(rows, low - middle, high - middle), count, rng) if has_chain else None
                if z is not None:
                    return np.asarray(np.clip(base.center + z @ rows[:n].T, *self.bounds))
                raise InputError(
                    f"{self!r} cannot be drawn from: only {len(kept)} of {tried} tries lay inside the {self._kind[1]}. "
                    "Use fewer cells, a longer length, or a mean further inside them."
                )
            size = min(2 * size, max(2**20 // n, 1))
            x = base.draw(values, size, rng) if tilted is None else base.center + tilted.attempt(size, rng)[:, :n]
            kept = np.vstack([kept, x[self.limits.contains(x)]])
            tried += size
        return kept[:count]

    def _inside(self) -> str:
        """The repr of the prior that was given, and what was fixed."""
        inner = self.given[0] if _is_restricted(self.given[0]) else self.base
        return repr(inner) + (f" with {' and '.join(self.fixed)} fixed" if self.fixed else "")


def _draw_by_chain(normals: Array, offsets: Array, count: int, rng: np.random.Generator) -> Array | None:
    from bayesinv._core.linalg.reflecting import truncated_normal

    # Each trajectory forgets about a third of where it began, so draws that are four apart are nearly independent.
    start = interior_point(normals, offsets)
    found = truncated_normal(normals, offsets[None], start[None], 4 * count, rng, tune=40, most=10**6)
    return None if found is None else found[0, ::4]


def _is_restricted(prior: Prior) -> bool:
    """A user's subclass with a density of its own has no `underlying` prior, and so is not."""
    return isinstance(prior, Restricted) and prior.underlying is not prior


def _is_stationary(prior: Any) -> bool:
    """Whether it is a proper field whose `prior_std` is the standard deviation of each cell."""
    return hasattr(prior, "correlation")


def _is_null(penalty: Any, direction: Array, tolerance: float = 64 * EPS) -> bool:
    return bool((np.abs(penalty @ direction) <= tolerance * (abs(penalty) @ np.abs(direction))).all())


def _leads_inside(rates: Array) -> bool:
    """Whether some combination of the columns is positive in every row that is not zero."""
    from scipy.optimize import linprog

    norms = np.linalg.norm(rates, axis=1)
    rows = rates[norms > 1e-9] / norms[norms > 1e-9, None]
    if not rows.size or (rows @ rows.sum(axis=0) > 1e-9).all():
        return True
    return bool(linprog(np.zeros(rows.shape[1]), -rows, -np.ones(len(rows)), bounds=(None, None)).success)
