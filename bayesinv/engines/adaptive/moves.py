"""The moves of the sampler. Each is reversible, and they are picked at random, so a run of them is reversible too.

Numba compiles a function anew into each of its callers, so the large ones are called in one place only.
"""

import math
from typing import Any

import numpy as np

from bayesinv._core.linalg.compiling import compiled
from bayesinv.engines.adaptive import proposals, regression
from bayesinv.engines.adaptive.proposals import Generator, pick
from bayesinv.engines.adaptive.regression import FIRST_ATOM, Work, first_slot
from bayesinv.priors.adaptive import curve_terms as terms
from bayesinv.priors.adaptive.curve_terms import FIELD, KIND, LEVEL, PEAK, SCALE, SIZE, WIDTH, inner

_EXCHANGES = np.array([(1, 1), (2, 2), (0, 1), (1, 0), (1, 2), (2, 1)])  # atoms removed and added
_SHARES = np.cumsum([0.32, 0.06, 0.13, 0.13, 0.12, 0.12, 0.035, 0.025, 0.015, 0.03])  # a move and its inverse are equal
_SMOOTH, _SCALE, _WIDTHS, _HEIGHTS = range(len(_EXCHANGES), len(_SHARES))
_SMOOTH_STEPS = np.array([*range(terms.SMOOTHNESS + 1), SCALE, FIELD, FIELD, terms.LENGTH])


@inner
def _choose(fit: Any, count: int, rng: Generator) -> None:
    """Bring `count` atoms, picked at random, to the end of the sequence."""
    start = fit.count
    for last in range(fit.count - 1, fit.count - 1 - count, -1):
        position = pick(last + 1, rng)
        if position != last:
            fit.sequence[position], fit.sequence[last] = fit.sequence[last], fit.sequence[position]
            start = min(start, position)
    if start < fit.count:
        regression.list_rows(fit, start)
        regression.standardize(fit, regression.first_row(fit, start))


@inner
def _exchange(work: Work, removed: int, added: int, log_ratio: float, fraction: float, rng: Generator) -> None:
    """Judge a proposal. The density of its `fraction` is added here, where the new heights are known."""
    fit, sequence = work.fit, work.fit.sequence
    count, peaks, first = fit.count, fit.peaks, fit.count - removed
    for position in range(first, count + added):
        sign, atom = -1 if position < count else 1, fit.atoms[sequence[position]]
        log_ratio += sign * terms.log_atom(atom, fit.shared)
        peaks += sign * (atom[KIND] == PEAK)
    if added != removed or peaks != fit.peaks:
        log_ratio += terms.log_counts(peaks, first + added - peaks) - terms.log_counts(fit.peaks, count - fit.peaks)
    if not log_ratio > -np.inf:
        return
    needed = fit.evidence[fit.rows] - log_ratio - rng.standard_exponential()
    kept = rows = regression.first_row(fit, first)
    for row in range(kept, fit.rows):
        fit.old[row], fit.new[row] = fit.w[row], fit.evidence[row + 1]
    for i in range(added):
        new, old = sequence[count + i], sequence[first + i]
        rows = regression.build_atom(work, new, rows)
        for term in range(fit.sizes[new]):
            is_held = i < removed and term < fit.sizes[old]
            fit.z[first_slot(new) + term] = fit.z[first_slot(old) + term] if is_held else rng.standard_normal()
    found = regression.factorize(fit, kept, rows, 0)
    if fraction != proposals.NO_FRACTION:
        found += proposals.log_fraction(
            fraction, proposals.area_fraction(fit, sequence[count], sequence[count + 1], rows)
        )
    if found > needed and regression.adopt(work, rows):
        for i in range(added):
            sequence[first + i], sequence[count + i] = sequence[count + i], sequence[first + i]
        fit.count, fit.peaks, fit.rows = first + added, peaks, rows
        return
    regression.list_rows(fit, first)
    for row in range(kept, fit.rows):
        fit.w[row], fit.evidence[row + 1] = fit.old[row], fit.new[row]


