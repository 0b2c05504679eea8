"""The loops of the Kalman filter behind `Sequential`. Loading this file loads Numba.

The state is a cascade of first-order filters, and its first entry is observed. Reading `order[i]` comes `i`-th, after
a gap of the kind `kinds[i]`. Over that gap the state is multiplied by the upper triangular Toeplitz matrix whose first
row is `steps[kind]`, and gains the covariance `added[kind]`. Vectors are columns here, so that the inner loops run
over them.
"""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled


@compiled
def gains(kinds: Array, steps: Array, added: Array, white: float) -> tuple[Array, Array]:
    """The std of each innovation, and its Kalman gain, for white noise of the variance `white`."""
    count, d = len(kinds), steps.shape[1]
    stds, gain, cov = np.empty(count), np.empty((count, d)), np.zeros((d, d))
    for i in range(count):
        kind = kinds[i]
        for r in range(d):  # in place: an entry depends only on those below it and to its right
            for c in range(d):
                total = added[kind, r, c]
                for p in range(r, d):
                    for q in range(c, d):
                        total += steps[kind, p - r] * cov[p, q] * steps[kind, q - c]
                cov[r, c] = total
        variance = max(cov[0, 0], 0.0) + white
        stds[i] = np.sqrt(variance)
        for r in range(d):
            gain[i, r] = cov[r, 0] / variance
        for r in range(d):
            for c in range(d):
                if r and c:
                    cov[r, c] -= gain[i, r] * gain[i, c] * variance
                else:  # the same, with no cancellation where the white part is small
                    cov[r, c] = gain[i, r + c] * white
    return stds, gain


@compiled
def forward(
    columns: Array, order: Array, kinds: Array, steps: Array, stds: Array, gain: Array, bars: Array, inverse: bool
) -> Array:
    """From readings to their standardized innovations; or, if `inverse`, back."""
    d, width = steps.shape[1], columns.shape[1]
    out, state, surprise = np.empty_like(columns), np.zeros((d, width)), np.empty(width)
    for i in range(len(order)):
        row, kind = order[i], kinds[i]
        for r in range(d):
            decay = steps[kind, 0]
            for j in range(width):
                state[r, j] *= decay
            for c in range(r + 1, d):
                link = steps[kind, c - r]
                for j in range(width):
                    state[r, j] += link * state[c, j]
        std, bar = stds[i], bars[row]
        if inverse:
            for j in range(width):
                surprise[j] = columns[row, j] * std
                out[row, j] = (state[0, j] + surprise[j]) * bar
        else:
            weight, precision = 1 / bar, 1 / std
            for j in range(width):
                surprise[j] = columns[row, j] * weight - state[0, j]
                out[row, j] = surprise[j] * precision
        for r in range(d):
            link = gain[i, r]
            for j in range(width):
                state[r, j] += link * surprise[j]
    return out


@compiled
def backward(columns: Array, order: Array, kinds: Array, steps: Array, stds: Array, gain: Array, bars: Array) -> Array:
    """The adjoint of `forward`."""
    d, width = steps.shape[1], columns.shape[1]
    out, state = np.empty_like(columns), np.zeros((d, width))
    for i in range(len(order) - 1, -1, -1):
        row, kind = order[i], kinds[i]
        for j in range(width):
            total = columns[row, j] / stds[i]
            for r in range(d):
                total += gain[i, r] * state[r, j]
            out[row, j] = total / bars[row]
            state[0, j] -= total
            for r in range(d - 1, -1, -1):
                total = 0.0
                for c in range(r + 1):
                    total += steps[kind, r - c] * state[c, j]
                state[r, j] = total
    return out


@compiled
def precisions(kinds: Array, steps: Array, stds: Array, gain: Array) -> Array:
    """The diagonal of the inverse covariance, in the filter's order, by de Jong's backward recursion."""
    d = steps.shape[1]
    found, information, loads = np.empty(len(kinds)), np.zeros((d, d)), np.empty(d)
    for i in range(len(kinds) - 1, -1, -1):
        found[i] = stds[i] ** -2
        for r in range(d):
            loads[r] = 0.0
            for c in range(d):
                loads[r] += information[r, c] * gain[i, c]
            found[i] += gain[i, r] * loads[r]
        for r in range(d):
            information[r, 0] -= loads[r]
            information[0, r] -= loads[r]
        information[0, 0] += found[i]
        for r in range(d - 1, -1, -1):
            for c in range(d - 1, -1, -1):
                total = 0.0
                for p in range(r + 1):
                    for q in range(c + 1):
                        total += steps[kinds[i], r - p] * information[p, q] * steps[kinds[i], c - q]
                information[r, c] = total
    return found
