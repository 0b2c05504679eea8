"""The moves of the sampler. Each is reversible, and they are picked at random, so a run of them is reversible too."""

import math

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv.engines.adaptive import regression as fit
from bayesinv.engines.adaptive.regression import EVIDENCE, FIRST_ATOM, PEAKS, ROWS, SMOOTH, Work, Z
from bayesinv.priors.adaptive import curve_terms as terms
from bayesinv.priors.adaptive.curve_terms import ATOM, BOX, KIND, PEAK, PLACE, REACH, SHAPE, SIZE, SKEW, WIDTH, inner

Generator = np.random.Generator


@inner
def _pick(count: int, rng: Generator) -> int:
    return int(count * rng.random())


@inner
def _stride(rng: Generator, decades: float) -> float:
    """A step size of at most 1. Sizes are mixed, since how well a term is known changes as others come and go."""
    return math.exp(-2.3 * decades * rng.random())


@inner
def _choose(work: Work, count: int, rng: Generator) -> None:
    """Bring `count` atoms, picked at random, to the last rows."""
    order, smooth, rows = work.order, work.counts[SMOOTH], work.counts[ROWS]
    start = rows
    for last in range(rows - 1, rows - 1 - count, -1):
        row = smooth + _pick(last + 1 - smooth, rng)
        if row != last:
            order[row], order[last] = order[last], order[row]
            start = min(start, row)
    fit.standardize(work, start)


@inner
def _exchange(work: Work, removed: int, added: int, log_ratio: float, rng: Generator) -> bool:
    """Propose the atoms of the first free slots in place of those of the last rows.

    `log_ratio` is that of the proposal's densities, with its Jacobian.
    """
    order, atoms, vectors, shared = work.order, work.atoms, work.vectors, work.shared
    rows, peaks = work.counts[ROWS], work.counts[PEAKS]
    kept, count = rows - removed, rows - work.counts[SMOOTH]
    log_ratio -= terms.log_counts(peaks, count - peaks)
    for row in range(kept, rows + added):
        sign = -1 if row < rows else 1
        log_ratio += sign * terms.log_atom(atoms[order[row]], shared)
        peaks += sign * (atoms[order[row], KIND] == PEAK)
    log_ratio += terms.log_counts(peaks, count - removed + added - peaks)
    if not log_ratio > -np.inf:
        return False
    needed = vectors[EVIDENCE, rows] - log_ratio - rng.standard_exponential()
    for i in range(added):
        vectors[Z, order[rows + i]] = vectors[Z, order[kept + i]] if i < removed else rng.standard_normal()
    for i in range(added):
        order[kept + i], order[rows + i] = order[rows + i], order[kept + i]
        fit.build_atom(work, kept + i)
    if fit.factorize(work, kept, kept + added) > needed and fit.adopt(work, kept + added):
        work.counts[ROWS] = kept + added
        work.counts[PEAKS] = peaks
        return True
    for i in range(added - 1, -1, -1):
        order[kept + i], order[rows + i] = order[rows + i], order[kept + i]
    fit.factorize(work, kept, rows)
    return False


@inner
def _resolution(work: Work, count: int) -> float:
    """About how well the last atoms are known, as a fraction: one over their signal-to-noise ratio.

    It is found from the misfit that the other terms leave, so it is the same before and after a step.
    """
    excess = 0.0
    for value in work.data:
        excess += value**2
    excess = excess * math.exp(-2 * work.numbers[fit.LOG_NOISE]) - len(work.data)
    for row in range(work.counts[ROWS] - count):
        excess -= work.vectors[fit.W, row] ** 2
    return 1 / math.sqrt(max(excess, 0.0) + 4)


@inner
def _walk(work: Work, count: int, resolution: float, rng: Generator) -> None:
    """A random step of the last `count` atoms."""
    rows, style = work.counts[ROWS], rng.random()
    stride = min(0.7 * resolution / _stride(rng, 1.3), 1.5) / count
    for i in range(count):
        old, new = work.atoms[work.order[rows - count + i]], work.atoms[work.order[rows + i]]
        for j in range(ATOM):
            new[j] = old[j]
        if count == 1 and style > 0.95:
            new[SIZE] += 3 * rng.standard_normal()
        elif old[KIND] == BOX:
            _step_box(new, stride, style, rng)
        else:
            _step_peak(new, stride, style, rng)
    _exchange(work, count, count, 0.0, rng)


