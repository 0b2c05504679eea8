"""The data's factor: exact for Gaussian noise, and else Fisher's scoring about the current mean."""

from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv.engines.variational.products import SINGLE, products
from bayesinv.engines.variational.terms import Term, rescaled
from bayesinv.noise.whitener import Diagonal, Whitener
from bayesinv.problem import Problem

_PROBES = 32
_BATCH = 8  # vectors, from which on two products with all of them are quicker than one pass for each
_LEAST_COUNT = 1e-2  # the expected count about which the likelihood is expanded, where the mean gives less


class Likelihood:
    """`whitener (data - A x) ~ N(0, std² I)`. For noise that is not Gaussian, `data` and `whitener` follow the mean."""

    whitener: Whitener

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.operator = problem.operator(problem.known)
        self.products = products(self.operator)
        self.data = problem.data - problem.noise.offset(problem.known)
        self.whitener = problem.weighting(problem.known if problem.noise.is_gaussian else None)
        self.std = problem.known.get("noise_std", 1.0) if problem.noise.is_gaussian else 1.0
        self.unit = 1.0

    def residual(self, predicted: Array) -> Array:
        return np.asarray(self.whitener.apply(self.data - predicted) / self.std)

    def force(self, predicted: Array) -> Array:
        """The gradient of the log likelihood, in double precision, so that the errors of the solves do not add up."""
        return np.asarray(self.operator.adjoint(self.whitener.adjoint(self.residual(predicted))) * self.unit / self.std)

    def refit(self, predicted: Array, free: float) -> None:
        """Follow the mean's noise-free readings. `free` is the number of directions of the data that are not fitted."""
        problem, noise, known = self.problem, self.problem.noise, self.problem.known
        if "noise_std" in problem.unknowns:
            energy = float(np.sum(self.residual(predicted) ** 2))
            self.std = rescaled(self.std, energy, free, 2, problem.unknowns["noise_std"])
        if noise.is_gaussian:
            return
        offset = noise.offset(known)
        if not np.isfinite(noise.log_density(problem.data, predicted - _LEAST_COUNT, known)):
            predicted = np.maximum(predicted, _LEAST_COUNT - offset)
        score, misfit = noise.score(problem.data, predicted, known), problem.data - offset - predicted
        # Where the likelihood is steeper than its expected curvature says, a step stops at the reading.
        secant = np.divide(score, misfit, out=np.zeros(len(score)), where=misfit > 0)
        weights = np.maximum(noise.information(predicted, known).precisions, secant)
        self.data, self.whitener = predicted + score / weights, Diagonal(weights**-0.5)

    def term(self) -> "DataTerm":
        return DataTerm(self)


class DataTerm:
    """`BᵀB`, for `B = whitener A unit / std` as these are now."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.products, self.whitener = likelihood.products, likelihood.whitener
        self.factor = likelihood.unit * self.products.gain / likelihood.std
        diagonal = self.whitener.diagonal
        self.weights = None if diagonal is None else (self.factor * diagonal).astype(SINGLE)

    def forward(self, rows: Array) -> Array:
        images = self.products.apply(rows)
        return (
            self.factor * self.whitener.apply(images.astype(float)) if self.weights is None else self.weights * images
        )

    def backward(self, rows: Array) -> Array:
        if self.weights is not None:
            return self.products.adjoint(self.weights * rows)
        return self.products.adjoint((self.factor * self.whitener.adjoint(rows.astype(float))).astype(SINGLE))

    def add_product(self, rows: Array, out: Array) -> None:
        if self.products.gram is not None and self.weights is not None and self.whitener.uniform is not None:
            images = self.products.gram(rows)
            images *= self.weights[0] ** 2
            out += images
        elif self.products.add_normal is not None and self.weights is not None and len(rows) < _BATCH:
            self.products.add_normal(self.weights**2, rows, out)
        else:
            out += self.backward(self.forward(rows))

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the whitened noise."""
        return rng.standard_normal((count, self.whitener.shape[0]), SINGLE)

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.backward(self.errors(count, rng))

    @cached_property
    def diagonal(self) -> Array:
        """Exact where the operator is stored or a blur, and else from probes. It only preconditions."""
        if self.products.squared is not None and self.weights is not None:
            return np.asarray(np.maximum(self.products.squared(self.weights[None] ** 2)[0], 0))
        rng = np.random.default_rng(0)
        return np.asarray(sum((self.noise(4, rng) ** 2).sum(axis=0) for _ in range(_PROBES // 4)) / _PROBES)

    def as_term(self, diagonal: Array) -> Term:
        return Term(self.add_product, diagonal, self.noise)


def first_guess(likelihood: Likelihood, center: Array, levels: Array) -> tuple[Array, float]:
    """The `center` with the flat directions `levels` fitted, and about how far from that the data say `x` is."""
    operator, whitener = likelihood.operator, likelihood.whitener
    misfit = whitener.apply(likelihood.data - operator.apply(center))
    whole = rms(misfit) or 1.0
    if levels.shape[1]:
        images = whitener.apply(operator.apply(np.ascontiguousarray(levels.T)))
        heights = np.linalg.lstsq(images.T, misfit)[0]
        center, misfit = center + levels @ heights, misfit - heights @ images
    if rms(misfit) < 1e-9 * whole:  # the data are those of a flat picture
        misfit = whole * np.random.default_rng(0).standard_normal(len(misfit))
    size = rms(misfit)
    if "noise_std" in likelihood.problem.unknowns:
        likelihood.std = float(np.clip(0.1 * size, *likelihood.problem.unknowns["noise_std"].quantile([0.01, 0.99])))
    descent = operator.adjoint(whitener.adjoint(misfit / size))
    gain = rms(whitener.apply(operator.apply(descent / (rms(descent) or 1.0))))
    return center, max(size, likelihood.std) / (gain or 1.0)
