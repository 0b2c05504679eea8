"""Which way to the standard form a problem takes."""

from collections.abc import Callable
from typing import TypeAlias

from bayesinv.factor.dense import DenseSpectrum, Whitened
from bayesinv.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator
from bayesinv.priors.base import GaussianPrior

Factorizer: TypeAlias = Callable[[float | None], Spectrum]
"""Gives the spectrum at a value of `prior_length` (None if that is not unknown), sharing work between values."""

DENSE_LIMIT = 4096
"""Beyond this many unknowns, a dense factorization is not chosen unasked."""


def is_affordable(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> bool:
    """Whether some path gives the spectrum at a reasonable cost. If not, iterations take over."""
    return operator.shape[1] <= DENSE_LIMIT


def factorizer(operator: Operator, whitener: Whitener, prior: GaussianPrior) -> Factorizer:
    """The fastest path that is right for this operator, noise and bound prior."""
    return _Dense(Whitened(operator, whitener), prior)


def factorize(operator: Operator, whitener: Whitener, prior: GaussianPrior, length: float | None = None) -> Spectrum:
    """The standard form."""
    return factorizer(operator, whitener, prior)(length)


class _Dense:
    def __init__(self, whitened: Whitened, prior: GaussianPrior) -> None:
        self.whitened, self.prior = whitened, prior

    def __call__(self, length: float | None) -> Spectrum:
        return DenseSpectrum(self.whitened, self.prior.root(length))
