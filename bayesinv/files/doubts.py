"""Accounting for the lines around a table, so that no row is left out, or taken in, without a word."""

import re

from bayesinv.errors import InputError
from bayesinv.files.cells import only_numbers
from bayesinv.files.columns import MEND, quote
from bayesinv.files.layout import Sheet, Table, is_numeric

_DATE_OR_TIME = re.compile(r"\b\d{4}-\d\d-\d\d|\d/\d\d?/\d|\b\d\d?\.\d\d?\.(?:19|20)\d\d\b|\d:\d\d")
_TOTALS = ("total", "totals", "sum", "mean", "average")
_SETTING_OR_TOTAL = re.compile(rf"\D*[:=]|\W*(?:{'|'.join(_TOTALS)})\b", re.IGNORECASE)


def _line(sheet: Sheet, i: int) -> str:
    return f"line {i + 1}, {quote(sheet.lines[i])},"


def _resembles_row(line: str, shape: str, typical: str) -> bool:
    if is_numeric(shape) or _SETTING_OR_TOTAL.match(line):
        return False
    numbers = shape.count("n") + shape.count("d")
    mostly_digits = sum(map(str.isdigit, line)) > sum(map(str.isalpha, line)) and not _DATE_OR_TIME.search(line)
    if len(shape.rstrip("e")) == len(typical.rstrip("e")):
        return mostly_digits or (2 * numbers >= typical.count("n") and shape.count("w") <= typical.count("w") + numbers)
    return 2 * numbers >= typical.count("n") and (mostly_digits or (numbers >= shape.count("w") and shape[0] != "w"))


def _other_role(sheet: Sheet, table: Table) -> str | None:
    """What else a first row of whole numbers may be, where the next row has fractions."""
    if len(table.rows) < 2 or table.header.names:
        return None
    top, second = ([cell for cell in sheet.cells(row) if cell] for row in table.rows[:2])
    if all(cell.lstrip("+-").isdigit() for cell in second):
        return None
    counting = [str(j) for j in range(table.shape.count("n"))]
    if len(counting) > 1 and top in (counting, counting[:-1]):  # pandas writes 0, 1, 2, ... above unnamed columns.
        return "numbers the columns"
    size = [str(len(table.rows) - 1), str(len(counting))]
    return "counts the rows" if len(table.rows) > 3 and top in (size, size[::-1], size[:1]) else None


def doubts_about(sheet: Sheet, table: Table, tables: list[Table]) -> list[str]:
    """Warnings about lines that may have been taken wrongly. Those that probably were raise an error."""
    taken = {row for other in tables for row in other.rows}
    first, last = table.rows[0], table.rows[-1]
    for i, shape in enumerate(sheet.shapes):
        if shape and i not in taken and not is_numeric(shape) and only_numbers(sheet.lines[i]):
            raise InputError(f"{_line(sheet, i)} has only numbers, and is not separated as the table is. {MEND}")
    if first < last and any(cell.casefold() in _TOTALS for cell in sheet.cells(last)):
        raise InputError(
            f"{_line(sheet, last)} may be a row or a summary of the rows. Put # before it or pass lines=(1, {last}) "
            "to leave it out; change its label to keep it."
        )
    doubts = []
    for part, side in {"header": range(first - 1, -1, -1), "footer": range(last + 1, len(sheet.lines))}.items():
        near = next((i for i in side if sheet.shapes[i]), None)
        if near is None or near in taken or not _resembles_row(sheet.lines[near], sheet.shapes[near], table.shape):
            continue
        if table.header.line is not None and table.header.line < near < first:
            raise InputError(f"{_line(sheet, near)} is neither names nor numbers. {MEND}")
        doubts.append(
            f"{_line(sheet, near)} was taken for a {part}. If it is a row, correct it; if not, put # before it or "
            "leave it out with lines=(first, last)."
        )
    if role := _other_role(sheet, table):
        doubts.append(f"{_line(sheet, first)} was taken for a row. If it {role}, pass lines=({first + 2}, None).")
    return doubts