@inner
def _resolution(work: Work) -> float:
    """About how well the last atom is known, as a fraction: one over its signal-to-noise ratio.

    It is found from the misfit that the other terms leave, so it is the same before and after a step.
    """
    fit, data = work.fit, work.columns[regression.DATA]
    excess, precision = 0.0, math.exp(-2 * fit.log_noise)
    for j in range(len(data)):
        excess += precision * data[j] ** 2 - (data[j] != 0)
    for row in range(regression.first_row(fit, fit.count - 1)):
        excess -= fit.w[row] ** 2
    return 1 / math.sqrt(max(excess, 0.0) + 4)


@inner
def _move_atoms(work: Work, removed: int, added: int, rng: Generator) -> None:
    """Steps that keep the number of atoms come in threes, which share the work of bringing them to the end."""
    fit = work.fit
    if removed > (fit.peaks if removed == added == 2 else fit.count):
        return
    _choose(fit, removed, rng)
    resolution = _resolution(work) if removed == added == 1 else 0.0
    for _ in range(3 if removed == added else 1):
        log_ratio, fraction = proposals.propose(fit, removed, added, resolution, regression.count_cells(work), rng)
        if log_ratio > -np.inf:
            _exchange(work, removed, added, log_ratio, fraction, rng)


@inner
def _log_shared(fit: Any, index: int, value: float) -> float:
    return terms.log_scale(value - fit.scale_center, fit.scale_width) if index == SCALE else terms.log_logistic(value)


@inner
def _move_smooth(work: Work, rng: Generator) -> None:
    """Steps of the level, the field and the common scale. They hold all of `z`, so the order must tell them nothing."""
    fit, shared = work.fit, work.fit.shared
    _choose(fit, fit.count, rng)
    for slot in range(FIRST_ATOM):
        if fit.smooth == 0 or not fit.order[0] <= slot <= fit.order[fit.smooth - 1]:
            fit.z[slot] = rng.standard_normal()
    evidence, is_current = fit.evidence[fit.rows], True
    for _ in range(4):
        index = _SMOOTH_STEPS[pick(len(_SMOOTH_STEPS), rng)]
        old, needed = shared[index], evidence - rng.standard_exponential()
        is_idle = terms.is_idle(index, shared)
        if is_idle or index in (terms.HAS_LEVEL, terms.HAS_FIELD, terms.SMOOTHNESS):
            shared[index] = terms.logistic(rng)
        else:
            shared[index] += rng.standard_normal() if index == SCALE else proposals.stride(0.3, 3.0, rng)
            needed += _log_shared(fit, index, old) - _log_shared(fit, index, shared[index])
        if is_idle:
            continue
        regression.build_smooth(work)
        found = regression.factorize(fit, 0, fit.rows, 0)
        is_current = found > needed and regression.adopt(work, fit.rows)
        if is_current:
            evidence = found
        else:
            shared[index] = old
    if not is_current:
        regression.build_smooth(work)
        regression.factorize(fit, 0, fit.rows, 0)


