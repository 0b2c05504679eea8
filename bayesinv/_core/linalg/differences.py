"""Derivatives by finite differences, with a step that is found from the function and not from the units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesinv._core.arrays import EPS, Array

STEP = EPS ** (1 / 3)
"""The relative step at which a central difference's rounding and truncation errors balance."""

_ENOUGH = 1e-4  # a bound on the error; where the function is smooth, the error is about its square
_FACTOR, _TRIES = 100.0, 14


class Slope(NamedTuple):
    """A derivative, a bound on its relative error, and the step that gave it. `value` is None where there is none."""

    value: Array | None
    error: float
    step: float


def slope(along: Callable[[float], Array | None], here: Array, step: float, longest: float = np.inf) -> Slope:
    """The derivative at zero of `along`, which is `here` at zero and None where it fails.

    From `step`, the step grows while rounding hides the change, and shrinks while curvature spoils it.
    """
    first = best = difference(along, here, step)
    for factor in (_FACTOR, 1 / _FACTOR):
        last = first
        for _ in range(_TRIES):
            flat = last.value is not None and np.isinf(last.error)
            if best.error <= _ENOUGH or last.step * factor > max(longest, step):
                break
            if (last.value is None) if factor > 1 else flat:
                break
            before, last = last, difference(along, here, last.step * factor)
            if last.error < best.error:
                best = last
            if last.error > before.error and (factor > 1 or before.error < 0.1):
                break
    if _ENOUGH < best.error < 0.1:  # a model that prints few digits has its best step between those that were tried
        between = [step for step in (best.step * _FACTOR**0.5, best.step / _FACTOR**0.5) if step <= longest]
        best = min([best, *(difference(along, here, step) for step in between)], key=lambda found: found.error)
    # With no step at which the function looks straight, a far one says even less than the first.
    return best if best.error < 0.1 or first.value is None else first


def difference(along: Callable[[float], Array | None], here: Array, step: float) -> Slope:
    """The central difference at one step."""
    ahead, behind = along(step), along(-step)
    if ahead is not None and behind is not None:
        change, bend = (ahead - behind) / 2, ahead - 2 * here + behind
    else:  # at the edge of the domain, the one-sided formula of the same order
        sign, near = (1, ahead) if ahead is not None else (-1, behind)
        far = None if near is None else along(2 * sign * step)
        if near is None or far is None:
            return Slope(None, np.inf, step)
        bend = far - 2 * near + here
        change = sign * (near - here - bend / 2)
    size, curved = float(np.abs(change).max()), float(np.abs(bend).max())
    rounding = 1e3 * EPS * float(np.abs(here[change != 0]).max(initial=0))
    return Slope(change / step, min((curved + rounding) / size, 1e9) if size else 1e9 if curved else np.inf, step)


def jacobian(function: Callable[[Array], Array | None], x: Array, here: Array) -> Array:
    """The Jacobian, column by column. A column is NaN where the function fails on both sides."""
    columns, largest = np.full((len(x), len(here)), np.nan, here.dtype), float(np.abs(x).max())
    blind = STEP * (largest or 1.0)  # a zero has no size of its own, so it takes the step that last served for one
    for i, value in enumerate(x):

        def along(step: float, i: int = i) -> Array | None:
            moved = np.array(x)
            moved[i] += step
            return function(moved)

        found = slope(along, here, STEP * abs(value), largest) if value else slope(along, here, blind)
        if found.value is not None:
            columns[i] = found.value
        if not value and found.error <= _ENOUGH:
            blind = found.step
    return columns.T


def derivatives(function: Callable[[Array], Array], at: Array, step: Array) -> tuple[Array, Array]:
    """The first and second derivatives of a function that acts entry by entry, to fourth order in `step`."""
    far_below, below, here, above, far_above = function(at + np.multiply.outer(np.arange(-2, 3), step))
    first = (8 * (above - below) - (far_above - far_below)) / (12 * step)
    return first, (16 * (above + below) - (far_above + far_below) - 30 * here) / (12 * step**2)


def hessian(function: Callable[[Array], float], at: Array, steps: Array) -> Array:
    """The second derivatives of a function of a few variables."""
    moves, here = np.diag(steps), function(at)

    def bend(move: Array) -> float:
        return function(at + move) - 2 * here + function(at - move)

    found = np.diag([bend(move) for move in moves])
    for i, j in zip(*np.triu_indices(len(at), 1), strict=True):
        found[i, j] = found[j, i] = (bend(moves[i] + moves[j]) - found[i, i] - found[j, j]) / 2
    return np.asarray(found / np.outer(steps, steps))
