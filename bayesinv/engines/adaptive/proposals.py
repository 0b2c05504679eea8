"""Proposals of new atoms in place of the last ones in the sequence. Each fills the first free atoms.

Each returns the log ratio of its densities, back over forth, with its Jacobian: `-inf` if it has nothing to propose.
"""

import math
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.adaptive import regression
from bayesinv.priors.adaptive import curve_terms as terms
from bayesinv.priors.adaptive.curve_terms import (
    ATOM,
    BOX,
    KIND,
    ORDER,
    PEAK,
    PLACE,
    REACH,
    SHAPE,
    SIZE,
    SKEW,
    WIDTH,
    inner,
)

Generator = np.random.Generator

NO_FRACTION = -1.0
_FRACTION_SPREAD = 0.05
_UNEQUAL = 0.25  # the scale of the difference between the log stds of the parts of a split peak
_WELL_APART, _NARROWER = 0.84, 0.35  # of two peaks that one stands for: the least `apart`, and its loss of log std
_PLAY = 0.05  # the fraction of its width by which a peak's polynomials can move it, however precise the data


@inner
def pick(count: int, rng: Generator) -> int:
    return int(count * rng.random())


@inner
def stride(least: float, most: float, rng: Generator) -> float:
    """A step of random size. Sizes are mixed, since how well a term is known changes as others come and go."""
    return float(most * min(least / most, 0.5) ** rng.random() * rng.standard_normal())


@inner
def _copy(old: Array, new: Array) -> None:
    for j in range(ATOM):
        new[j] = old[j]


@inner
def propose(fit: Any, removed: int, added: int, resolution: float, cells: int, rng: Generator) -> tuple[float, float]:
    """The log ratio; and the fraction of their area that the way back must draw for two new peaks, if it must."""
    atoms, sequence = fit.atoms, fit.sequence
    before, last = atoms[sequence[max(fit.count - 2, 0)]], atoms[sequence[max(fit.count - 1, 0)]]
    new, second = atoms[sequence[fit.count]], atoms[sequence[fit.count + 1]]
    if removed == 0:
        terms.draw_atom(new, pick(2, rng), fit.shared, rng)
        return math.log(2) - terms.log_atom(new, fit.shared), NO_FRACTION
    if added == 0:
        return terms.log_atom(last, fit.shared) - math.log(2), NO_FRACTION
    if removed != added:
        whole, one, two = (last, new, second) if removed == 1 else (new, before, last)
        return _split_or_merge(fit, whole, one, two, removed == 1, rng)
    if removed == 2:
        _copy(before, new)
        _copy(last, second)
        return _walk_pair(fit, new, second, rng)
    if rng.random() < 0.05:
        return _convert(last, new, fit.shared, rng), NO_FRACTION
    _copy(last, new)
    style = rng.random()
    if style < 0.04:
        new[SIZE] += 3 * rng.standard_normal()
    elif new[KIND] == BOX:
        _step_box(new, resolution, cells, rng)
    elif style < 0.14:
        new[ORDER] += 2 * rng.standard_normal()
    else:
        _step_peak(new, max(resolution, _PLAY), rng)
    return 0.0, NO_FRACTION


@inner
def _step_box(atom: Array, resolution: float, cells: int, rng: Generator) -> None:
    style = rng.random()
    if style < 0.65:
        least = 0.5 / cells if atom[SHAPE] < terms.SNAPPED else 0.2 * resolution
        step, edge = stride(least, max(0.04, resolution), rng), rng.random()
        if edge < 0.65:
            atom[PLACE] += step
        if edge > 0.45:
            atom[SKEW] += (-step if edge < 0.58 else step) / REACH
    elif style < 0.73:
        atom[SKEW] += 2 * rng.standard_normal()
    elif style < 0.78:  # the edges change places, with a Jacobian of 1
        atom[PLACE], atom[SKEW] = 0.5 + REACH * atom[SKEW], (atom[PLACE] - 0.5) / REACH
    else:
        atom[WIDTH] += stride(0.1, 1.5, rng)
        if style > 0.84:
            atom[SHAPE] = rng.random()
            atom[PLACE] += (style > 0.92) * 0.4 / cells * rng.standard_normal()


