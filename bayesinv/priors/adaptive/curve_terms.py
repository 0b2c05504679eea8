"""The terms of an adaptive curve and their prior, on the unit interval. Compiled, since the sampler calls them.

An atom is a row of `ATOM` numbers. What is not an atom's is in one vector, `shared`. Unless a comment says otherwise,
each number is standard logistic under the prior, and a switch is on where its number is above a threshold.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba.extending import register_jitable

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled

Function = TypeVar("Function", bound=Callable[..., Any])


def inner(function: Function) -> Function:
    """For compiled code to call. It cannot allocate, so it counts no references, which would take most of the time."""
    return cast(Function, register_jitable(_nrt=False, fastmath={"reassoc", "contract"}, error_model="numpy")(function))


KIND, PLACE, WIDTH, SKEW, SHAPE, SIZE, ORDER, ATOM = range(8)
PEAK, BOX = 0, 1
MOST_ATOMS = 64
MOST_TERMS = 13  # of one peak: its line shape, and that times each of some polynomials
MARGIN = 0.1  # by which a place may lie outside the interval
REACH = 0.8  # a box's second edge is at 0.5 + REACH · skew, and where that is outside, the box is a step

HAS_LEVEL, LEVEL, HAS_FIELD, FIELD, LENGTH, SMOOTHNESS, TYPICAL_WIDTH, WIDTH_SPREAD, SCALE, SHARED = range(10)
SCALE_SPREAD = 2.0  # of the log scale about the log of the gap between two bounds
MODES = 128
SIZE_SPREAD, LEVEL_SPREAD = 0.3, 0.6  # of the log stds of an atom and of the level about the log scale
_FIELD_SPREADS = 1.7, 0.7  # the same, below and above its median: a faint field is how a chain gains or loses one
SNAPPED = 0.45  # a box whose shape is below this has its edges between cells
_PERIOD = 1.5  # the cosines are those of an interval this long, so that the field is not flat at the ends

_PEAK_COST, _BOX_COST = 0.7, 0.5  # in log probability, of each
_FIRST_BOX_COST = 1.3
_WIDTH = math.log(0.07)  # a typical half width
_LEVEL_ON, _FIELD_ON = -0.5, 0.2
_DISTORTION = 0.05  # by which the std of each polynomial exceeds the next one's, in stds of the peak's height
_SPAN = 3.0  # the peak's stds over which the polynomials vary

_NODES = 32  # for each half width


def _profiles() -> tuple[Array, Array, Array]:
    """Line shapes of unit height and half width, each like the next: their values, tail areas and reaches."""
    u = np.arange(30 * _NODES + 2) / _NODES
    shapes = [
        (1 - u**2 / 2, 2**0.5),
        (np.cos(np.pi * u / 4) ** 2, 2.0),
        (2 ** -(u**2), 3.5),
        (np.cosh(np.arccosh(2**0.5) * u) ** -2, 5.0),
        (1 / (1 + u**2), 30.0),
        (1 / (2 * np.cosh(np.arccosh(1.5) * u) - 1), 10.0),  # Cole and Cole's: a round top with exponential tails
        (2**-u, 10.0),
        (1 - u / 2, 2.0),
        (2 ** -(u**4), 2.0),
    ]
    values = np.array([np.where(u < reach, shape, 0.0) for shape, reach in shapes])
    pieces = (values + np.roll(values, -1, axis=1) * (u < 30)) / (2 * _NODES)
    return values, pieces[:, ::-1].cumsum(axis=1)[:, ::-1].copy(), np.count_nonzero(values, axis=1) / _NODES


_VALUES, _TAILS, _REACHES = _profiles()
_CORE = np.linspace(0, 6, 6 * _NODES + 1)  # in half widths: the moments leave out the far tails
_MOMENTS = np.asarray(np.trapezoid(_VALUES[:, None, : len(_CORE)] * _CORE ** np.arange(3)[:, None], _CORE))


@inner
def logistic(rng: np.random.Generator) -> float:
    u = rng.random()
    return math.log(u / (1 - u))


@inner
def log_logistic(value: float) -> float:
    return -abs(value) - 2 * math.log1p(math.exp(-abs(value)))


@inner
def _expit(value: float) -> float:
    return 1 / (1 + math.exp(-value))


@inner
def log_counts(peaks: int, boxes: int) -> float:
    """Up to a constant, the log probability of one list of kinds. The two counts are independent and geometric."""
    if peaks + boxes > MOST_ATOMS:
        return -np.inf
    orders = math.lgamma(peaks + boxes + 1) - math.lgamma(peaks + 1) - math.lgamma(boxes + 1)
    return -peaks * _PEAK_COST - boxes * _BOX_COST - (boxes > 0) * _FIRST_BOX_COST - orders


@inner
def _widths(shared: Array) -> tuple[float, float]:
    """The centre and the scale of the logistic distribution of the atoms' log half widths."""
    return _WIDTH + 0.35 * shared[TYPICAL_WIDTH], 0.3 * math.exp(0.3 * shared[WIDTH_SPREAD])


