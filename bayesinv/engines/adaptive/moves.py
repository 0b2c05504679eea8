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

_NO_FRACTION = -1.0
_FRACTION_SPREAD = 0.02
_UNEQUAL = 0.25  # the scale of the difference between the log stds of the parts of a split peak


@inner
def _pick(count: int, rng: Generator) -> int:
    return int(count * rng.random())


@inner
def _stride(least: float, most: float, rng: Generator) -> float:
    """A step of random size. Sizes are mixed, since how well a term is known changes as others come and go."""
    return float(most * min(least / most, 0.5) ** rng.random() * rng.standard_normal())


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
def _area_fraction(work: Work, rows: int) -> float:
    """Of the area of the last two peaks at their most probable heights, the fraction in the first."""
    factor, w, last = work.factor, work.vectors[fit.W], rows - 1
    one, two = work.atoms[work.order[last - 1]], work.atoms[work.order[last]]
    second = w[last] * factor[last, last]
    first = (w[last - 1] - factor[last, last - 1] * second) * factor[last - 1, last - 1]
    first = abs(first) * terms.moments(one)[0] * math.exp(one[WIDTH])
    second = abs(second) * terms.moments(two)[0] * math.exp(two[WIDTH])
    return float(first / (first + second)) if first + second > 0 else 0.5


@inner
def _log_fraction(fraction: float, fitted: float) -> float:
    """The log density of `_draw_fraction`."""
    return math.log(0.2 + 0.8 * _FRACTION_SPREAD / (math.pi * (_FRACTION_SPREAD**2 + (fraction - fitted) ** 2)))


@inner
def _draw_fraction(fitted: float, rng: Generator) -> float:
    """Mostly near the fitted one. It may fall outside 0 to 1, and then the move is refused."""
    u = rng.random()
    return u if rng.random() < 0.2 else fitted + _FRACTION_SPREAD * math.tan(math.pi * (u - 0.5))


@inner
def _exchange(work: Work, removed: int, added: int, log_ratio: float, fraction: float, rng: Generator) -> bool:
    """Propose the atoms of the first free slots in place of those of the last rows.

    `log_ratio` is that of the proposal's densities, with its Jacobian. If the way back must draw a `fraction` for the
    two new peaks, its density is added here, where their heights are known.
    """
    order, atoms, vectors, shared = work.order, work.atoms, work.vectors, work.shared
    rows, peaks = work.counts[ROWS], work.counts[PEAKS]
    kept, count = rows - removed, rows - work.counts[SMOOTH]
    for row in range(kept, rows + added):
        sign = -1 if row < rows else 1
        log_ratio += sign * terms.log_atom(atoms[order[row]], shared)
        peaks += sign * (atoms[order[row], KIND] == PEAK)
    if added != removed or peaks != work.counts[PEAKS]:
        log_ratio += terms.log_counts(peaks, count - removed + added - peaks)
        log_ratio -= terms.log_counts(work.counts[PEAKS], count - work.counts[PEAKS])
    if not log_ratio > -np.inf:
        return False
    needed = vectors[EVIDENCE, rows] - log_ratio - rng.standard_exponential()
    for i in range(added):
        vectors[Z, order[rows + i]] = vectors[Z, order[kept + i]] if i < removed else rng.standard_normal()
    for i in range(added):
        order[kept + i], order[rows + i] = order[rows + i], order[kept + i]
        fit.build_atom(work, kept + i)
    fit.keep_rows(work, kept, rows, False)
    found = fit.factorize(work, kept, kept + added)
    if fraction != _NO_FRACTION:
        found += _log_fraction(fraction, _area_fraction(work, kept + added))
    if found > needed and fit.adopt(work, kept + added):
        work.counts[ROWS] = kept + added
        work.counts[PEAKS] = peaks
        return True
    for i in range(added - 1, -1, -1):
        order[kept + i], order[rows + i] = order[rows + i], order[kept + i]
    fit.keep_rows(work, kept, rows, True)
    return False


