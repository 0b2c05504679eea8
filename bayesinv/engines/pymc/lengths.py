"""A root of a prior's covariance that is a smooth, cheap function of an unknown correlation length."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesinv._core.adapters.ops import Call
from bayesinv._core.arrays import Array
from bayesinv._core.linalg.roots import pad, svd
from bayesinv.priors.base import GaussianPrior

_STEP = 1 / 16  # between the nodes, in the logarithm of the length
_REACH = 40.0  # further than this from the usual length, in its logarithm, there is no root
_CACHE_BYTES = 2**30
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True))


class SmoothRoot:
    """`R(length)`, with `R Rᵀ` the covariance at unit scale, and `functionals @ R` lower triangular.

    Factoring at each step of a trajectory would cost `n³`. So the root is found at lengths 6% apart, as they are
    needed, and interpolated by cubics; `error` measures the effect. Being Cholesky's factor in one fixed orthonormal
    frame makes it smooth. The frame begins with the `functionals`, and goes on with what they leave open at `usual`.
    """

    def __init__(self, prior: GaussianPrior, usual: float, functionals: Array) -> None:
        self.prior, self.origin, self.functionals = prior, math.log(usual), functionals
        seen = len(functionals)
        self.frame = np.linalg.qr(functionals.T, mode="complete")[0]
        rest = self._triangle(usual)[seen:, seen:]
        self.frame[:, seen:] = self.frame[:, seen:] @ svd(rest)[0]
        self._nodes: dict[int, tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_nodes": {}}

    def _triangle(self, length: float) -> Array:
        lower = np.linalg.qr(self.prior.root(length).matrix.T @ self.frame, mode="r").T
        return pad(lower * np.where(lower.diagonal() < 0, -1.0, 1.0), 0, len(lower) - lower.shape[1])

    def _node(self, index: int) -> tuple[Array, Array]:
        """The root, and the functionals of it."""
        if (found := self._nodes.get(index)) is None:
            if len(self._nodes) > max(8, _CACHE_BYTES // (2 * self.frame.nbytes)):
                self._nodes.pop(max(list(self._nodes), key=lambda other: abs(other - index)), None)
            root = self.frame @ self._triangle(math.exp(self.origin + _STEP * index))
            found = self._nodes[index] = root, np.tril(self.functionals @ root[:, : len(self.functionals)])
        return found

    def _stencil(self, log_length: Any, part: int) -> tuple[list[Array], Array, Array]:
        """One part of the four nearest nodes, with the weights that interpolate it and its derivative."""
        offset = float(log_length) - self.origin
        first, t = divmod(offset / _STEP, 1) if abs(offset) < _REACH else (0, math.nan)
        weights, slopes = np.array([[1, t, t * t, t**3], [0, 1 / _STEP, 2 * t / _STEP, 3 * t * t / _STEP]]) @ _CUBIC
        return [self._node(int(first) + i)[part] for i in (-1, 0, 1, 2)], weights, slopes

    def _matrix(self, log_length: Any, part: int = 1) -> Array:
        (a, b, c, d), w, _ = self._stencil(log_length, part)
        return np.asarray(w[0] * a + w[1] * b + w[2] * c + w[3] * d)

    def _adjoint_matrix(self, cotangent: Array, log_length: Array) -> Any:
        nodes, _, slopes = self._stencil(log_length, 1)
        return slopes @ [np.vdot(node, cotangent) for node in nodes]

    def _times(self, log_length: Array, white: Array) -> Array:
        nodes, weights, _ = self._stencil(log_length, 0)
        return np.asarray(weights @ [node @ white for node in nodes])

    def _adjoint_times(self, cotangent: Array, log_length: Array, white: Array) -> Array:
        nodes, weights, slopes = self._stencil(log_length, 0)
        cotangents = np.array([cotangent @ node for node in nodes])
        return np.concatenate([[slopes @ cotangents @ white], weights @ cotangents])

    def times(self, length: Any, white: Any) -> Any:
        """The graph of `R(length) @ white`."""
        size = len(self.frame)

        def gradient(*inputs: Any) -> list[Any]:
            cotangents = Call(self._adjoint_times, (size + 1,))(*inputs)
            return [cotangents[0], cotangents[1:]]

        return Call(self._times, (size,), gradient, "Root")(pt.log(length), white)

    def seen(self, length: Any) -> Any:
        """The graph of the square, lower triangular part of `functionals @ R(length)`; the rest is zero."""
        shape, adjoint = (len(self.functionals),) * 2, Call(self._adjoint_matrix, ())
        return Call(self._matrix, shape, lambda *inputs: [adjoint(*inputs)], "SeenRoot")(pt.log(length))

    def error(self, length: float) -> float:
        """The relative error of the covariance, at its worst between the two nodes about `length`."""
        middle = self.origin + _STEP * (math.floor((math.log(length) - self.origin) / _STEP) + 0.5)
        used, exact = self._matrix(middle, 0), self.prior.root(math.exp(middle)).matrix
        covariance = exact @ exact.T
        return float(np.abs(used @ used.T - covariance).max() / covariance.max())