@inner
def log_width(width: float, shared: Array) -> float:
    center, spread = _widths(shared)
    return log_logistic((width - center) / spread) - math.log(spread)


@inner
def draw_atom(atom: Array, kind: int, shared: Array, rng: np.random.Generator) -> None:
    center, spread = _widths(shared)
    atom[KIND] = kind
    atom[PLACE] = (1 + 2 * MARGIN) * rng.random() - MARGIN
    atom[WIDTH] = center + spread * logistic(rng)
    atom[SKEW] = logistic(rng)
    atom[SHAPE] = rng.random()
    atom[SIZE] = logistic(rng)
    atom[ORDER] = logistic(rng)


@inner
def log_atom(atom: Array, shared: Array) -> float:
    """The log density of `draw_atom`."""
    if not (-MARGIN <= atom[PLACE] <= 1 + MARGIN and 0 <= atom[SHAPE] < 1):
        return -np.inf
    center, spread = _widths(shared)
    total, product = 0.0, 1.0
    for value in (atom[SKEW], atom[SIZE], atom[ORDER], (atom[WIDTH] - center) / spread):  # with one logarithm
        total += abs(value)
        product *= 1 + math.exp(-abs(value))
    return -total - math.log(product**2 * spread * (1 + 2 * MARGIN))


@inner
def atom_stds(atom: Array, shared: Array, out: Array) -> int:
    """The stds of the heights of the atom's terms. Returns how many it has."""
    if atom[KIND] == BOX:
        out[0] = math.exp(shared[SCALE] + SIZE_SPREAD * atom[SIZE])
        return 1
    out[0] = math.exp(shared[SCALE] + SIZE_SPREAD * atom[SIZE] + 0.25 * (_WIDTH - atom[WIDTH]))
    order = 2.5 + (MOST_TERMS - 2.5) * _expit(0.6 * atom[ORDER] - 1.4)
    for degree in range(1, math.ceil(order)):
        out[degree] = out[0] * _DISTORTION * (order - degree)
    return math.ceil(order)


@inner
def _tail(shape: int, u: float) -> float:
    """The area of a line shape beyond `u` half widths."""
    if u >= _REACHES[shape]:
        return 0.0
    node = int(u * _NODES)
    part = u * _NODES - node
    value = _VALUES[shape, node]
    return float(_TAILS[shape, node] - part * (value + 0.5 * part * (_VALUES[shape, node + 1] - value)) / _NODES)


@inner
def _add_line(shape: int, weight: float, place: float, left: float, right: float, edges: Array, out: Array) -> None:
    first, start = 0, place - left * _REACHES[shape]
    while first < len(out) and edges[first + 1] < start:
        first += 1
    before, leftward, rightward = 0.0, -1 / left, 1 / right
    for i in range(first, len(edges)):
        offset = edges[i] - place
        if offset < 0:
            area = left * _tail(shape, offset * leftward)
        else:
            area = (left + right) * _TAILS[shape, 0] - right * _tail(shape, offset * rightward)
        if i > first:
            out[i - 1] += weight * max(area - before, 0.0) / (edges[i] - edges[i - 1])
        before = area
        if offset > right * _REACHES[shape]:
            break


@inner
def lean(skew: float) -> float:
    """The logarithm of a peak's right half width over its left one. Three peaks in ten are symmetric."""
    excess = max(abs(skew) - 0.6, 0.0)
    return math.copysign(min(0.25 * excess + 0.08 * excess**2, 20.0), skew)


@inner
def _blend(shape: float) -> tuple[int, int, float]:
    """Two neighbouring line shapes, and the weight of the second. Half of all peaks are of one shape alone."""
    position = shape * len(_REACHES)
    first = int(position) % len(_REACHES)
    return first, (first + 1) % len(_REACHES), max(2 * (position - int(position)) - 1, 0.0)


