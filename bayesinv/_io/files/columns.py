"""From a table's rows to its columns, refusing any row that cannot be read with certainty."""

import re
from collections import Counter
from typing import Any

import numpy as np

from bayesinv._io.files.cells import GROUPED, to_float
from bayesinv._io.files.layout import Sheet, Table
from bayesinv.errors import InputError

_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_NUMBER = re.compile(r"\s*[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?\s*")
MEND = "Correct the line, put # before it, or choose the rows with lines=(first, last)."


def quote(text: str) -> str:
    """A line or a cell as a message shows it."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _check_widths(sheet: Sheet, table: Table, shapes: Counter[str]) -> int:
    """The count of columns. Each row must reach the last one with numbers; a named column of notes may stop short."""
    width = max(len(shape.rstrip("e")) for shape in shapes)
    needed = width
    if len(table.header.names) >= width and sheet.dialect.separator != " ":
        needed = max(shape.rfind("n") + 1 for shape in shapes)
        last_named = max(j + 1 for j, name in enumerate(table.header.names) if name)
        width = max(width, min(last_named, len(table.shape)))
    if min(map(len, shapes)) >= needed:
        return width
    # Blame the rarer kind of row: the short ones or the long ones.
    short = [i for i in table.rows if len(sheet.shapes[i]) < needed]
    long = [i for i in table.rows if len(sheet.shapes[i].rstrip("e")) >= needed]
    row, other = (short[0], long[0]) if 2 * len(short) <= len(table.rows) else (long[0], short[0])
    found, usual = (len(sheet.shapes[i].rstrip("e")) for i in (row, other))
    hint = ' If commas are decimal marks here, pass decimal=",".' if sheet.dialect.separator == "," else ""
    raise InputError(
        f"line {row + 1} has {found} cells where line {other + 1} has {usual}: {quote(sheet.lines[row])}. {MEND}{hint}"
    )


def _is_number_column(sheet: Sheet, table: Table, shapes: Counter[str], j: int, cells: list[str]) -> bool:
    """Whether most of column `j` is numbers, in which case all of it must be."""
    kinds: Counter[str] = Counter()
    for shape, count in shapes.items():
        kinds[shape[j : j + 1]] += count
    text = kinds["w"] + kinds["d"]
    if not text:
        return True
    wrong = [(i, cell) for i, cell in zip(table.rows, cells, strict=True) if sheet.shapes[i][j : j + 1] in ("w", "d")]
    row, cell = wrong[0]
    if grouped := GROUPED.fullmatch(cell):
        raise InputError(f"line {row + 1} has {quote(cell)}. If that groups digits, pass thousands={grouped[1]!r}.")
    if kinds["n"] and kinds["n"] + kinds["d"] >= kinds["w"]:
        raise InputError(f"line {row + 1} has {quote(cell)} where column {j + 1} holds numbers. {MEND}")
    return False


def _check_decimal(sheet: Sheet, table: Table, columns: list[list[str]], decimal: str | None) -> None:
    """All numbers must use one decimal mark, and it must not be mistakable for a mark between thousands."""

    def first_with(mark: str) -> tuple[int, str] | None:
        hits = (next(((i, c) for i, c in zip(table.rows, cells, strict=True) if mark in c), None) for cells in columns)
        return min(filter(None, hits), default=None)

    found = {mark: hit for mark in ".," if (hit := first_with(mark))}
    if decimal is None and len(found) == 2:
        (i, point), (k, comma) = found.values()
        raise InputError(
            f"line {i + 1} has {quote(point)} and line {k + 1} has {quote(comma)}, and only one of them can hold a "
            'decimal mark. Correct the other, or pass thousands="," or thousands="." if it groups digits.'
        )
    for mark, (row, cell) in found.items():
        if decimal not in (None, mark):
            raise InputError(
                f"line {row + 1} has {quote(cell)}, and the decimal mark is {decimal!r}. Correct it, or pass "
                f"thousands={mark!r} if that groups digits."
            )
        # Semicolons come from countries where a point groups digits.
        doubtful = decimal is None and (mark == "," or sheet.dialect.separator == ";")
        if doubtful and all(_COULD_BE_THOUSANDS.fullmatch(c) for cells in columns for c in cells if mark in c):
            raise InputError(
                f"line {row + 1} has {quote(cell)}, which may be {to_float(cell):g} or {cell.replace(mark, '')}. "
                f"Pass decimal={mark!r} or thousands={mark!r}."
            )


def check_commas_separate(sheet: Sheet, table: Table) -> None:
    """Lines like 1,5 with no names above them are as likely one column as two."""
    # A comma and a space in the line above may be those of a sentence.
    named = table.header.line is not None and ", " not in sheet.lines[table.header.line]
    if sheet.dialect.separator != "," or named:
        return
    if all(_ONE_NUMBER.fullmatch(sheet.lines[i]) for i in table.rows):
        raise InputError(
            f"line {table.rows[0] + 1}, {quote(sheet.lines[table.rows[0]])}, may be two numbers or one, and so may "
            'the others. Pass separator="," or decimal=",".'
        )


def read_columns(sheet: Sheet, table: Table, decimal: str | None) -> dict[int, Any]:
    """Each column by its position in a row: floats with NaN for gaps, or text. Unnamed empty ones are left out."""
    shapes = Counter(sheet.shapes[i] for i in table.rows)
    width = _check_widths(sheet, table, shapes)
    flat: list[str] = []
    for row in table.rows:
        cells = sheet.cells(row)
        flat += cells if len(cells) == width else (cells + [""] * width)[:width]
    named = {j for j, name in enumerate(table.header.names) if name}
    columns = {j: column for j in range(width) if any(column := flat[j::width]) or j in named}
    numeric = [j for j, cells in columns.items() if _is_number_column(sheet, table, shapes, j, cells)]
    _check_decimal(sheet, table, [columns[j] for j in numeric], decimal)
    return columns | {j: np.fromiter(map(to_float, columns[j]), float, len(table.rows)) for j in numeric}