@inner
def _resolution(work: Work, count: int) -> float:
    """About how well the last atoms are known, as a fraction: one over their signal-to-noise ratio.

    It is found from the misfit that the other terms leave, so it is the same before and after a step.
    """
    excess, precision = 0.0, math.exp(-2 * work.numbers[fit.LOG_NOISE])
    for j in range(len(work.data)):
        excess += precision * work.data[j] ** 2 - (work.data[j] != 0)
    for row in range(work.counts[ROWS] - count):
        excess -= work.vectors[fit.W, row] ** 2
    return 1 / math.sqrt(max(excess, 0.0) + 4)


@inner
def _copy(old: Array, new: Array) -> None:
    for j in range(ATOM):
        new[j] = old[j]


@inner
def _walk(work: Work, resolution: float, rng: Generator) -> None:
    """A random step of the last atom."""
    rows = work.counts[ROWS]
    new = work.atoms[work.order[rows]]
    _copy(work.atoms[work.order[rows - 1]], new)
    if rng.random() < 0.04:
        new[SIZE] += 3 * rng.standard_normal()
    elif new[KIND] == BOX:
        _step_box(new, resolution, work.basis.shape[1], rng)
    else:
        _step_peak(new, resolution, rng)
    _exchange(work, 1, 1, 0.0, _NO_FRACTION, rng)


@inner
def _step_box(atom: Array, resolution: float, cells: int, rng: Generator) -> None:
    style = rng.random()
    if style < 0.65:
        least = 0.5 / cells if atom[SHAPE] < terms.SNAPPED else 0.2 * resolution
        step, edge = _stride(least, max(0.04, resolution), rng), rng.random()
        if edge < 0.65:
            atom[PLACE] += step
        if edge > 0.45:
            atom[SKEW] += (-step if edge < 0.58 else step) / REACH
    elif style < 0.73:
        atom[SKEW] += 2 * rng.standard_normal()
    elif style < 0.78:  # the edges change places, with a Jacobian of 1
        atom[PLACE], atom[SKEW] = 0.5 + REACH * atom[SKEW], (atom[PLACE] - 0.5) / REACH
    else:
        atom[WIDTH] += _stride(0.1, 1.5, rng)
        if style > 0.84:
            atom[SHAPE] = rng.random()
            atom[PLACE] += (style > 0.92) * 0.4 / cells * rng.standard_normal()


@inner
def _step_peak(atom: Array, resolution: float, rng: Generator) -> None:
    """A step of the mean, of the std, or of the skew and shape. The last hold the mean, and most often the std."""
    style = rng.random()
    center, log_std = terms.locate(atom)
    if style < 0.42:
        change = _stride(2 * resolution, min(60 * resolution, 1.5), rng)
        if style < 0.12:
            center += change * math.exp(log_std)
        else:  # perhaps with one flank held, where the data or a neighbour fix it
            center += (style < 0.27) * 1.5 * rng.standard_normal() * math.exp(log_std) * math.expm1(change)
            log_std += change
        terms.relocate(atom, center, log_std)
        return
    if style < 0.72:
        atom[SKEW] += _stride(30 * resolution, 3.0, rng)
    if style > 0.62:
        atom[SHAPE] = (atom[SHAPE] + _stride(max(5 * resolution, 0.03), 0.5, rng)) % 1
    if rng.random() < 0.3:
        log_std += rng.random() * (terms.locate(atom)[1] - log_std)
    terms.relocate(atom, center, log_std)


@inner
def _birth_or_death(work: Work, rng: Generator) -> bool:
    rows = work.counts[ROWS]
    if rng.random() < 0.5:
        new = work.atoms[work.order[rows]]
        terms.draw_atom(new, _pick(2, rng), work.shared, rng)
        return _exchange(work, 0, 1, math.log(2) - terms.log_atom(new, work.shared), _NO_FRACTION, rng)
    if rows == work.counts[SMOOTH]:
        return False
    _choose(work, 1, rng)
    log_ratio = terms.log_atom(work.atoms[work.order[rows - 1]], work.shared) - math.log(2)
    return _exchange(work, 1, 0, log_ratio, _NO_FRACTION, rng)