@inner
def _step_box(atom: Array, stride: float, style: float, rng: Generator) -> None:
    edge = rng.random()
    if edge < 0.6 and style < 0.8:
        atom[PLACE] += 0.1 * stride * rng.standard_normal()
    if edge > 0.4 and style < 0.8:
        atom[SKEW] += (0.1 * stride / REACH if style < 0.7 else 2.0) * rng.standard_normal()
    if style < 0.2 or style > 0.8:
        atom[WIDTH] += min(4 * stride, 1.0) * rng.standard_normal()
    if style > 0.8:
        atom[SHAPE] = rng.random()


@inner
def _step_peak(atom: Array, stride: float, style: float, rng: Generator) -> None:
    """Changes of skew and shape hold the centroid and the spread about where they are."""
    change = stride * rng.standard_normal()
    before = terms.centroid(atom)
    if style < 0.35:
        atom[SKEW] += min(8 * stride, 3.0) * rng.standard_normal()
    if 0.25 < style < 0.6:
        spread = terms.log_spread(atom[SHAPE])
        atom[SHAPE] = (atom[SHAPE] + min(1.5 * stride, 0.4) * rng.standard_normal()) % 1
        change += rng.random() * (spread - terms.log_spread(atom[SHAPE]))
    atom[WIDTH] += change
    atom[PLACE] += before - terms.centroid(atom)
    atom[PLACE] += 0.7 * stride * math.exp(atom[WIDTH] - change / 2) * rng.standard_normal()


@inner
def _birth_or_death(work: Work, rng: Generator) -> bool:
    rows = work.counts[ROWS]
    if rng.random() < 0.5:
        new = work.atoms[work.order[rows]]
        terms.draw_atom(new, _pick(2, rng), work.shared, rng)
        return _exchange(work, 0, 1, math.log(2) - terms.log_atom(new, work.shared), rng)
    if rows == work.counts[SMOOTH]:
        return False
    _choose(work, 1, rng)
    return _exchange(work, 1, 0, terms.log_atom(work.atoms[work.order[rows - 1]], work.shared) - math.log(2), rng)


@inner
def _convert(work: Work, rng: Generator) -> bool:
    """Turn the last atom from a peak into the box between its half heights, or back."""
    rows, shared = work.counts[ROWS], work.shared
    old, new = work.atoms[work.order[rows - 1]], work.atoms[work.order[rows]]
    terms.draw_atom(new, BOX if old[KIND] == PEAK else PEAK, shared, rng)
    new[SIZE] = old[SIZE]
    if old[KIND] == PEAK:
        half = math.copysign(math.exp(old[WIDTH]), rng.random() - 0.5)
        new[PLACE] = old[PLACE] - half
        new[SKEW] = (old[PLACE] + half - 0.5) / REACH
        peak, box, sign = old, new, 1
    else:
        half = (0.5 + REACH * old[SKEW] - old[PLACE]) / 2
        new[PLACE] = old[PLACE] + half
        new[WIDTH] = math.log(abs(half))
        peak, box, sign = new, old, -1
    log_ratio = math.log(4 * abs(half) / REACH) + terms.log_logistic(peak[SKEW]) - terms.log_width(box[WIDTH], shared)
    return _exchange(work, 1, 1, sign * log_ratio, rng)


