"""The Gaussian regression on the terms that are present, in which their heights are integrated out.

Each term has a slot: the level, the field's cosines, and then the atoms. `order` lists the slots in use, and after them
the free slots for atoms. With `L Lᵀ` the heights' posterior precision in that order and `L w` its natural parameter,
the heights are `L⁻ᵀ (w + z)`. In terms of `z` the posterior is

    prior of the terms · evidence of the terms · N(z; 0, I) · [x is within its bounds],

so a move that holds `z` is judged by the evidence and the bounds alone, and all heights follow it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv.priors.adaptive import curve_terms as terms
from bayesinv.priors.adaptive.curve_terms import ATOM, HAS_WINDOW, MODES, MOST_ATOMS, WINDOW_SHAPE, inner

FIRST_ATOM = 1 + MODES
SLOTS = FIRST_ATOM + MOST_ATOMS + 2
SMOOTH, ROWS, BUILT, PEAKS = range(4)  # in `counts`
STD, HEIGHT, Z, MOMENT, W, EVIDENCE, TRIAL, OLD, NEW = range(9)  # in `vectors`: four by slot, the others by row
EDGES, LOWER, UPPER, X, WINDOW, SPARE = range(6)  # in `cells`
LOG_NOISE, READINGS, REST, NOISE_CENTER, NOISE_WIDTH, SCALE_CENTER, SCALE_WIDTH, FLOOR = range(8)  # in `numbers`


class Work(NamedTuple):
    """One chain's regression `data = x @ design + noise`. Small arrays share tables, as each costs time to pass."""

    design: Array
    data: Array
    cosines: Array
    shared: Array
    window: Array  # the part of `shared` with which the field's columns were built
    atoms: Array
    basis: Array  # each term on the cells
    columns: Array  # and in the data
    gram: Array
    factor: Array
    vectors: Array
    cells: Array
    numbers: Array
    order: Any
    counts: Any