@inner
def _convert(work: Work, rng: Generator) -> bool:
    """Turn the last atom from a peak into the box with its mean and std, or back."""
    rows, shared = work.counts[ROWS], work.shared
    old, new = work.atoms[work.order[rows - 1]], work.atoms[work.order[rows]]
    terms.draw_atom(new, BOX if old[KIND] == PEAK else PEAK, shared, rng)
    new[SIZE] = old[SIZE]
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
    log_ratio = math.log(4 * abs(half) / REACH) + terms.log_logistic(peak[SKEW]) - terms.log_width(box[WIDTH], shared)
    return _exchange(work, 1, 1, sign * log_ratio, _NO_FRACTION, rng)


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
def _split_or_merge(work: Work, rng: Generator) -> bool:
    """A peak and two peaks with its mean and variance; or a box and two boxes with one of its edges each."""
    order, atoms, shared, rows = work.order, work.atoms, work.shared, work.counts[ROWS]
    removed = 1 + _pick(2, rng)
    if rows - work.counts[SMOOTH] < removed:
        return False
    _choose(work, removed, rng)
    if removed == 1:
        whole, one, two = atoms[order[rows - 1]], atoms[order[rows]], atoms[order[rows + 1]]
        terms.draw_atom(two, int(whole[KIND]), shared, rng)
        _copy(whole, one)
    else:
        whole, one, two = atoms[order[rows]], atoms[order[rows - 2]], atoms[order[rows - 1]]
        if one[KIND] != two[KIND]:
            return False
        _copy(one, whole)
    fraction = _NO_FRACTION
    if whole[KIND] == BOX:
        if removed == 1:
            one[SKEW] = terms.logistic(rng)
            two[PLACE] = 0.5 + REACH * whole[SKEW]
        else:
            whole[SKEW] = (two[PLACE] - 0.5) / REACH
        log_ratio = math.log(REACH) - terms.log_logistic(one[SKEW]) - terms.log_width(two[WIDTH], shared)
    elif removed == 1:
        fraction, apart, unequal = rng.random(), 2 * rng.random() - 1, _UNEQUAL * terms.logistic(rng)
        center, log_std = terms.locate(whole)
        _part(one, two, fraction, center, log_std, apart, unequal)
        log_ratio = _log_split(fraction, log_std, apart, unequal)
    else:
        fitted = _area_fraction(work, rows)
        drawn = _draw_fraction(fitted, rng)
        if not 0 < drawn < 1:
            return False
        center, log_std, apart, unequal = _join(one, two, drawn)
        terms.relocate(whole, center, log_std)
        log_ratio = _log_split(drawn, log_std, apart, unequal) + _log_fraction(drawn, fitted)
    log_ratio -= terms.log_logistic(two[SKEW]) + terms.log_logistic(two[SIZE])
    return _exchange(work, removed, 3 - removed, log_ratio if removed == 1 else -log_ratio, fraction, rng)


@inner
def _log_split(fraction: float, log_std: float, apart: float, unequal: float) -> float:
    """The Jacobian of a peak's split, over the density of `apart` and `unequal`."""
    return _log_jacobian(fraction, log_std, apart) + math.log(2 * _UNEQUAL) - terms.log_logistic(unequal / _UNEQUAL)