@inner
def moments(atom: Array) -> tuple[float, float, float]:
    """A peak's area at unit height, the distance from its top to its mean, and its std, all in half widths."""
    first, second, weight = _blend(atom[SHAPE])
    area = (1 - weight) * _MOMENTS[first, 0] + weight * _MOMENTS[second, 0]
    mean = ((1 - weight) * _MOMENTS[first, 1] + weight * _MOMENTS[second, 1]) / area
    square = ((1 - weight) * _MOMENTS[first, 2] + weight * _MOMENTS[second, 2]) / area
    excess = 2 * _expit(lean(atom[SKEW])) - 1  # of the right half width over 1
    return 2 * area, 2 * excess * mean, math.sqrt((1 + 3 * excess**2) * square - (2 * excess * mean) ** 2)


@inner
def locate(atom: Array) -> tuple[float, float]:
    """A peak's mean and log std. Blurred data fix these long before its shape. The map has a Jacobian of 1."""
    _, mean, std = moments(atom)
    return atom[PLACE] + mean * math.exp(atom[WIDTH]), atom[WIDTH] + math.log(std)


@inner
def relocate(atom: Array, center: float, log_std: float) -> None:
    """The inverse of `locate`, for the peak's present shape and skew."""
    _, mean, std = moments(atom)
    atom[WIDTH] = log_std - math.log(std)
    atom[PLACE] = center - mean * math.exp(atom[WIDTH])


@inner
def _fill_peak(atom: Array, edges: Array, count: int, out: Array) -> None:
    """A line shape, or a blend of two neighbours; then that times Chebyshev's polynomials of a bounded coordinate.

    The products let a peak depart from its line shape. They also make the sampler quick: their heights are integrated
    out, so that the neighbours of a peak give way at once when it changes.
    """
    line, width = out[0, : len(edges) - 1], math.exp(atom[WIDTH])
    left = 2 * width * _expit(-lean(atom[SKEW]))
    first, second, blend = _blend(atom[SHAPE])
    for i in range(len(line)):
        line[i] = 0.0
    for shape, weight in ((first, 1 - blend), (second, blend)):
        if weight > 0:
            _add_line(shape, weight, atom[PLACE], left, 2 * width - left, edges, line)
    center, log_std = locate(atom)
    span, coordinate = math.exp(2 * log_std) * _SPAN**2, out[count - 1]  # the last row is scratch until it is filled
    for i in range(len(line)):
        offset = (edges[i] + edges[i + 1]) / 2 - center
        coordinate[i] = offset / math.sqrt(offset * offset + span)
    for i in range(len(line)):
        out[1, i] = coordinate[i] * line[i]
    for degree in range(2, count - 1):
        for i in range(len(line)):
            out[degree, i] = 2 * coordinate[i] * out[degree - 1, i] - out[degree - 2, i]
    for i in range(len(line)):
        coordinate[i] = 2 * coordinate[i] * out[count - 2, i] - out[count - 3, i]


@inner
def _risen(place: float, width: float, shape: float, lo: float, hi: float) -> float:
    """The mean over a cell of an edge that rises from 0 to 1: between two cells, sharply, in a line, or in a cubic."""
    if shape < SNAPPED:
        return 1.0 if lo + hi > 2 * place else 0.0
    if shape < 0.65:
        return min(max((hi - place) / (hi - lo), 0.0), 1.0)
    start, end = (lo - place) / (2 * width) + 0.5, (hi - place) / (2 * width) + 0.5
    if start >= 1 or end <= 0:
        return 1.0 if start >= 1 else 0.0
    a, b = max(start, 0.0), min(end, 1.0)
    within = (b**2 - a**2) / 2 if shape < 0.85 else b**3 - a**3 - (b**4 - a**4) / 2
    return (within + end - b) / (end - start)


@inner
def fill_atom(atom: Array, edges: Array, count: int, out: Array) -> None:
    """The mean over each cell of each of the atom's `count` terms, at unit height."""
    if atom[KIND] == PEAK:
        _fill_peak(atom, edges, count, out)
        return
    width, shape, other = math.exp(atom[WIDTH]), atom[SHAPE], 0.5 + REACH * atom[SKEW]
    for i in range(len(edges) - 1):
        lo, hi = edges[i], edges[i + 1]
        out[0, i] = abs(_risen(atom[PLACE], width, shape, lo, hi) - _risen(other, width, min(shape, 0.6), lo, hi))


@inner
def has_field(shared: Array) -> bool:
    return bool(shared[HAS_FIELD] > _FIELD_ON)


