"""The Gaussian regression on the terms that are present, in which their heights are integrated out.

Each term has a slot: the level, the field's cosines, and then `MOST_TERMS` for each atom. `sequence` lists the atoms in
use and then the free ones, and `order` has the slot of each row of the regression. With `L Lᵀ` the heights' posterior
precision in that order and `L w` its natural parameter, the heights are `L⁻ᵀ (w + z)`. In terms of `z` the posterior is

    prior of the terms · evidence of the terms · N(z; 0, I) · [x is within its bounds],

so a move that holds `z` is judged by the evidence and the bounds alone, and all heights follow it.
"""

import math
import mmap
from typing import Any, NamedTuple

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv.priors.adaptive import curve_terms as terms
from bayesinv.priors.adaptive.curve_terms import ATOM, MODES, MOST_ATOMS, MOST_TERMS, SHARED, inner

FIRST_ATOM = 1 + MODES
ATOMS = MOST_ATOMS + 2  # with room for two that are proposed
SLOTS = FIRST_ATOM + ATOMS * MOST_TERMS
DATA = SLOTS  # in `columns`
EDGES, LOWER, UPPER, X, SPARE = range(5)  # in `cells`

_TILE = 8
_NUMBERS = ("log_noise", "readings", "rest", "floor", "noise_center", "noise_width", "scale_center", "scale_width")
_FIT = np.dtype(
    [
        *((name, float) for name in _NUMBERS),
        *((name, np.int64) for name in ("count", "peaks", "smooth", "rows", "built", "is_bounded")),
        ("shared", float, SHARED),
        ("atoms", float, (ATOMS, ATOM)),
        *((name, np.int64, ATOMS) for name in ("sequence", "sizes")),  # `sizes` counts each atom's terms
        ("order", np.int64, SLOTS),
        *((name, float, SLOTS) for name in ("std", "height", "z", "moment")),  # by slot
        *((name, float, SLOTS + 1) for name in ("w", "evidence", "trial", "old", "new")),  # by row
        ("gram", float, (SLOTS, SLOTS)),
        ("factor", float, (SLOTS, SLOTS)),  # the row of `L` of each slot, with the diagonal inverted
    ],
    align=True,
)


class Work(NamedTuple):
    """One chain's regression `data = x @ design + noise`. What has a fixed size is in one record, quick to pass."""

    fit: Any
    design: Array
    basis: Array  # each term on the cells
    columns: Array  # and in the data
    cells: Array