@inner
def _step_peak(atom: Array, resolution: float, rng: Generator) -> None:
    """A step of the mean, of the std, or of the skew and shape. The last hold the mean, and most often the std."""
    style = rng.random()
    center, log_std = terms.locate(atom)
    if style < 0.42:
        change = stride(2 * resolution, min(60 * resolution, 1.5), rng)
        if style < 0.12:
            center += change * math.exp(log_std)
        else:  # perhaps with one flank held, where the data or a neighbour fix it
            center += (style < 0.27) * 1.5 * rng.standard_normal() * math.exp(log_std) * math.expm1(change)
            log_std += change
        terms.relocate(atom, center, log_std)
        return
    if style < 0.72:
        atom[SKEW] += stride(30 * resolution, 3.0, rng)
    if style > 0.62:
        atom[SHAPE] = (atom[SHAPE] + stride(max(5 * resolution, 0.03), 0.5, rng)) % 1
    if rng.random() < 0.3:
        log_std += rng.random() * (terms.locate(atom)[1] - log_std)
    terms.relocate(atom, center, log_std)


@inner
def _convert(old: Array, new: Array, shared: Array, rng: Generator) -> float:
    """Turn a peak into the box with its mean and std, or back."""
    terms.draw_atom(new, BOX if old[KIND] == PEAK else PEAK, shared, rng)
    new[SIZE], new[ORDER] = old[SIZE], old[ORDER]
    if old[KIND] == PEAK:
        center, log_std = terms.locate(old)
        half = math.copysign(3**0.5 * math.exp(log_std), rng.random() - 0.5)
        new[PLACE] = center - half
        new[SKEW] = (center + half - 0.5) / REACH
        peak, box, sign = old, new, 1
    else:
        half = (0.5 + REACH * old[SKEW] - old[PLACE]) / 2
        terms.relocate(new, old[PLACE] + half, math.log(abs(half) / 3**0.5))
        peak, box, sign = new, old, -1
    return sign * (
        math.log(4 * abs(half) / REACH) + terms.log_logistic(peak[SKEW]) - terms.log_width(box[WIDTH], shared)
    )


@inner
def area_fraction(fit: Any, one: int, two: int, rows: int) -> float:
    """Of the area of two peaks that end at this row, at their most probable heights, the fraction in the first."""
    middle = rows - fit.sizes[two]
    start = middle - fit.sizes[one]
    for row in range(start, rows):
        fit.trial[row] = fit.w[row]
    regression.solve(fit, start, rows)
    first = abs(fit.trial[start]) * terms.moments(fit.atoms[one])[0] * math.exp(fit.atoms[one, WIDTH])
    second = abs(fit.trial[middle]) * terms.moments(fit.atoms[two])[0] * math.exp(fit.atoms[two, WIDTH])
    return float(first / (first + second)) if first + second > 0 else 0.5


@inner
def log_fraction(fraction: float, fitted: float) -> float:
    """The log density of `_draw_fraction`."""
    return math.log(0.2 + 0.8 * _FRACTION_SPREAD / (math.pi * (_FRACTION_SPREAD**2 + (fraction - fitted) ** 2)))


@inner
def _draw_fraction(fit: Any, rng: Generator) -> tuple[float, float]:
    """For the last two peaks, mostly near the fitted one; and its log density. It may fall outside 0 to 1."""
    fitted = area_fraction(fit, fit.sequence[fit.count - 2], fit.sequence[fit.count - 1], fit.rows)
    u = rng.random()
    fraction = u if rng.random() < 0.2 else fitted + _FRACTION_SPREAD * math.tan(math.pi * (u - 0.5))
    return fraction, log_fraction(fraction, fitted)


@inner
def _join(one: Array, two: Array, fraction: float) -> tuple[float, float, float, float]:
    """The mean and log std of two peaks together; how far apart they are, from -1 to 1; and how unequal in width."""
    (first, first_log_std), (second, second_log_std) = terms.locate(one), terms.locate(two)
    unequal = first_log_std - second_log_std
    between = (second - first) * math.sqrt(fraction * (1 - fraction))
    std = math.sqrt(between**2 + math.exp(2 * second_log_std) * (fraction * math.exp(2 * unequal) + 1 - fraction))
    return fraction * first + (1 - fraction) * second, math.log(std), between / std, unequal


@inner
def _part(one: Array, two: Array, fraction: float, center: float, log_std: float, apart: float, unequal: float) -> None:
    """The inverse of `_join`."""
    gap = apart * math.exp(log_std) / math.sqrt(fraction * (1 - fraction))
    second_log_std = log_std + 0.5 * math.log((1 - apart**2) / (fraction * math.exp(2 * unequal) + 1 - fraction))
    terms.relocate(one, center - (1 - fraction) * gap, second_log_std + unequal)
    terms.relocate(two, center + fraction * gap, second_log_std)


