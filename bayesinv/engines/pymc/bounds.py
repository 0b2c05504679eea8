"""A smooth map from free coordinates onto a box, which fixes a correlated field one cell at a time.

Mapping each cell by itself, as by a logarithm, would ruin the geometry of a smooth field. Here each cell is placed at
its conditional mean given the earlier ones, plus its conditional spread times `z`, and only that step is bent to fit
between the bounds. With the cells ordered from coarse to fine, later ones seldom need much bending.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.linalg import solve_triangular

from bayesinv._core.adapters.ops import Call
from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled

_FAR = 1e150  # stands for an infinite distance from a bound


@compiled
def _softplus(a: float) -> float:
    return max(a, 0.0) + math.log1p(math.exp(-abs(a)))


@compiled
def _return(room: float) -> tuple[float, float]:
    """How far a mean that lies outside is moved back, and the slope of that. It ends up `ln(1 - room)` outside, which
    the softplus turns into `1 / (1 - room)` inside: the mean of a Gaussian's far tail.
    """
    return (-math.log1p(-room) - room, 1 / (1 - room) - 1) if room < 0 else (0.0, 0.0)


@compiled
def _place(z: Array, spreads: Array, mean: Array, links: Array, lower: Array, upper: Array) -> Array:
    """Rows: `x`, the log slopes `ℓ`, and the derivatives of both in `z`, the spread and the conditional mean."""
    found, steps = np.empty((8, len(z))), np.empty(len(z))
    for i in range(len(z)):
        centre, d = mean[i], spreads[i]
        for j in range(min(i, links.shape[1])):
            centre += links[i, j] * steps[j]
        below, above = min((centre - lower[i]) / d, _FAR), min((upper[i] - centre) / d, _FAR)
        (up, up_slope), (down, down_slope) = _return(below), _return(above)
        y = z[i] + up - down
        a, b, width = below + y, above - y, below + above
        over_a, over_b = _softplus(-a), _softplus(-b)
        step = y + over_a - over_b
        if a < 0:
            x = lower[i] + d * (_softplus(a) - over_b)
        elif b < 0:
            x = upper[i] - d * (_softplus(b) - over_a)
        else:
            x = centre + d * step
        log_slope = math.log(-math.expm1(-width)) - over_a - over_b
        slope, out_a, out_b = math.exp(log_slope), -math.expm1(-over_a), -math.expm1(-over_b)
        follow, y_d = 1 + up_slope + down_slope, down_slope * above - up_slope * below
        a_d, b_d = y_d - below, -y_d - above
        steps[i], found[0, i], found[1, i] = d * step, x, log_slope + math.log(d)
        found[2, i], found[3, i] = d * slope, out_a - out_b
        found[4, i] = step + y_d - out_a * a_d + out_b * b_d
        found[5, i] = (1 + out_a * a_d + out_b * b_d - width / math.expm1(width)) / d
        found[6, i], found[7, i] = slope * follow, (out_a - out_b) * follow / d
    return found


@compiled
def _adjoint(cotangent: Array, found: Array, links: Array) -> Array:
    """From the cotangents of `x` and `ℓ` to those of `z` and the spreads."""
    cotangents, steps = np.empty((2, len(links))), np.zeros(len(links))
    for i in range(len(links) - 1, -1, -1):
        x, log_slope = cotangent[0, i] + steps[i], cotangent[1, i]
        cotangents[0, i], cotangents[1, i] = (
            x * found[2, i] + log_slope * found[3, i],
            x * found[4, i] + log_slope * found[5, i],
        )
        centre = x * found[6, i] + log_slope * found[7, i] - steps[i]
        for j in range(min(i, links.shape[1])):
            steps[j] += links[i, j] * centre
    return cotangents


class BoxTransform(Transform):  # type: ignore[misc]
    """With no bounds, `x = mean + links @ (spreads · z)`. `links` is unit lower triangular, or has no columns
    for the identity. The conditional `spreads` are the variable's first parameter, after its generator and its size.
    """

    name = "box"

    def __init__(self, mean: Array, links: Array, lower: Array, upper: Array) -> None:
        self.fixed = tuple(np.array(array, dtype=float, order="C") for array in (mean, links, lower, upper))
        self._place = Call(self._all, (8, len(mean)), self._gradient, "BoxTransform")

    def _all(self, z: Array, spreads: Array) -> Any:
        return _place(np.array(z), np.array(spreads), *self.fixed)

    def middle(self, spreads: Array) -> Array:
        """The `x` at `z = 0`."""
        return np.asarray(self._all(np.zeros(len(spreads)), spreads)[0])

    def _back(self, cotangent: Array, found: Array) -> Any:
        return _adjoint(np.array(cotangent, order="C"), np.array(found, order="C"), self.fixed[1])

    def _gradient(self, cotangent: Any, *inputs: Any) -> list[Any]:
        cotangents = Call(self._back, (2, len(self.fixed[0])))(cotangent, self._place(*inputs))
        return [cotangents[0], cotangents[1]]

    def _invert(self, x: Array, spreads: Array) -> Array:
        mean, links, lower, upper = self.fixed
        steps = solve_triangular(links, x - mean, lower=True, check_finite=False) if links.size else x - mean
        z = steps / spreads
        for sign, bound in ((1, lower), (-1, upper)):
            room, ahead = sign * (x - bound) / spreads, sign * (x - steps - bound) / spreads
            z += sign * (np.log(-np.expm1(-room)) - np.array([_return(own)[0] for own in ahead]))
        return np.asarray(z)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return Call(self._invert, self.fixed[0].shape)(value, self._spreads(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._place(value, self._spreads(inputs))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._place(value, self._spreads(inputs))[1].sum()

    def _spreads(self, inputs: Any) -> Any:
        return pt.specify_shape(inputs[2], self.fixed[0].shape)