@inner
def _split_or_merge(work: Work, rng: Generator) -> bool:
    """A peak and two peaks with about its mean and variance; or a box and two boxes with one of its edges each."""
    order, atoms, shared, rows = work.order, work.atoms, work.shared, work.counts[ROWS]
    removed = 1 + _pick(2, rng)
    if rows - work.counts[SMOOTH] < removed:
        return False
    _choose(work, removed, rng)
    fraction = rng.random()  # of the area, in the first of the two
    lever = 0.85 / math.sqrt(fraction * (1 - fraction))
    if removed == 1:
        whole, one, two = atoms[order[rows - 1]], atoms[order[rows]], atoms[order[rows + 1]]
        terms.draw_atom(two, int(whole[KIND]), shared, rng)
        for j in range(ATOM):
            one[j] = whole[j]
        apart, unequal = 2 * rng.random() - 1, 0.25 * terms.logistic(rng)
        if whole[KIND] == PEAK:
            gap = apart * lever * math.exp(whole[WIDTH])
            width = whole[WIDTH] + 0.5 * math.log(1 - apart**2)
            one[PLACE], two[PLACE] = whole[PLACE] - (1 - fraction) * gap, whole[PLACE] + fraction * gap
            one[WIDTH], two[WIDTH] = width + (1 - fraction) * unequal, width - fraction * unequal
        else:
            one[SKEW] = terms.logistic(rng)
            two[PLACE] = 0.5 + REACH * whole[SKEW]
    else:
        whole, one, two = atoms[order[rows]], atoms[order[rows - 2]], atoms[order[rows - 1]]
        if one[KIND] != two[KIND]:
            return False
        for j in range(ATOM):
            whole[j] = one[j]
        unequal = one[WIDTH] - two[WIDTH]
        between = (two[PLACE] - one[PLACE]) / lever
        total = math.hypot(between, math.exp(two[WIDTH] + fraction * unequal))
        apart = between / total
        if whole[KIND] == PEAK:
            whole[PLACE] = fraction * one[PLACE] + (1 - fraction) * two[PLACE]
            whole[WIDTH] = math.log(total)
        else:
            whole[SKEW] = (two[PLACE] - 0.5) / REACH
    log_ratio = -terms.log_logistic(two[SKEW]) - terms.log_logistic(two[SIZE])
    if whole[KIND] == PEAK:
        log_ratio += whole[WIDTH] + math.log(0.5 * lever / (1 - apart**2)) - terms.log_logistic(unequal / 0.25)
    else:
        log_ratio += math.log(REACH) - terms.log_logistic(one[SKEW]) - terms.log_width(two[WIDTH], shared)
    return _exchange(work, removed, 3 - removed, log_ratio if removed == 1 else -log_ratio, rng)


@inner
def shuffle(work: Work, rng: Generator) -> None:
    """Put the atoms in random order. A move that holds all of `z` depends on the order, which must tell it nothing."""
    _choose(work, work.counts[ROWS] - work.counts[SMOOTH], rng)


@inner
def _log_shared(work: Work, index: int) -> float:
    value = work.shared[index]
    if index != terms.SCALE:
        return terms.log_logistic(value)
    return terms.log_scale(value - work.numbers[fit.SCALE_CENTER], work.numbers[fit.SCALE_WIDTH])


@inner
def _move_smooth(work: Work, rng: Generator) -> None:
    """Steps of the level, the field, its window and the common scale."""
    shared, vectors = work.shared, work.vectors
    shuffle(work, rng)
    smooth = work.counts[SMOOTH]
    for slot in range(FIRST_ATOM):
        if smooth == 0 or not work.order[0] <= slot <= work.order[smooth - 1]:
            vectors[Z, slot] = rng.standard_normal()
    evidence, is_current = vectors[EVIDENCE, work.counts[ROWS]], True
    for _ in range(5):
        index = _pick(terms.WINDOW_SHAPE + 5, rng)
        if index > terms.WINDOW_SHAPE:
            index = (terms.SCALE, terms.FIELD, terms.FIELD, terms.LENGTH)[index - terms.WINDOW_SHAPE - 1]
        if terms.is_idle(index, shared):
            shared[index] = terms.logistic(rng)
            continue
        old, before = shared[index], _log_shared(work, index)
        if index in (terms.HAS_LEVEL, terms.HAS_FIELD, terms.HAS_WINDOW, terms.SMOOTHNESS):
            shared[index] = terms.logistic(rng)
            before = _log_shared(work, index)
        else:
            shared[index] += (1.0 if index == terms.SCALE else 3 * _stride(rng, 1.0)) * rng.standard_normal()
        needed = evidence + before - _log_shared(work, index) - rng.standard_exponential()
        fit.build_smooth(work)
        found = fit.factorize(work, 0, work.counts[ROWS])
        is_current = found > needed and fit.adopt(work, work.counts[ROWS])
        if is_current:
            evidence = found
        else:
            shared[index] = old
    if not is_current:
        fit.build_smooth(work)
        fit.factorize(work, 0, work.counts[ROWS])


