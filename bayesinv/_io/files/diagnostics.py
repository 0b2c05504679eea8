"""Accounting for the lines around a table, so that no row is left out, or taken in, without a word."""

import re
from collections.abc import Iterator
from itertools import islice, takewhile

from bayesinv._io.files.cells import Dialect, only_numbers
from bayesinv._io.files.columns import MEND, quote
from bayesinv._io.files.layout import Sheet, Table, is_numeric
from bayesinv.errors import InputError

_DATE_OR_TIME = re.compile(r"\b\d{4}-\d\d-\d\d|\d/\d\d?/\d|\b\d\d?\.\d\d?\.(?:19|20)\d\d\b|\d:\d\d")
_TOTAL = re.compile(r"(?:grand )?total[es]?|sum|summe|gesamt|somme|suma|mean|average|mittelwert|moyenne", re.IGNORECASE)
_SETTING_OR_TOTAL = re.compile(rf"\D*[:=]|\W*(?:{_TOTAL.pattern})\b", re.IGNORECASE)
_BEGINS_A_ROW = re.compile(r"\s*[+-]?\d+[.,]\d+\s|[^\[]*\[\s*[+-]?\.?\d[^\]]*$")  # "4.5 lamp off", or "A = [1 2;"
_NEAR = 3  # how many lines on each side of a table are looked at


def _line(sheet: Sheet, i: int) -> str:
    return f"line {i + 1}, {quote(sheet.lines[i])},"


def _resembles_row(line: str, shape: str, typical: str) -> bool:
    if is_numeric(shape):
        return False
    if _BEGINS_A_ROW.match(line):
        return True
    if _SETTING_OR_TOTAL.match(line):
        return False
    if typical == "n" and re.fullmatch(r"\s*\w+ [+-]?\d+[.,]\d+\s*", line):  # "about 1.5"
        return True
    numbers = shape.count("n") + shape.count("d")
    mostly_digits = sum(map(str.isdigit, line)) > sum(map(str.isalpha, line)) and not _DATE_OR_TIME.search(line)
    if len(shape.rstrip("e")) == len(typical.rstrip("e")):
        return mostly_digits or (2 * numbers >= typical.count("n") and shape.count("w") <= typical.count("w") + numbers)
    return 2 * numbers >= typical.count("n") and (mostly_digits or (numbers >= shape.count("w") and shape[0] != "w"))


def _around(sheet: Sheet, table: Table, taken: set[int]) -> Iterator[str]:
    """Lines above and below the table that look like rows."""
    first, last = table.rows[0], table.rows[-1]
    for part, side in {"header": range(first - 1, -1, -1), "footer": range(last + 1, len(sheet.lines))}.items():
        near = takewhile(lambda i: i not in taken, (i for i in side if sheet.shapes[i]))
        for distance, i in enumerate(islice(near, _NEAR)):
            line, shape = sheet.lines[i], sheet.shapes[i]
            # Under a single column, one word such as "overflow" is as likely a reading as a footer.
            is_word = (i, shape, table.shape) == (last + 1, "w", "n") and re.fullmatch(r"(?i)(?!end|eof)\w+", line)
            if is_word or ((not distance or shape[0] == "n") and _resembles_row(line, shape, table.shape)):
                if table.header.line is not None and table.header.line < i < first:
                    raise InputError(f"{_line(sheet, i)} is neither names nor numbers. {MEND}")
                yield (
                    f"{_line(sheet, i)} was taken for a {part}. If it is a row, correct it; if not, put # before it or "
                    "leave it out with lines=(first, last)."
                )
                break


def _between(sheet: Sheet, table: Table) -> Iterator[str]:
    """The first line among the rows that was taken for a comment or a ruler, and may be a row."""
    for i in range(table.rows[0], table.rows[-1]):
        if sheet.shapes[i] or not (line := sheet.lines[i].strip()):
            continue
        cells = sheet.dialect.split(line)
        is_label = table.shape[0] == "w" and re.fullmatch(r"#\d+", cells[0])
        if len(cells) == len(table.shape) and (is_label or set(cells) == {"-"}):
            yield f"{_line(sheet, i)} was left out. If it is a row, take the # from its label, or write NaN for a dash."
            return


def _first_row(sheet: Sheet, table: Table) -> Iterator[str]:
    """What else a first row of whole numbers may be, where the next row has fractions."""
    if len(table.rows) < 2 or table.header.names:
        return
    first = table.rows[0]
    top, second = ([cell for cell in sheet.cells(row) if cell] for row in table.rows[:2])
    if all(cell.lstrip("+-").isdigit() for cell in second):
        return
    counting = [str(j) for j in range(table.shape.count("n"))]  # pandas writes these above unnamed columns.
    size = [str(len(table.rows) - 1), str(len(counting))]
    roles = {
        "numbers the columns": len(counting) > 1 and top in (counting, counting[:-1]),
        "counts the rows": len(table.rows) > 3 and top in (size, size[::-1], size[:1]),
    }
    for role in filter(roles.get, roles):
        yield f"{_line(sheet, first)} was taken for a row. If it {role}, pass lines=({first + 2}, None)."


def _unfitting_names(sheet: Sheet, table: Table) -> Iterator[str]:
    """Names that do not fit the rows betray a comma inside the numbers, or an empty cell between two tabs."""
    first, width = table.rows[0], len(table.shape.rstrip("e"))
    if table.header.names or not first or ", " in (line := sheet.lines[first - 1]):
        return
    mark = "\t" if sheet.dialect.separator == " " else sheet.dialect.separator
    shape = Dialect(mark).shape(line).rstrip("e")
    if mark in sheet.lines[first] and set(shape) == {"w"} and 1 < len(shape) != width:
        yield (
            f"{_line(sheet, first - 1)} has {len(shape)} names, and the rows were cut into {width} cells. If that is "
            "wrong, pass separator=, or quote the numbers that hold one; if the line is a title, put # before it."
        )


def warnings_about(sheet: Sheet, table: Table, tables: list[Table]) -> list[str]:
    """Warnings about lines that may have been taken wrongly. Those that probably were raise an error."""
    taken = {row for other in tables for row in other.rows}
    for i, shape in enumerate(sheet.shapes):
        if shape and i not in taken and not is_numeric(shape) and only_numbers(sheet.lines[i]):
            raise InputError(f"{_line(sheet, i)} has only numbers, and is not separated as the table is. {MEND}")
    last = table.rows[-1]
    if len(table.rows) > 1 and any(map(_TOTAL.fullmatch, sheet.cells(last))):
        raise InputError(
            f"{_line(sheet, last)} may be a row or a summary of the rows. Put # before it or pass lines=(1, {last}) "
            "to leave it out; change its label to keep it."
        )
    inside = (_between, _first_row, _unfitting_names)
    return [*_around(sheet, table, taken), *(message for find in inside for message in find(sheet, table))]