@inner
def _log_jacobian(fraction: float, log_std: float, apart: float) -> float:
    """That of `_part`."""
    return log_std - 0.5 * math.log(fraction * (1 - fraction)) - math.log(1 - apart**2)


@inner
def _log_split(fraction: float, log_std: float, apart: float, unequal: float, least: float) -> float:
    """The Jacobian of a peak's split, over the density of `unequal` and of `apart`, whose size is at least `least`."""
    log_density = terms.log_logistic(unequal / _UNEQUAL) - math.log(2 * (1 - least) * _UNEQUAL)
    return _log_jacobian(fraction, log_std, apart) - log_density


@inner
def _split_or_merge_peaks(
    fit: Any, whole: Array, one: Array, two: Array, is_split: bool, rng: Generator
) -> tuple[float, float]:
    """A peak, and two peaks with its mean and variance. Returns the log ratio of the split.

    One peak can also stand for two that are well apart. It is then narrower, with more and larger polynomials.
    """
    shift, least = (0.5 + 0.7 * rng.random(), _WELL_APART) if rng.random() < 0.4 else (0.0, 0.0)
    new, step = (one, -3 * shift) if is_split else (whole, 3 * shift)
    new[ORDER] += step
    new[SIZE] += step
    if is_split:
        fraction, side, unequal = rng.random(), 2 * rng.random() - 1, _UNEQUAL * terms.logistic(rng)
        apart = math.copysign(least, side) + (1 - least) * side
        center, log_std = terms.locate(whole)
        log_std += _NARROWER * shift
        _part(one, two, fraction, center, log_std, apart, unequal)
        return _log_split(fraction, log_std, apart, unequal, least), fraction
    fraction, log_density = _draw_fraction(fit, rng)
    if not 0 < fraction < 1:
        return np.inf, NO_FRACTION
    center, log_std, apart, unequal = _join(one, two, fraction)
    if abs(apart) < least:
        return np.inf, NO_FRACTION
    terms.relocate(whole, center, log_std - _NARROWER * shift)
    return _log_split(fraction, log_std, apart, unequal, least) + log_density, NO_FRACTION


@inner
def _split_or_merge_boxes(fit: Any, whole: Array, one: Array, two: Array, is_split: bool, rng: Generator) -> float:
    """A box, and two boxes with one of its edges each. Returns the log ratio of the split."""
    if is_split:
        one[SKEW] = terms.logistic(rng)
        two[PLACE] = 0.5 + REACH * whole[SKEW]
    else:
        whole[SKEW] = (two[PLACE] - 0.5) / REACH
    return math.log(REACH) - terms.log_logistic(one[SKEW]) - terms.log_width(two[WIDTH], fit.shared)


@inner
def _split_or_merge(
    fit: Any, whole: Array, one: Array, two: Array, is_split: bool, rng: Generator
) -> tuple[float, float]:
    if is_split:
        terms.draw_atom(two, int(whole[KIND]), fit.shared, rng)
        _copy(whole, one)
    elif one[KIND] == two[KIND]:
        _copy(one, whole)
    else:
        return -np.inf, NO_FRACTION
    if whole[KIND] == BOX:
        log_ratio, fraction = _split_or_merge_boxes(fit, whole, one, two, is_split, rng), NO_FRACTION
    else:
        log_ratio, fraction = _split_or_merge_peaks(fit, whole, one, two, is_split, rng)
    for drawn in (two[SKEW], two[SIZE], two[ORDER]):
        log_ratio -= terms.log_logistic(drawn)
    return log_ratio if is_split else -log_ratio, fraction


@inner
def _walk_pair(fit: Any, one: Array, two: Array, rng: Generator) -> tuple[float, float]:
    """A step of copies of the last two atoms, if both are peaks, that holds their joint mean and variance."""
    if not one[KIND] == two[KIND] == PEAK:
        return -np.inf, NO_FRACTION
    fraction, log_density = _draw_fraction(fit, rng)
    if not 0 < fraction < 1:
        return -np.inf, NO_FRACTION
    center, log_std, apart, unequal = _join(one, two, fraction)
    log_ratio = -_log_jacobian(fraction, log_std, apart) - log_density
    step = stride(3 * _PLAY, 0.4, rng)
    fraction += 0.5 * step * rng.standard_normal()
    apart += 0.5 * step * rng.standard_normal()
    unequal += 1.5 * step * rng.standard_normal()
    if not (0 < fraction < 1 and abs(apart) < 1):
        return -np.inf, NO_FRACTION
    _part(one, two, fraction, center, log_std, apart, unequal)
    return log_ratio + _log_jacobian(fraction, log_std, apart), fraction
