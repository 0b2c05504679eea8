"""The prior's factor: a Gaussian prior itself, or a Gaussian lower bound that follows the approximation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import packed
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.precision import Precision
from bayesinv.engines import limits
from bayesinv.engines.variational.detail import hidden_detail
from bayesinv.engines.variational.gaps import gap_variances, widened
from bayesinv.engines.variational.products import SINGLE
from bayesinv.engines.variational.terms import Term, diagonal_term, rescaled
from bayesinv.priors.adaptive.field_differences import Differences, Rows, add_stored
from bayesinv.problem import Problem

_LEAST = 1.0  # added to the mean's energy, so that on a blank picture the scale is as large as the data allow
_FIRST = 0.2  # the size of a difference at the start, in units

# The fixed point of the bound is too cautious about real pictures. These constants were set on crops of test pictures,
# and trade closeness to Adaptive's exact posterior for a sharper mean and a band that covers about what it says.
STRENGTH = 1.3  # on the number of directions that the data determine
SHRINKAGE = 0.89  # of the posterior covariance of a group, for each of its differences
IN_VOLUMES = 2.1, 0.8  # the same two, for the seven differences in a volume
RESPONSE = 0.4  # of the curvature to the energy of the mean
GRAIN = 25.0  # how much wider the band is where a height above the bound is uncertain


class Penalty(ABC):
    """`std` is the current `prior_std`, and `null` holds the flat directions. `center` is in the units of `x`."""

    std: float
    null: Array
    unit: float
    degree: float
    strength = 1.0
    """The factor on the number of directions that the data determine, where the scale is fitted to that."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.prior = problem, problem.prior.underlying
        self.center = self.prior.center
        self.hyperprior = problem.unknowns.get("prior_std")

    @abstractmethod
    def start(self, unit: float) -> None:
        """Set the unit of `x`, which is about how much it varies, and a first precision."""

    @abstractmethod
    def refit(self, mean: Array, deviations: Array, explained: float, novelty: float) -> None:
        """Follow the mean and draws about it. The latest draws get the weight `novelty`, and earlier ones the rest."""

    @abstractmethod
    def force(self, mean: Array) -> Array:
        """The gradient of the factor's logarithm."""

    @abstractmethod
    def terms(self) -> list[Term]: ...

    def curvatures(self, mean: Array, exposure: Array, pulls: Callable[[], Array]) -> list[Term]:
        """The precision for error bars. `exposure` is the diagonal of the data's precision; see `Iteration.pulls`."""
        return self.terms()


def penalty_kind(problem: Problem) -> type[Penalty] | None:
    """The kind of factor that suits the problem's prior, if any does."""
    prior: Any = problem.prior.underlying
    if prior.local_covariances is not None:
        return LocalCovariances
    if getattr(prior.scale_mixture, "rate", None) is not None:
        return LaplaceGroups
    if prior.gaussian is None or set(prior.scales) - {"prior_std", *problem.known}:
        return None
    return GaussianPenalty if GaussianPenalty.has_precision(prior.gaussian) else None