@inner
def _move_scale(fit: Any, rng: Generator) -> None:
    """Steps of the common scale, given the heights. The level, the field and perhaps the atoms keep their stds."""
    shared, held = fit.shared, fit.count * pick(2, rng)
    first, squares = regression.first_row(fit, held), 0.0
    for row in range(first, fit.rows):
        squares += (fit.height[fit.order[row]] / fit.std[fit.order[row]]) ** 2
    level_rate = (not terms.is_idle(LEVEL, shared)) / terms.LEVEL_SPREAD
    log_field = terms.field_spread(shared[FIELD]) * shared[FIELD]
    shift, field, current = 0.0, shared[FIELD], -np.inf
    for step in range(5):
        trial = shift + (step > 0) * 2 / math.sqrt(fit.rows - first + 4 * held + 1) * rng.standard_normal()
        moved = log_field - terms.has_field(shared) * trial
        spread = terms.field_spread(moved)
        density = _log_shared(fit, SCALE, shared[SCALE] + trial) + terms.log_logistic(
            shared[LEVEL] - level_rate * trial
        )
        density += terms.log_logistic(moved / spread) - math.log(spread)
        density -= (fit.rows - first) * trial + 0.5 * squares * math.exp(-2 * trial)
        for position in range(held):
            density += terms.log_logistic(fit.atoms[fit.sequence[position], SIZE] - trial / terms.SIZE_SPREAD)
        if density > current - rng.standard_exponential():
            shift, field, current = trial, moved / spread, density
    shared[SCALE] += shift
    shared[LEVEL] -= level_rate * shift
    shared[FIELD] = field
    for position in range(held):
        fit.atoms[fit.sequence[position], SIZE] -= shift / terms.SIZE_SPREAD
    regression.update_stds(fit)
    regression.standardize(fit, first)


@inner
def _move_widths(fit: Any, rng: Generator) -> None:
    """A step of the distribution from which the atoms' widths come."""
    shared, index = fit.shared, terms.TYPICAL_WIDTH + pick(2, rng)
    old, log_ratio = shared[index], 0.0
    for sign in (-1, 1):
        if sign > 0:
            shared[index] += 2 * rng.standard_normal()
        log_ratio += sign * terms.log_logistic(shared[index])
        for position in range(fit.count):
            log_ratio += sign * terms.log_width(fit.atoms[fit.sequence[position], WIDTH], shared)
    if not log_ratio > -rng.standard_exponential():
        shared[index] = old


@inner
def _move_heights(work: Work, rng: Generator) -> None:
    """Elliptical slice sampling of `z`, which only the bounds can refuse."""
    fit = work.fit
    for row in range(fit.rows):
        fit.old[row], fit.new[row] = fit.z[fit.order[row]], rng.standard_normal()
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-9:
        along, across = math.cos(angle), math.sin(angle)
        for row in range(fit.rows):
            fit.z[fit.order[row]] = along * fit.old[row] + across * fit.new[row]
        if regression.adopt(work, fit.rows):
            return
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
    for row in range(fit.rows):  # rounding has put the present point itself outside
        fit.z[fit.order[row]] = fit.old[row]


@inner
def _move_noise(work: Work, rng: Generator) -> None:
    """Steps of the noise level, given `x`."""
    fit, squares = work.fit, regression.misfit(work)
    value, current = fit.log_noise, -np.inf
    for step in range(5):
        trial = value + (step > 0) * 1.5 / math.sqrt(fit.readings + 1) * rng.standard_normal()
        density = -fit.readings * trial - 0.5 * squares * math.exp(-2 * trial)
        density -= 0.5 * ((trial - fit.noise_center) / fit.noise_width) ** 2
        if density > current - rng.standard_exponential() and (step == 0 or trial >= fit.floor):
            value, current = trial, density
    fit.log_noise = value
    regression.standardize(fit, 0)


@compiled
def advance(work: Work, count: int, rng: Generator) -> None:
    """Make `count` moves."""
    for _ in range(count):
        u, move = rng.random(), 0
        while move < len(_SHARES) and u > _SHARES[move]:
            move += 1
        if move < len(_EXCHANGES):
            _move_atoms(work, _EXCHANGES[move, 0], _EXCHANGES[move, 1], rng)
        elif move == _SMOOTH:
            _move_smooth(work, rng)
        elif move == _SCALE:
            _move_scale(work.fit, rng)
        elif move == _WIDTHS:
            _move_widths(work.fit, rng)
        elif move == _HEIGHTS:
            _move_heights(work, rng)
        elif work.fit.noise_width > 0:
            _move_noise(work, rng)
    regression.update_x(work)