@inner
def is_idle(index: int, shared: Array) -> bool:
    """Whether this number of `shared` belongs to a term that is switched off."""
    if index == LEVEL:
        return not shared[HAS_LEVEL] > _LEVEL_ON
    return FIELD <= index <= SMOOTHNESS and not has_field(shared)


@inner
def field_spread(value: float) -> float:
    """The slope of the field's log std in `shared[FIELD]`, on the side of 0 where `value` is."""
    return _FIELD_SPREADS[0] if value < 0 else _FIELD_SPREADS[1]


@inner
def log_scale(offset: float, width: float) -> float:
    """The log density of the log scale about its centre: normal, or with a `width` of 0, logistic."""
    return -0.5 * (offset / width) ** 2 if width > 0 else log_logistic(offset / SCALE_SPREAD)


@inner
def smooth_stds(shared: Array, out: Array) -> tuple[int, int]:
    """The stds of the level, at 0, and of the field's cosines, from 1 on. Returns the range of those that are present.

    The field has Matérn's spectrum, with ν of 1/2, 3/2, 7/2 or ∞, as far as its amplitude is above a small fraction.
    """
    first = 0 if shared[HAS_LEVEL] > _LEVEL_ON else 1
    out[0] = math.exp(shared[SCALE] + LEVEL_SPREAD * shared[LEVEL])
    if not has_field(shared):
        return first, 1
    step = (math.pi / _PERIOD * 0.25 * math.exp(0.4 * shared[LENGTH])) ** 2
    out[1] = 0.5**0.5
    count, total = 1, 0.5
    while count < MODES:
        square = step * count**2
        if shared[SMOOTHNESS] < -1.7:
            amplitude, least = 1 / math.sqrt(1 + 9 * square), 1.2e-2
        elif shared[SMOOTHNESS] < -0.7:
            amplitude, least = 1 / (1 + square / 3), 2e-2
        elif shared[SMOOTHNESS] < 0:
            amplitude, least = 1 / (1 + square / 7) ** 2, 4e-3
        else:
            amplitude, least = math.exp(-square / 4), 3e-4
        if amplitude < least:
            break
        count += 1
        out[count] = amplitude
        total += amplitude**2
    factor = math.exp(shared[SCALE] - 0.7 + field_spread(shared[FIELD]) * shared[FIELD]) * math.sqrt(2 / total)
    for mode in range(1, count + 1):
        out[mode] *= factor
    return first, count + 1


def cosines(edges: Array) -> Array:
    """The mean of each of the field's cosines over each cell."""
    rates = np.arange(MODES)[:, None] / _PERIOD
    centers = (edges[1:] + edges[:-1] + _PERIOD - 1) / 2
    return np.asarray(np.cos(np.pi * rates * centers) * np.sinc(rates * np.diff(edges) / 2))


@compiled
def draw_curve(shared: Array, edges: Array, waves: Array, rng: np.random.Generator) -> Array:
    """One curve at the scale in `shared`, whatever the bounds. The rest of `shared` is drawn anew."""
    for index in range(SCALE):
        shared[index] = logistic(rng)
    stds, rows, atom = np.empty(1 + MODES), np.empty((MOST_TERMS, len(edges) - 1)), np.empty(ATOM)
    first, stop = smooth_stds(shared, stds)
    curve = np.full(len(edges) - 1, stds[0] * rng.standard_normal() if first == 0 else 0.0)
    _add_random(stds[1:], waves, stop - 1, curve, rng)
    peaks, boxes = _draw_counts(rng)
    for i in range(peaks + boxes):
        draw_atom(atom, PEAK if i < peaks else BOX, shared, rng)
        count = atom_stds(atom, shared, stds)
        fill_atom(atom, edges, count, rows)
        _add_random(stds, rows, count, curve, rng)
    return curve


@inner
def _add_random(stds: Array, rows: Array, count: int, out: Array, rng: np.random.Generator) -> None:
    for row in range(count):
        height = stds[row] * rng.standard_normal()
        for i in range(len(out)):
            out[i] += height * rows[row, i]


@inner
def _draw_counts(rng: np.random.Generator) -> tuple[int, int]:
    while True:
        peaks = int(rng.standard_exponential() / _PEAK_COST)
        boxes = int(rng.standard_exponential() / _BOX_COST)
        if peaks + boxes <= MOST_ATOMS and (boxes == 0 or rng.standard_exponential() > _FIRST_BOX_COST):
            return peaks, boxes