def _padded(size: int, step: int) -> int:
    return -(-size // step) * step


def allocate(cosines: Array) -> Work:
    """With no regression yet."""
    memory = mmap.mmap(-1, _FIT.itemsize)  # zeros that cost nothing until they are touched, and most never are
    fit, size = np.frombuffer(memory, _FIT).view(np.recarray)[0], cosines.shape[1]
    basis = np.empty((SLOTS, _padded(size, _TILE)))
    basis[0], basis[1:FIRST_ATOM, :size], basis[:, size:] = 1.0, cosines, 0.0
    return Work(fit, np.empty((0, 0)), basis, np.empty((0, 0)), np.zeros((SPARE + 1, size + 1)))


def with_regression(work: Work, design: Array, data: Array) -> Work:
    """Padded with zeros, up to lengths that vector instructions take whole."""
    length = _padded(len(data), 16)
    padded = np.zeros((work.basis.shape[1], length))
    padded[: len(design), : len(data)] = design
    columns = work.columns if work.columns.shape[1] == length else np.empty((SLOTS + 1, length))
    columns[DATA, : len(data)], columns[DATA, len(data) :] = data, 0.0
    return work._replace(design=padded, columns=columns)


@inner
def count_cells(work: Work) -> int:
    return int(work.cells.shape[1]) - 1


@inner
def first_slot(atom: int) -> int:
    return FIRST_ATOM + atom * MOST_TERMS


@inner
def _dot(first: Array, second: Array, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += first[j] * second[j]
    return total


@inner
def _project(work: Work, start: int, stop: int) -> None:
    """The columns of some slots, from their values on the cells. Where the first is zero, all are."""
    design, basis, columns = work.design, work.basis, work.columns
    cells, rank = design.shape
    for slot in range(start, stop):
        for j in range(rank):
            columns[slot, j] = 0.0
    for i in range(0, cells, _TILE):  # several cells at a time, to store less often
        size = 0.0
        for k in range(i, i + _TILE):
            size += abs(basis[start, k])
        for slot in range(start, stop if size else start):
            a, b, c, d = basis[slot, i], basis[slot, i + 1], basis[slot, i + 2], basis[slot, i + 3]
            e, f, g, h = basis[slot, i + 4], basis[slot, i + 5], basis[slot, i + 6], basis[slot, i + 7]
            for j in range(rank):
                first = a * design[i, j] + b * design[i + 1, j] + c * design[i + 2, j] + d * design[i + 3, j]
                last = e * design[i + 4, j] + f * design[i + 5, j] + g * design[i + 6, j] + h * design[i + 7, j]
                columns[slot, j] += first + last
    for slot in range(start, stop):
        work.fit.moment[slot] = _dot(columns[slot], columns[DATA], rank)


@inner
def _correlate(work: Work, slot: int, start: int, stop: int) -> None:
    """The products of a slot's column with those of some rows, two at a time."""
    fit, columns = work.fit, work.columns
    for row in range(start, stop, 2):
        one, two = fit.order[row], fit.order[min(row + 1, stop - 1)]
        first = second = 0.0
        for j in range(columns.shape[1]):
            first += columns[slot, j] * columns[one, j]
            second += columns[slot, j] * columns[two, j]
        fit.gram[slot, one] = fit.gram[one, slot] = first
        fit.gram[slot, two] = fit.gram[two, slot] = second


@inner
def build_atom(work: Work, atom: int, row: int) -> int:
    """Enter an atom in the regression from this row on, given the rows before it. Returns the row after it."""
    fit, slot = work.fit, first_slot(atom)
    size = fit.sizes[atom] = terms.atom_stds(fit.atoms[atom], fit.shared, fit.std[slot:])
    terms.fill_atom(fit.atoms[atom], work.cells[EDGES], size, work.basis[slot:])
    _project(work, slot, slot + size)
    for term in range(size):
        fit.order[row + term] = slot + term
        _correlate(work, slot + term, 0, row + term + 1)
    return row + size


@inner
def list_rows(fit: Any, position: int) -> None:
    """Make `order` follow `sequence` from this position on."""
    row = first_row(fit, position)
    for i in range(position, fit.count):
        for term in range(fit.sizes[fit.sequence[i]]):
            fit.order[row] = first_slot(fit.sequence[i]) + term
            row += 1
    fit.rows = row


@inner
def first_row(fit: Any, position: int) -> int:
    """That of the atom at this position in `sequence`."""
    row = fit.smooth
    for i in range(position):
        row += fit.sizes[fit.sequence[i]]
    return int(row)


@inner
def update_stds(fit: Any) -> None:
    """Those of the atoms, after a change of the scale."""
    for i in range(fit.count):
        terms.atom_stds(fit.atoms[fit.sequence[i]], fit.shared, fit.std[first_slot(fit.sequence[i]) :])


@inner
def build_smooth(work: Work) -> None:
    """Make the regression follow `shared`, with as little new work as will do."""
    fit = work.fit
    first, stop = terms.smooth_stds(fit.shared, fit.std)
    known = fit.order[fit.smooth - 1] + 1 if fit.smooth else 1  # cosines below this have their products with the atoms
    had_level = fit.smooth > 0 and fit.order[0] == 0
    for slot in range(fit.built, stop):
        _project(work, slot, slot + 1)
        for other in range(slot + 1):
            product = _dot(work.columns[slot], work.columns[other], work.columns.shape[1])
            fit.gram[slot, other] = fit.gram[other, slot] = product
        fit.built = slot + 1
    fit.smooth = stop - first
    for row in range(fit.smooth):
        fit.order[row] = first + row
    list_rows(fit, 0)
    for slot in range(first, stop):
        if slot >= known or (slot == 0 and not had_level):
            _correlate(work, slot, fit.smooth, fit.rows)
    update_stds(fit)


@compiled
def build(work: Work, hold_heights: bool) -> float:
    """Start the regression afresh, from `shared` and the atoms in `sequence`, and return its log evidence.

    Either the heights are held and `z` follows, or the reverse. If the heights then break a bound, it returns `-inf`.
    """
    fit = work.fit
    count, fit.count, fit.built = fit.count, 0, 0
    build_smooth(work)
    for i in range(count):
        fit.rows = build_atom(work, fit.sequence[i], fit.rows)
    fit.count = count
    if hold_heights:
        standardize(fit, 0)
    elif factorize(fit, 0, fit.rows, 0) > -np.inf and adopt(work, fit.rows):
        update_x(work)
    else:
        return -np.inf
    return float(fit.evidence[fit.rows])


@inner
def factorize(fit: Any, start: int, stop: int, known: int) -> float:
    """Rows `start` to `stop` of `L` and `w`, whose first `known` columns are right already.

    Returns the log evidence of `stop` rows, less that of none.
    """
    precision = math.exp(-2 * fit.log_noise)
    for j in range(known, stop):
        slot = fit.order[j]
        pivots, products = fit.factor[slot], fit.gram[slot]
        if j >= start:
            pivot = precision * products[slot] + 1 / fit.std[slot] ** 2 - _dot(pivots, pivots, j)
            pivots[j] = 1 / math.sqrt(pivot) if pivot > 0 else np.nan
            fit.w[j] = (precision * fit.moment[slot] - _dot(pivots, fit.w, j)) * pivots[j]
            fit.evidence[j + 1] = fit.evidence[j] + 0.5 * fit.w[j] ** 2 + math.log(pivots[j] / fit.std[slot])
        for row in range(max(start, j + 1), stop):
            entries = fit.factor[fit.order[row]]
            entries[j] = (precision * products[fit.order[row]] - _dot(entries, pivots, j)) * pivots[j]
    return float(fit.evidence[stop])


@inner
def standardize(fit: Any, start: int) -> None:
    """Factorize from row `start` on, and find the `z` that gives the present heights."""
    factorize(fit, start, fit.rows, start)
    for row in range(start, fit.rows):
        entries, height = fit.factor[fit.order[row]], fit.height[fit.order[row]]
        fit.trial[row] = height / entries[row] - fit.w[row]
        for j in range(start, row):
            fit.trial[j] += entries[j] * height
    for row in range(start, fit.rows):
        fit.z[fit.order[row]] = fit.trial[row]


@inner
def solve(fit: Any, start: int, stop: int) -> None:
    """Apply `L⁻ᵀ` to these rows of `trial`, which are the last."""
    for row in range(stop - 1, start - 1, -1):
        entries = fit.factor[fit.order[row]]
        height = fit.trial[row] = fit.trial[row] * entries[row]
        for j in range(start, row):
            fit.trial[j] -= entries[j] * height


@inner
def _combine(work: Work, rows: int, out: Array) -> None:
    """The curve that the heights in `trial` make."""
    fit, size = work.fit, count_cells(work)
    for i in range(size):
        out[i] = 0.0
    for row in range(rows):
        values, height = work.basis[fit.order[row]], fit.trial[row]
        for i in range(size):
            out[i] += height * values[i]


@inner
def adopt(work: Work, rows: int) -> bool:
    """Take the heights that `z` gives with these rows, unless they break a bound."""
    fit, cells = work.fit, work.cells
    for row in range(rows):
        fit.trial[row] = fit.w[row] + fit.z[fit.order[row]]
    solve(fit, 0, rows)
    if fit.is_bounded:
        _combine(work, rows, cells[SPARE])
        for i in range(count_cells(work)):
            if not cells[LOWER, i] <= cells[SPARE, i] <= cells[UPPER, i]:
                return False
        for i in range(count_cells(work)):
            cells[X, i] = cells[SPARE, i]
    for row in range(rows):
        fit.height[fit.order[row]] = fit.trial[row]
    return True


@inner
def update_x(work: Work) -> None:
    """Without bounds, `adopt` leaves the curve to be made here."""
    fit = work.fit
    if not fit.is_bounded:
        for row in range(fit.rows):
            fit.trial[row] = fit.height[fit.order[row]]
        _combine(work, fit.rows, work.cells[X])


@inner
def misfit(work: Work) -> float:
    """The sum of the squared residuals."""
    fit, total = work.fit, work.fit.rest
    for j in range(work.columns.shape[1]):
        residual = work.columns[DATA, j]
        for row in range(fit.rows):
            residual -= fit.height[fit.order[row]] * work.columns[fit.order[row], j]
        total += residual**2
    return float(total)