@inner
def _move_widths(work: Work, rng: Generator) -> None:
    """A step of the distribution from which the atoms' widths come."""
    shared, index = work.shared, terms.TYPICAL_WIDTH + _pick(2, rng)
    old = shared[index]
    log_ratio = 0.0
    for sign in (-1, 1):
        if sign > 0:
            shared[index] += 2 * rng.standard_normal()
        log_ratio += sign * terms.log_logistic(shared[index])
        for row in range(work.counts[SMOOTH], work.counts[ROWS]):
            log_ratio += sign * terms.log_width(work.atoms[work.order[row], WIDTH], shared)
    if not log_ratio > -rng.standard_exponential():
        shared[index] = old


@inner
def _move_heights(work: Work, rng: Generator) -> None:
    """Elliptical slice sampling of `z`, which only the bounds can refuse."""
    vectors, order, rows = work.vectors, work.order, work.counts[ROWS]
    for row in range(rows):
        vectors[fit.OLD, row] = vectors[Z, order[row]]
        vectors[fit.NEW, row] = rng.standard_normal()
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-9:
        along, across = math.cos(angle), math.sin(angle)
        for row in range(rows):
            vectors[Z, order[row]] = along * vectors[fit.OLD, row] + across * vectors[fit.NEW, row]
        if fit.adopt(work, rows):
            return
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
    for row in range(rows):  # rounding has put the present point itself outside
        vectors[Z, order[row]] = vectors[fit.OLD, row]


@inner
def _move_noise(work: Work, rng: Generator) -> None:
    """Steps of the noise level, given `x`."""
    numbers = work.numbers
    squares, readings = fit.misfit(work), numbers[fit.READINGS]
    value, current = numbers[fit.LOG_NOISE], -np.inf
    for step in range(5):
        trial = value + (step > 0) * 1.5 / math.sqrt(readings + 1) * rng.standard_normal()
        density = -readings * trial - 0.5 * squares * math.exp(-2 * trial)
        density -= 0.5 * ((trial - numbers[fit.NOISE_CENTER]) / numbers[fit.NOISE_WIDTH]) ** 2
        if density > current - rng.standard_exponential() and (step == 0 or trial >= numbers[fit.FLOOR]):
            value, current = trial, density
    numbers[fit.LOG_NOISE] = value
    fit.standardize(work, 0)


@compiled
def advance(work: Work, count: int, rng: Generator) -> None:
    _advance(work, count, rng)


@inner
def _advance(work: Work, count: int, rng: Generator) -> None:
    """Make `count` moves."""
    for _ in range(count):
        atoms, u = work.counts[ROWS] - work.counts[SMOOTH], rng.random()
        if u < 0.45:
            moved = 1 if rng.random() < 0.75 else 2
            if atoms >= moved:
                _choose(work, moved, rng)
                resolution = _resolution(work, moved)
                for _ in range(3):
                    if moved == 1 and rng.random() < 0.05:
                        _convert(work, rng)
                    else:
                        _walk(work, moved, resolution, rng)
        elif u < 0.72:
            _birth_or_death(work, rng)
        elif u < 0.92:
            _split_or_merge(work, rng)
        elif u < 0.935:
            _move_smooth(work, rng)
        elif u < 0.95:
            _move_widths(work, rng)
        elif u < 0.985:
            _move_heights(work, rng)
        elif work.numbers[fit.NOISE_WIDTH] > 0:
            _move_noise(work, rng)