def padded(values: Array) -> Array:
    """With zeros after each row, up to a length that vector instructions take whole."""
    found = np.zeros((*values.shape[:-1], -(-values.shape[-1] // 16) * 16))
    found[..., : values.shape[-1]] = values
    return found


def allocate(design: Array, data: Array, cosines: Array, shared: Array) -> Work:
    cells, rank = design.shape
    return Work(
        design,
        data,
        cosines,
        shared,
        np.full(WINDOW_SHAPE + 1, np.nan),
        np.zeros((SLOTS, ATOM)),
        np.empty((SLOTS, cells)),
        np.empty((SLOTS, rank)),
        np.empty((SLOTS, SLOTS)),
        np.empty((SLOTS + 2, SLOTS)),
        np.zeros((NEW + 1, SLOTS + 3)),
        np.zeros((SPARE + 1, cells + 1)),
        np.zeros(FLOOR + 1),
        np.arange(FIRST_ATOM, FIRST_ATOM + SLOTS),
        np.zeros(PEAKS + 1, np.int64),
    )


@inner
def _project(work: Work, slot: int) -> None:
    """A term's column, from its values on the cells."""
    design, columns, basis = work.design, work.columns, work.basis
    cells, rank = design.shape
    for j in range(rank):
        columns[slot, j] = 0.0
    for i in range(0, cells - 3, 4):  # four cells at a time, to store less often
        a, b, c, d = basis[slot, i], basis[slot, i + 1], basis[slot, i + 2], basis[slot, i + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            for j in range(rank):
                columns[slot, j] += (
                    a * design[i, j] + b * design[i + 1, j] + c * design[i + 2, j] + d * design[i + 3, j]
                )
    for i in range(cells - cells % 4, cells):
        for j in range(rank):
            columns[slot, j] += basis[slot, i] * design[i, j]
    moment = 0.0
    for j in range(rank):
        moment += columns[slot, j] * work.data[j]
    work.vectors[MOMENT, slot] = moment


@inner
def _correlate(work: Work, slot: int, start: int, stop: int) -> None:
    """The products of a slot's column with those of some rows."""
    columns, gram = work.columns, work.gram
    for row in range(start, stop):
        other = work.order[row]
        total = 0.0
        for j in range(columns.shape[1]):
            total += columns[slot, j] * columns[other, j]
        gram[slot, other] = gram[other, slot] = total


@inner
def build_atom(work: Work, row: int) -> None:
    """Enter the atom of this row in the regression, given the rows before it."""
    slot = work.order[row]
    terms.fill_atom(work.atoms[slot], work.cells[EDGES], work.basis[slot])
    work.vectors[STD, slot] = terms.atom_std(work.atoms[slot], work.shared)
    _project(work, slot)
    _correlate(work, slot, 0, row + 1)


@inner
def build_smooth(work: Work) -> None:
    """Make the regression follow `shared`, with as little new work as will do."""
    order, counts, shared = work.order, work.counts, work.shared
    first, stop = terms.smooth_stds(shared, work.vectors[STD])
    before, smooth = counts[SMOOTH], stop - first
    had_level = before > 0 and order[0] == 0
    known = before - had_level + 1  # cosines below this slot have their products with the atoms
    if smooth != before:
        for i in range(SLOTS - FIRST_ATOM):
            j = i if smooth < before else SLOTS - FIRST_ATOM - 1 - i
            order[smooth + j] = order[before + j]
    for row in range(smooth):
        order[row] = first + row
    counts[ROWS] += smooth - before
    counts[SMOOTH] = smooth
    if stop > 1:
        for i in range(HAS_WINDOW, WINDOW_SHAPE + 1):
            value = shared[i] if terms.has_window(shared) else np.inf
            if work.window[i] != value:
                work.window[i] = value
                counts[BUILT] = 0
        if counts[BUILT] == 0:
            terms.fill_window(shared, work.cells[EDGES], work.cells[WINDOW, :-1])
            known = 1
    for slot in range(known, stop):
        if slot > counts[BUILT]:
            for i in range(work.basis.shape[1]):
                work.basis[slot, i] = work.cells[WINDOW, i] * work.cosines[slot - 1, i]
            _project(work, slot)
            _correlate(work, slot, 1 - first, slot - first + 1)
            counts[BUILT] = slot
        _correlate(work, slot, smooth, counts[ROWS])
    if first == 0:
        _correlate(work, 0, 0, counts[ROWS])
    for row in range(smooth, counts[ROWS]):
        work.vectors[STD, order[row]] = terms.atom_std(work.atoms[order[row]], shared)


@compiled
def build(work: Work, hold_heights: bool) -> float:
    """Start the regression afresh, from `shared` and the atoms in `order`, and return its log evidence.

    Either the heights are held and `z` follows, or the reverse. If the heights then break a bound, it returns `-inf`.
    """
    for i in range(work.basis.shape[1]):
        work.basis[0, i] = 1.0
    _project(work, 0)
    work.counts[BUILT] = 0
    for row in range(work.counts[SMOOTH], work.counts[ROWS]):
        slot = work.order[row]
        terms.fill_atom(work.atoms[slot], work.cells[EDGES], work.basis[slot])
        _project(work, slot)
        _correlate(work, slot, work.counts[SMOOTH], row + 1)
    build_smooth(work)
    rows = work.counts[ROWS]
    if hold_heights:
        standardize(work, 0)
    elif not (factorize(work, 0, rows) > -np.inf and adopt(work, rows)):
        return -np.inf
    return float(work.vectors[EVIDENCE, rows])


@inner
def factorize(work: Work, start: int, stop: int) -> float:
    """Rows `start` to `stop` of `L` and `w`. Returns the log evidence of `stop` rows, less that of none."""
    factor, vectors, order, gram = work.factor, work.vectors, work.order, work.gram
    precision = math.exp(-2 * work.numbers[LOG_NOISE])
    for row in range(start, stop):
        slot = order[row]
        std = vectors[STD, slot]
        pivot = precision * gram[slot, slot] + 1 / std**2
        moment = precision * vectors[MOMENT, slot]
        for j in range(row):
            entry = precision * gram[slot, order[j]]
            for i in range(j):
                entry -= factor[row, i] * factor[j, i]
            entry *= factor[j, j]
            factor[row, j] = entry
            pivot -= entry**2
            moment -= entry * vectors[W, j]
        inverse = 1 / math.sqrt(pivot) if pivot > 0 else np.nan
        factor[row, row] = inverse  # the diagonal is stored inverted
        vectors[W, row] = moment * inverse
        vectors[EVIDENCE, row + 1] = vectors[EVIDENCE, row] + 0.5 * vectors[W, row] ** 2 + math.log(inverse / std)
    return float(vectors[EVIDENCE, stop])


@inner
def standardize(work: Work, start: int) -> None:
    """Factorize from row `start` on, and find the `z` that gives the present heights."""
    factor, vectors, order, rows = work.factor, work.vectors, work.order, work.counts[ROWS]
    factorize(work, start, rows)
    for row in range(start, rows):
        total = vectors[HEIGHT, order[row]] / factor[row, row] - vectors[W, row]
        for later in range(row + 1, rows):
            total += factor[later, row] * vectors[HEIGHT, order[later]]
        vectors[Z, order[row]] = total


@inner
def keep_rows(work: Work, start: int, stop: int, restore: bool) -> None:
    """Copy at most two rows of the factorization to the spare ones, or back."""
    factor, vectors = work.factor, work.vectors
    for i in range(stop - start):
        source, target = (SLOTS + i, start + i) if restore else (start + i, SLOTS + i)
        for j in range(start + i + 1):
            factor[target, j] = factor[source, j]
        vectors[W, target] = vectors[W, source]
        vectors[EVIDENCE, target + 1] = vectors[EVIDENCE, source + 1]


@inner
def combine(work: Work, rows: int) -> None:
    """The curve that the trial heights make, in the spare row of `cells`."""
    cells, basis = work.cells, work.basis
    for i in range(basis.shape[1]):
        cells[SPARE, i] = 0.0
    for row in range(rows):
        slot, height = work.order[row], work.vectors[TRIAL, row]
        for i in range(basis.shape[1]):
            cells[SPARE, i] += height * basis[slot, i]


@inner
def adopt(work: Work, rows: int) -> bool:
    """Take the heights that `z` gives with these rows, unless they break a bound."""
    factor, vectors, order, cells = work.factor, work.vectors, work.order, work.cells
    for row in range(rows):
        vectors[TRIAL, row] = vectors[W, row] + vectors[Z, order[row]]
    for row in range(rows - 1, -1, -1):
        height = vectors[TRIAL, row] * factor[row, row]
        vectors[TRIAL, row] = height
        for j in range(row):
            vectors[TRIAL, j] -= factor[row, j] * height
    combine(work, rows)
    for i in range(work.basis.shape[1]):
        if not cells[LOWER, i] <= cells[SPARE, i] <= cells[UPPER, i]:
            return False
    for i in range(work.basis.shape[1]):
        cells[X, i] = cells[SPARE, i]
    for row in range(rows):
        vectors[HEIGHT, order[row]] = vectors[TRIAL, row]
    return True


@inner
def misfit(work: Work) -> float:
    """The sum of the squared residuals."""
    total = work.numbers[REST]
    for j in range(len(work.data)):
        residual = work.data[j]
        for row in range(work.counts[ROWS]):
            residual -= work.vectors[HEIGHT, work.order[row]] * work.columns[work.order[row], j]
        total += residual**2
    return float(total)
