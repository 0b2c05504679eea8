"""Which way to the standard form a problem takes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

from scipy import sparse

from bayesinv.factor.dense import DenseSpectrum, Reduced, Whitened
from bayesinv.factor.kronecker import KroneckerSpectrum, axis_problems
from bayesinv.factor.lowrank import TOLERANCE, LowRankSpectrum, truncated, truncated_for
from bayesinv.factor.spectrum import Spectrum
from bayesinv.factor.transform import Response, TransformSpectrum
from bayesinv.linalg.roots import times
from bayesinv.linalg.waves import Waves
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convolution import Convolution
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.matern import Matern

Factorizer: TypeAlias = Callable[[float | None], Spectrum]
"""Gives the spectrum at a value of `prior_length` (None if that is not unknown), sharing work between values."""

DENSE_LIMIT = 4096
"""Beyond this many unknowns, a dense factorization is not chosen unasked. A low-rank one may hold as many numbers."""

_SMALL = 400  # up to this many unknowns, looking for a low rank costs more than it saves


def is_affordable(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> bool:
    """Whether some path gives the spectrum at a reasonable cost. If not, iterations take over."""
    return operator.shape[1] <= DENSE_LIMIT or _fast(operator, whitener, prior) is not None


def factorizer(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> Factorizer:
    """The fastest path that is right for this operator, noise and bound prior."""
    return _fast(operator, whitener, prior) or DenseFactorizer(Whitened(operator, whitener), prior)


def factorize(operator: Operator, whitener: Whitener, prior: GaussianPrior, length: float | None = None) -> Spectrum:
    """The standard form."""
    return factorizer(operator, whitener, prior)(length)


def _fast(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> Factorizer | None:
    # Which structure a prior has does not depend on its length, so any will do to ask.
    length = 0.3 * max(axis.extent for axis in prior.grid.axes)
    if (
        isinstance(operator, Convolution)
        and (operator.boundary == "periodic" or (operator.boundary == "reflect" and operator.is_symmetric))
        and whitener.uniform is not None
        and operator.grid.shape == prior.grid.shape
        and prior.wave_stds(Waves(prior.grid.shape, operator.boundary), length) is not None
    ):
        return _Transform(operator, whitener, prior)
    axes = axis_problems(operator, whitener, prior.grid)
    if axes and max(prior.grid.shape) <= DENSE_LIMIT and prior.axis_roots(length):
        return _Kronecker(axes, whitener, prior)
    return _low_rank(operator, whitener, prior, length) if operator.shape[1] > _SMALL else None


def _low_rank(operator: Operator, whitener: Whitener, prior: GaussianPrior, length: float) -> Factorizer | None:
    rows, n = whitener.shape[0], operator.shape[1]
    most = min(n // 2, DENSE_LIMIT**2 // n)
    is_sparse = isinstance(operator, Convolution) or (isinstance(operator, Matrix) and sparse.issparse(operator.matrix))
    reduced, wanted = None, min(most, rows // 2, n // 3)
    if wanted >= 32 and (n <= DENSE_LIMIT or not is_sparse):  # large sparse operators hardly ever have a low rank
        reduced = truncated(operator, whitener, wanted)
    if reduced is None and rows > most:
        return None
    field = prior.fast_field(length) or (prior.field(length) if n <= DENSE_LIMIT else None)
    if field is None:
        return None
    # A prior whose std differs by many orders between cells may magnify what was left out.
    if reduced and (error := reduced.error(lambda x: whitener.apply(operator.apply(x)), field)) <= 10 * TOLERANCE:
        return _LowRank(reduced, prior, error)
    return _LowRank(partial(Whitened, operator, whitener), prior, 0.0) if rows <= most else None


class _Transform:
    def __init__(self, operator: Convolution, whitener: Whitener, prior: GaussianPrior) -> None:
        self.operator, self.whitener, self.prior = operator, whitener, prior

    @cached_property
    def response(self) -> Response:
        return Response(self.operator, self.whitener)

    def __call__(self, length: float | None) -> Spectrum:
        stds = self.prior.wave_stds(self.response.waves, length)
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


class _LowRank:
    def __init__(self, reduced: Reduced | Callable[[], Reduced], prior: GaussianPrior, tolerance: float) -> None:
        self.reduced, self.prior, self.tolerance = reduced, prior, tolerance

    def __call__(self, length: float | None) -> Spectrum:
        if not isinstance(self.reduced, Reduced):
            self.reduced = self.reduced()
        return LowRankSpectrum(self.reduced, self.prior.field(length), self.tolerance)


class DenseFactorizer:
    """The operator has no low rank of its own, but may have one, of at most `most`, for a smooth field."""

    def __init__(self, whitened: Whitened, prior: GaussianPrior) -> None:
        self.whitened, self.prior, rows = whitened, prior, len(whitened.matrix)
        self.most = rows // 3 if isinstance(prior, Matern) and rows > _SMALL else 0

    def __call__(self, length: float | None, rank: int | None = None) -> Spectrum:
        """With `rank`, only that many of the leading modes, whatever that leaves out."""
        field = (self.prior.field(length) if rank else self.prior.fast_field(length)) if self.most else None
        if field and (reduced := truncated_for(self.whitened, field, self.most, rank)):
            return LowRankSpectrum(reduced, field, reduced.error(partial(times, self.whitened.matrix), field))
        return DenseSpectrum(self.whitened, self.prior.root(length))