class Reweighted(Penalty):
    """A precision matrix for each group of differences, which depends on their expected outer product."""

    differences: Differences
    weights: Array
    covariances: Array

    def start(self, unit: float) -> None:
        self.unit = unit
        parts = self.differences.parts
        self.covariances = np.zeros((parts * (parts + 1) // 2, self.differences.count), SINGLE)
        self.weights = packed.add_to_diagonal(self.covariances.copy(), _FIRST**-2 / parts)

    def _groups(self, mean: Array) -> Array:
        return self.differences.apply((mean - self.center / self.unit)[None]).astype(SINGLE)

    def _follow(self, deviations: Array, novelty: float) -> None:
        self.covariances *= 1 - novelty
        self.covariances += novelty * packed.outer(self.differences.apply(deviations))

    def force(self, mean: Array) -> Array:
        return np.asarray(-self.differences.adjoint(packed.times(self.weights, self._groups(mean)))[0])

    def terms(self) -> list[Term]:
        return [self._term(self.weights)]

    def _term(self, weights: Array) -> Term:
        return Term(
            *self.differences.normal(weights), partial(_group_noise, self.differences, packed.cholesky(weights))
        )


def _group_noise(differences: Differences, factors: Array, count: int, rng: np.random.Generator) -> Array:
    white = rng.standard_normal((count, differences.parts, differences.count), SINGLE)
    return differences.adjoint(packed.times(factors, white, lower=True))


class LocalCovariances(Reweighted):
    """For `Adaptive`."""

    degree = 2

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.model = self.prior.local_covariances
        self.differences, self.null = self.model.differences, self.model.null
        self.center = np.zeros(problem.grid.size)
        self.strength, self.shrinkage = IN_VOLUMES if self.differences.parts > 3 else (STRENGTH, SHRINKAGE)

    def start(self, unit: float) -> None:
        super().start(unit)
        self.std = 0.03 * _FIRST * unit
        self.baseline = None if self.model.baseline is None else self.model.baseline / unit
        self.cells = self.variances = np.zeros(1, SINGLE)

    def refit(self, mean: Array, deviations: Array, explained: float, novelty: float) -> None:
        self._follow(deviations, novelty)
        self.deviation = deviations[0]
        groups, squares = self._groups(mean), None
        if self.baseline is not None:
            self.variances = (1 - novelty) * self.variances + novelty * np.mean(deviations**2, axis=0)
            squares = ((mean - self.baseline) ** 2 + self.variances).astype(SINGLE)
        products = packed.outer(groups) + self.shrinkage**self.differences.parts * self.covariances
        self.weights, self.cells, std = self.model.precisions(products, squares, self.std / self.unit)
        self.std = std * self.unit
        # The scale moves slowly under its own update, so the precisions are brought to MacKay's condition at once.
        energy = float(self._energies(groups).sum(dtype=float))
        if self.baseline is not None:
            energy += float(self.cells @ (mean - self.baseline) ** 2)
        assert self.hyperprior is not None
        factor = (self.std / rescaled(self.std, energy + _LEAST, explained, 2, self.hyperprior)) ** 2
        self.weights *= factor
        self.cells *= factor

    def _energies(self, groups: Array) -> Array:
        return np.asarray((groups * packed.times(self.weights, groups))[0].sum(axis=0))

    def force(self, mean: Array) -> Array:
        return super().force(mean) - (0 if self.baseline is None else self.cells * (mean - self.baseline))

    def terms(self) -> list[Term]:
        return super().terms() + ([] if self.baseline is None else [diagonal_term(self.cells)])

    def curvatures(self, mean: Array, exposure: Array, pulls: Callable[[], Array]) -> list[Term]:
        """Where the mean sets a group's precision, the density is flatter than the Gaussian that touches it.

        In the heights it is not even concave, so they add nothing.
        """
        energies, own = self._energies(self._groups(mean)), sum(term.diagonal for term in self.terms())
        factors = hidden_detail(self.differences, energies, pulls() / np.where(own, own, np.inf))
        energies *= RESPONSE
        if self.baseline is not None:
            heights = np.abs(mean - self.baseline)
            factors = np.sqrt(factors)  # the widening by the heights measures much the same
            energies += self.differences.of_cells(self.cells * heights * (heights + GRAIN * np.sqrt(self.variances)))
        added = gap_variances(self.differences, mean + self.deviation, exposure)
        return [self._term(widened(self.weights / (factors * (1 + energies)), added))]


class LaplaceGroups(Reweighted):
    """For `TotalVariation` and `Laplace`: the bound of Babacan, Molina and Katsaggelos."""

    degree = 1

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.model = self.prior.scale_mixture
        self.gain = float(np.abs(self.model.penalty.data).max())
        self.differences, self.null = Rows(self.model.penalty / self.gain, self.model.parts), self.model.null

    def start(self, unit: float) -> None:
        super().start(unit)
        self.std = self.problem.known.get("prior_std", _FIRST * unit * self.gain)
        if self.hyperprior is not None:
            self.std = float(np.clip(self.std, *self.hyperprior.quantile([0.01, 0.99])))

    def refit(self, mean: Array, deviations: Array, explained: float, novelty: float) -> None:
        self._follow(deviations, novelty)
        groups = self._groups(mean)
        products = packed.outer(groups) + self.covariances
        squares = packed.trace(products)
        self.sizes = np.sqrt(np.where(squares > 0, squares, squares.max()))  # a group may have no differences
        slope = self.model.rate * self.unit * self.gain
        if self.hyperprior is not None:
            energy = slope / self.std * float(((groups[0] ** 2).sum(axis=0) / self.sizes).sum(dtype=float))
            self.std = rescaled(self.std, energy + _LEAST, explained, 1, self.hyperprior)
        self.weights = packed.add_to_diagonal(np.zeros_like(products), slope / self.std / self.sizes)

    def curvatures(self, mean: Array, exposure: Array, pulls: Callable[[], Array]) -> list[Term]:
        """The second derivative of the bound in the mean, which is smaller across an edge."""
        return [self._term(self.weights - self.weights[0] * packed.outer(self._groups(mean) / self.sizes))]


class GaussianPenalty(Penalty):
    """A Gaussian prior. A stationary one that has no sparse precision is given reflecting edges."""

    degree = 2

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        prior: Any = self.prior.gaussian
        size = prior.grid.size
        stored = prior.stored_precision()
        if stored is None and size <= limits.DENSE_SWEEP and (root := prior.root()).matrix.shape == (size, size):
            stored = Precision(np.linalg.inv(root.matrix))
        self.precision: Any = stored or _Stationary(prior)
        self.null = np.zeros((size, 0)) if stored is None else prior.null_space
        self.diagonal = self.precision.diagonal if stored is None else stored.matrix.diagonal()

    @staticmethod
    def has_precision(prior: Any) -> bool:
        return prior.stored_precision() is not None or _Stationary(prior).stds is not None

    def start(self, unit: float) -> None:
        self.unit = unit
        self.std = self.problem.known.get("prior_std", _FIRST * unit * float(np.sqrt(self.diagonal.mean())))
        if self.hyperprior is not None:
            self.std = float(np.clip(self.std, *self.hyperprior.quantile([0.01, 0.99])))

    def refit(self, mean: Array, deviations: Array, explained: float, novelty: float) -> None:
        if self.hyperprior is not None:
            energy = -float((mean - self.center / self.unit) @ self.force(mean))
            self.std = rescaled(self.std, energy + _LEAST, explained, 2, self.hyperprior)

    def force(self, mean: Array) -> Array:
        return np.asarray(-((self.unit / self.std) ** 2) * self.precision.times(mean - self.center / self.unit))

    def terms(self) -> list[Term]:
        ratio = self.unit / self.std
        if isinstance(self.precision, _Stationary):
            product: Any = partial(self.precision.add_product, ((ratio / self.precision.stds) ** 2).astype(SINGLE))
        else:
            product = partial(add_stored, (ratio**2 * self.precision.matrix).astype(SINGLE))
        return [Term(product, ratio**2 * self.diagonal, partial(_scaled_noise, self.precision, ratio))]


def _scaled_noise(precision: Any, ratio: float, count: int, rng: np.random.Generator) -> Array:
    return np.asarray(ratio * precision.noise(count, rng), SINGLE)


class _Stationary:
    """A precision that is diagonal in the Fourier or cosine basis. `stds` is None if the prior has no such form."""

    stds: Any

    def __init__(self, prior: Any) -> None:
        boundary = "periodic" if prior.boundary == "periodic" else "reflect"
        self.basis = FourierBasis(prior.grid.shape, boundary)
        self.stds = prior._with(boundary=boundary).fourier_stds(self.basis) if prior.grid.is_uniform else None
        if self.stds is not None and self.stds.min() < 1e-6 * self.stds.max():  # too smooth to be inverted
            self.stds = None

    @property
    def diagonal(self) -> Array:
        return np.full(self.basis.size, np.mean(self.stds**-2.0))

    def times(self, x: Array) -> Array:
        return self.basis.synthesize(self.basis.analyze(x) / self.stds**2)

    def add_product(self, gains: Array, rows: Array, out: Array) -> None:
        out += self.basis.synthesize(gains * self.basis.analyze(rows), overwrite=True)

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.basis.synthesize(rng.standard_normal((count, self.basis.size)) / self.stds)
