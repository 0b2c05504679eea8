"""Which way to the standard form a problem takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any, TypeAlias

from scipy import sparse

from bayesinv._core import memory
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.roots import times
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.dataspace import DataSpaceSpectrum
from bayesinv.engines.gaussian.factor.dense import DenseSpectrum, Reduced, Whitened
from bayesinv.engines.gaussian.factor.economy import SquaredSpectrum
from bayesinv.engines.gaussian.factor.kronecker import KroneckerSpectrum, axis_problems
from bayesinv.engines.gaussian.factor.lowrank import TOLERANCE, LowRankSpectrum, root_rounding, truncated, truncated_for
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.engines.gaussian.factor.symmetric import SymmetricSpectrum, Symmetry, worthwhile, worthwhile_for_precision
from bayesinv.engines.gaussian.factor.transform import Response, TransformSpectrum
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convolution import Convolution
from bayesinv.operators.interpolation import Interpolation
from bayesinv.priors.base import GaussianPrior
from bayesinv.problem import Problem

Factorizer: TypeAlias = Callable[[Any], Spectrum]
"""Gives the spectrum at `prior.length_in(values)`, and shares work between lengths."""

_SMALL = 400  # up to this many unknowns, looking for a low rank costs more than it saves
_LITTLE_WORK, _MOST_WORK = 2**20, 2**29  # entries of a matrix, between which the space of the data may suit


def is_affordable(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> bool:
    """Whether some path gives the spectrum at a reasonable cost. If not, iterations take over."""
    return operator.shape[1] <= limits.DENSE_FACTOR or _fast(operator, whitener, prior) is not None


def has_closed_form(problem: Problem) -> bool:
    """Whether the problem is linear-Gaussian, with a factorization that can be afforded."""
    prior = problem.prior.gaussian
    if not problem.is_linear_gaussian or prior is None:
        return False
    given = problem.operator(), problem.weighting(), prior
    if is_affordable(*given):
        return True
    # With no scale to search for, a few solves are quicker than large blocks.
    if not problem.unknowns or set(problem.unknowns) - {"noise_std", "prior_std"}:
        return False
    symmetry = worthwhile_for_precision(*given)
    return symmetry is not None and PrecisionBlocks(symmetry).nbytes < memory.available() / 2


def factorizer(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> Factorizer:
    """The fastest path that is right for this operator, noise and bound prior."""
    if fast := _fast(operator, whitener, prior):
        return fast
    if symmetry := worthwhile_for_precision(operator, whitener, prior):
        return PrecisionBlocks(symmetry)
    return _Dense(partial(Whitened, operator, whitener), prior)


def reduced_factorizer(reduced: Reduced, prior: GaussianPrior) -> Factorizer:
    """For a whitened operator that has been reduced already."""
    rows, n = reduced.matrix.shape
    is_wide = n > _SMALL and rows <= n // 2
    return _LowRank(partial(copy, reduced), prior, 0.0) if is_wide else _Dense(partial(copy, reduced), prior)


def factorize(operator: Operator, whitener: Whitener, prior: GaussianPrior, length: float | None = None) -> Spectrum:
    """The standard form."""
    return factorizer(operator, whitener, prior)(length)


def _fast(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> Factorizer | None:
    # Which structure a prior has does not depend on its length, so any will do to ask.
    length = 0.3 * prior.grid.extent
    if (
        isinstance(operator, Convolution)
        and (operator.boundary == "periodic" or (operator.boundary == "reflect" and operator.is_symmetric))
        and whitener.uniform is not None
        and operator.grid.shape == prior.grid.shape
        and prior.fourier_stds(FourierBasis(prior.grid.shape, operator.boundary), length) is not None
    ):
        return _Transform(operator, whitener, prior)
    axes = axis_problems(operator, whitener, prior.grid)
    if axes and max(prior.grid.shape) <= limits.DENSE_FACTOR and prior.axis_roots(length):
        return _Kronecker(axes, whitener, prior)
    if _is_correlated(prior) and (symmetry := worthwhile(operator, whitener, prior, length)):
        return _Symmetric(symmetry)
    return _low_rank(operator, whitener, prior, length) if operator.shape[1] > _SMALL else None


def _low_rank(operator: Operator, whitener: Whitener, prior: GaussianPrior, length: float) -> Factorizer | None:
    rows, n = whitener.shape[0], operator.shape[1]
    most = min(n // 2, limits.DENSE_FACTOR**2 // n)
    is_sparse = isinstance(operator, Convolution) or (isinstance(operator, Matrix) and sparse.issparse(operator.matrix))
    reduced, wanted = None, min(most, rows // 2, n // 3)
    if wanted >= 32 and (
        n <= limits.DENSE_FACTOR or not is_sparse
    ):  # large sparse operators hardly ever have a low rank
        reduced = truncated(operator, whitener, wanted)
    if _in_data_space(operator, prior, length, len(reduced.matrix) if reduced else rows):
        return DataSpace(operator, whitener, prior)
    if reduced is None and rows > most:
        return None
    field = prior.fast_field(length) or (prior.field(length) if n <= limits.DENSE_FACTOR else None)
    if field is None:
        return None
    # A prior whose std differs by many orders between cells may magnify what was left out.
    if reduced and (error := reduced.error(lambda x: whitener.apply(operator.apply(x)), field)) <= 10 * TOLERANCE:
        return _LowRank(partial(copy, reduced), prior, error)
    return _LowRank(partial(Whitened, operator, whitener), prior, 0.0) if rows <= most else None


def _is_correlated(prior: GaussianPrior) -> bool:
    """Whether the prior is a proper field that is stated by its correlation."""
    return hasattr(prior, "correlation")


def _unknown_lengths(prior: GaussianPrior) -> int:
    return sum(not isinstance(prior.scales[name], float) for name in prior.length_names)


def _in_data_space(operator: Operator, prior: GaussianPrior, length: float, rank: int) -> bool:
    """Whether the covariance of the readings is the best thing to factor, for an operator of this numerical rank.

    Its rival, the low-rank form, keeps more digits. But that factors `rank` vectors of the prior's white noise.
    """
    m, n = operator.shape
    is_local = isinstance(operator, Interpolation)
    if not _is_correlated(prior) or m > (1 + is_local) * limits.DENSE_FACTOR or (m * n > _MOST_WORK and not is_local):
        return False
    unknown, field = _unknown_lengths(prior), prior.fast_field(length)
    if m > 4 * rank or (field is None and n > limits.DENSE_FACTOR):
        return False
    if n <= limits.DENSE_FACTOR and m > (n if unknown > 1 else n / 2):
        return False
    work = n * n if field is None else rank * field.width
    if unknown and n > limits.DENSE_FACTOR and rank > m / 2:
        return True
    return unknown > 1 or work > (2 if unknown else 16) * _LITTLE_WORK


class _Transform:
    def __init__(self, operator: Convolution, whitener: Whitener, prior: GaussianPrior) -> None:
        self.operator, self.whitener, self.prior = operator, whitener, prior

    @cached_property
    def response(self) -> Response:
        return Response(self.operator, self.whitener)

    def __call__(self, length: float | None) -> Spectrum:
        stds = self.prior.fourier_stds(self.response.fourier, length)
        assert stds is not None
        return TransformSpectrum(self.response, stds)


class _Kronecker:
    def __init__(self, axes: list[tuple[Operator, Whitener]], whitener: Whitener, prior: GaussianPrior) -> None:
        self.axes, self.whitener, self.prior = axes, whitener, prior

    @cached_property
    def whitened(self) -> list[Whitened]:
        return [Whitened(*axis) for axis in self.axes]

    def __call__(self, length: float | None) -> Spectrum:
        roots = self.prior.axis_roots(length)
        assert roots is not None
        return KroneckerSpectrum(list(map(DenseSpectrum, self.whitened, roots)), self.whitener)


class MatrixFactorizer(ABC):
    """Factors the matrix in `reduced`. Under a smooth field, `most` of its modes or fewer may be all that matter."""

    blur: float = 0.0
    """The singular values below which `whole` is more accurate than a call."""

    is_tried_first = False
    """Whether `whole` costs so much more than a call that it waits until the probable lengths are seen to need it."""

    def __init__(self, reduced: Callable[[], Reduced], prior: GaussianPrior) -> None:
        self._reduced, self.prior = reduced, prior

    @cached_property
    def reduced(self) -> Reduced:
        return self._reduced()

    @property
    def most(self) -> int:
        rows = len(self.reduced.matrix)
        return 2 * rows // 5 if _is_correlated(self.prior) and rows > _SMALL else 0

    @abstractmethod
    def __call__(self, length: float | None) -> Spectrum: ...

    def squared(self, length: float | None) -> Spectrum:
        """All modes, by a way that may be quicker and less accurate than `whole`."""
        return self.whole(length)

    def whole(self, length: float | None) -> Spectrum:
        """All modes, down to those that a dense root of the covariance would lose to rounding."""
        return LowRankSpectrum(self.reduced, self.prior.fast_field(length) or self.prior.field(length), 0.0)


class _LowRank(MatrixFactorizer):
    def __init__(self, reduced: Callable[[], Reduced], prior: GaussianPrior, tolerance: float) -> None:
        super().__init__(reduced, prior)
        self.tolerance = tolerance

    def __call__(self, length: float | None) -> Spectrum:
        return LowRankSpectrum(self.reduced, self.prior.field(length), self.tolerance)


class DataSpace(MatrixFactorizer):
    """Few readings of many cells. Each length is expensive."""

    def __init__(self, operator: Operator, whitener: Whitener, prior: GaussianPrior) -> None:
        super().__init__(partial(Whitened, operator, whitener), prior)
        self.operator, self.whitener = operator, whitener

    @cached_property
    def matrix(self) -> Any:
        stored = self.operator.matrix if isinstance(self.operator, Matrix) else self.operator.to_dense()
        return sparse.csr_array(stored) if sparse.issparse(stored) else stored

    @property
    def most(self) -> int:
        return 0

    def __call__(self, length: Any) -> Spectrum:
        field = self.prior.field(length)
        spectrum = DataSpaceSpectrum(self.matrix, self.whitener, field)
        # Very precise data turn to the low-rank form, if it can be afforded as often as it will be needed.
        most = limits.DENSE_FACTOR if _unknown_lengths(self.prior) else limits.DENSE_FACTOR**2 // spectrum.rows
        self.blur = spectrum.blur if field.size <= most else 0.0
        return spectrum


class _Dense(MatrixFactorizer):
    @cached_property
    def blur(self) -> float:  # type: ignore[override]
        rounds = _is_correlated(self.prior) and self.prior.boundary == "free" and self.prior.grid.is_uniform
        return root_rounding(self.reduced) if rounds else 0.0

    def __call__(self, length: float | None) -> Spectrum:
        field = self.prior.fast_field(length) if self.most else None
        if field and (reduced := truncated_for(self.reduced, field, self.most)):
            return LowRankSpectrum(reduced, field, reduced.error(partial(times, self.reduced.matrix), field))
        return DenseSpectrum(self.reduced, self.prior.root(length))

    def squared(self, length: float | None) -> Spectrum:
        return SquaredSpectrum(self.reduced, self.prior.root(length))


class _Symmetric(DataSpace):
    """Like the space of the data, it squares the operator, and each length is expensive."""

    is_tried_first = True

    def __init__(self, symmetry: Symmetry) -> None:
        super().__init__(symmetry.operator, symmetry.whitener, symmetry.prior)
        self.symmetry = symmetry

    def __call__(self, length: Any) -> Spectrum:
        spectrum = SymmetricSpectrum(self.symmetry, length)
        self.blur = spectrum.blur if self.prior.grid.size <= limits.DENSE_FACTOR else 0.0
        return spectrum


class PrecisionBlocks:
    """Symmetric blocks under a prior that has no length. There is one factorization, and it is large."""

    def __init__(self, symmetry: Symmetry) -> None:
        self.symmetry = symmetry
        self.sizes = [family[0].shape[1] for family in symmetry.families]
        self.nbytes = 16 * sum(size**2 for size in self.sizes) + 40 * max(self.sizes) ** 2

    def __call__(self, length: float | None) -> Spectrum:
        what = f"Factoring {self.symmetry.prior.grid.size} cells in symmetric blocks"
        memory.require(self.nbytes, what, 'Use method="perturbed".')
        return SymmetricSpectrum(self.symmetry, length)