@inner
def _walk_pair(work: Work, resolution: float, rng: Generator) -> bool:
    """A step of the last two peaks that holds their joint mean and variance."""
    order, atoms, rows = work.order, work.atoms, work.counts[ROWS]
    one, two = atoms[order[rows]], atoms[order[rows + 1]]
    _copy(atoms[order[rows - 2]], one)
    _copy(atoms[order[rows - 1]], two)
    fitted = _area_fraction(work, rows)
    fraction = _draw_fraction(fitted, rng)
    if not 0 < fraction < 1:
        return False
    center, log_std, apart, unequal = _join(one, two, fraction)
    log_ratio = -_log_jacobian(fraction, log_std, apart) - _log_fraction(fraction, fitted)
    step = _stride(3 * resolution, 0.4, rng)
    fraction += 0.5 * step * rng.standard_normal()
    apart += 0.5 * step * rng.standard_normal()
    unequal += 1.5 * step * rng.standard_normal()
    if not (0 < fraction < 1 and abs(apart) < 1):
        return False
    _part(one, two, fraction, center, log_std, apart, unequal)
    return _exchange(work, 2, 2, log_ratio + _log_jacobian(fraction, log_std, apart), fraction, rng)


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
            shared[index] += rng.standard_normal() if index == terms.SCALE else _stride(0.3, 3.0, rng)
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
def _move_scale(work: Work, rng: Generator) -> None:
    """Steps of the common scale, given the heights, that hold the stds of the level and the field."""
    shared, vectors, numbers = work.shared, work.vectors, work.numbers
    smooth, rows = work.counts[SMOOTH], work.counts[ROWS]
    squares = 0.0
    for row in range(smooth, rows):
        squares += (vectors[fit.HEIGHT, work.order[row]] / vectors[fit.STD, work.order[row]]) ** 2
    level_rate = (not terms.is_idle(terms.LEVEL, shared)) / terms.LEVEL_SPREAD
    field_rate = terms.has_field(shared) / terms.FIELD_SPREAD
    shift, current = 0.0, -np.inf
    for step in range(5):
        trial = shift + (step > 0) * 2 / math.sqrt(rows - smooth + 1) * rng.standard_normal()
        density = terms.log_scale(shared[terms.SCALE] + trial - numbers[fit.SCALE_CENTER], numbers[fit.SCALE_WIDTH])
        density += terms.log_logistic(shared[terms.LEVEL] - level_rate * trial)
        density += terms.log_logistic(shared[terms.FIELD] - field_rate * trial)
        density -= (rows - smooth) * trial + 0.5 * squares * math.exp(-2 * trial)
        if density > current - rng.standard_exponential():
            shift, current = trial, density
    shared[terms.SCALE] += shift
    shared[terms.LEVEL] -= level_rate * shift
    shared[terms.FIELD] -= field_rate * shift
    for row in range(smooth, rows):
        vectors[fit.STD, work.order[row]] = terms.atom_std(work.atoms[work.order[row]], shared)
    fit.standardize(work, smooth)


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


@inner
def _move_atom(work: Work, rng: Generator) -> None:
    """A few steps of one atom, which share the work of bringing it to the last row."""
    if work.counts[ROWS] == work.counts[SMOOTH]:
        return
    _choose(work, 1, rng)
    resolution = _resolution(work, 1)
    for _ in range(3):
        if rng.random() < 0.05:
            _convert(work, rng)
        else:
            _walk(work, resolution, rng)


@inner
def _move_pair(work: Work, rng: Generator) -> None:
    """A few steps of two atoms, if both are peaks."""
    if work.counts[PEAKS] < 2:
        return
    _choose(work, 2, rng)
    rows = work.counts[ROWS]
    if work.atoms[work.order[rows - 1], KIND] == work.atoms[work.order[rows - 2], KIND] == PEAK:
        resolution = _resolution(work, 2)
        for _ in range(3):
            _walk_pair(work, resolution, rng)


@compiled
def advance(work: Work, count: int, rng: Generator) -> None:
    _advance(work, count, rng)


@inner
def _advance(work: Work, count: int, rng: Generator) -> None:
    """Make `count` moves."""
    for _ in range(count):
        u = rng.random()
        if u < 0.42:
            _move_atom(work, rng)
        elif u < 0.51:
            _move_pair(work, rng)
        elif u < 0.72:
            _birth_or_death(work, rng)
        elif u < 0.88:
            _split_or_merge(work, rng)
        elif u < 0.915:
            _move_smooth(work, rng)
        elif u < 0.94:
            _move_scale(work, rng)
        elif u < 0.955:
            _move_widths(work, rng)
        elif u < 0.985:
            _move_heights(work, rng)
        elif work.numbers[fit.NOISE_WIDTH] > 0:
            _move_noise(work, rng)
