"""`read_table`: choosing one table in a measurement file."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesinv._core.arrays import as_count, one_of
from bayesinv._io.files.cells import Dialect, detect
from bayesinv._io.files.columns import check_commas_separate, quote, read_columns
from bayesinv._io.files.diagnostics import warnings_about
from bayesinv._io.files.layout import Sheet, Table
from bayesinv._io.files.source import PathLike, existing_file, read_sheets
from bayesinv.errors import InputError, warn

if TYPE_CHECKING:
    import pandas


@dataclass
class _Preference:
    file: Path
    options: Mapping[str, Any]
    used: bool = False


_preference: ContextVar[_Preference | None] = ContextVar("preference", default=None)


@contextmanager
def reading_as(file: Path | None, options: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, `read_table(file)` takes these options. So the command line reaches into a model's call."""
    preference = _Preference(file, options) if file is not None and options else None
    token = _preference.set(preference)
    try:
        yield
    finally:
        _preference.reset(token)
    if preference is not None and not preference.used:
        raise InputError(f"The model does not read {file} with read_table, so --read has no effect. Leave it out.")


def _without_preamble(sheet: Sheet, tables: list[Table]) -> list[Table]:
    """Drop the few lines of counts that some instruments write before a table. One of them gives its length."""
    if len(tables) < 2:
        return tables
    main = max(range(len(tables)), key=lambda i: len(tables[i].rows))
    before = [row for table in tables[:main] for row in table.rows]
    n_rows = len(tables[main].rows)
    if len(before) < min(n_rows, 6) and any(sheet.is_size_line(row, n_rows) for row in before):
        whole = all(cell.isdigit() or not cell for row in before for cell in sheet.cells(row))
        return tables[main:] if whole else tables
    return tables


def _describe(index: int, sheet: Sheet, table: Table) -> str:
    where = f"sheet {quote(sheet.name)}, " if sheet.name else ""
    title = f", after {quote(table.header.title)}" if table.header.title else ""
    columns = len(table.shape.strip("e"))
    return f"\n  table={index}: {where}lines {table.rows[0] + 1} to {table.rows[-1] + 1}, {columns} columns{title}"


def _choose(found: list[tuple[Sheet, Table]], choice: int | str | None) -> tuple[Sheet, Table]:
    if not found:
        raise InputError("no rows of numbers were found. If it has some, pass separator=, decimal= or encoding=.")
    if choice is None:
        matches, fact = found, f"there are {len(found)} tables"
    elif isinstance(choice, str):
        labels = [(sheet.name.casefold(), table.header.title.casefold()) for sheet, table in found]
        matches = [item for item, label in zip(found, labels, strict=True) if choice.casefold() in label]
        fact = f"{len(matches) or 'no'} tables have the title or sheet {choice!r}"
    else:
        matches, fact = found[as_count(choice, "table", least=0) :][:1], f"there is no table {choice}"
    if len(matches) == 1:
        return matches[0]
    listing = "".join(_describe(i, *item) for i, item in enumerate(found[:12])) + "\n  ..." * (len(found) > 12)
    raise InputError(f"{fact}. Choose one with table=, or join two by putting # before the text between them.{listing}")


def _frame(sheet: Sheet, table: Table, columns: dict[int, Any]) -> "pandas.DataFrame":
    import pandas

    names, units = dict(enumerate(table.header.names)), dict(enumerate(table.header.units))
    labels: dict[str | int, int] = {}
    seen: Counter[str | int] = Counter()
    for position, j in enumerate(columns):
        label = name = names.get(j) or position
        while label in labels:
            seen[name] += 1
            label = f"{name} ({seen[name] + 1})"
        labels[label] = j
    frame = pandas.DataFrame({label: columns[j] for label, j in labels.items()})
    frame.attrs = {
        "title": table.header.title,
        "units": {label: units[j] for label, j in labels.items() if units.get(j)},
        "preamble": "\n".join(sheet.lines[: table.rows[0]]),
        "lines": (table.rows[0] + 1, table.rows[-1] + 1),
    }
    return frame


def _only(text: list[str], lines: tuple[int, int | None] | None) -> list[str]:
    """The text with everything outside `lines` blanked, so that the rest keeps its line numbers."""
    if lines is None:
        return text
    if not isinstance(lines, tuple | list) or len(lines) != 2:
        raise InputError(f"lines must be (first, last), counted from 1, with None for the end; got {lines!r}.")
    first = as_count(lines[0], "The first of lines")
    last = None if lines[1] is None else as_count(lines[1], "The last of lines", least=first)
    return [""] * min(first - 1, len(text)) + text[first - 1 : last]


def read_table(
    path: PathLike,
    *,
    table: int | str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    lines: tuple[int, int | None] | None = None,
) -> "pandas.DataFrame":
    """The table of numbers in a text file or an .xlsx workbook.

    The encoding, separator, decimal mark, header and footer are found from the file. Where it can be read in two
    ways, or a row is damaged, the error names the line and the option that settles it. The limit is 200 MB and
    five million lines.

    Parameters
    ----------
    path : the file.
    table : which of several tables: its position from 0, its title line, or its sheet.
    separator : the character between cells; " " stands for any white space.
    decimal : "." or ",".
    thousands : the mark that groups digits, which is never guessed.
    encoding : a Python codec's name.
    lines : look only at the lines `(first, last)`, counted from 1; `last` may be None.

    Returns
    -------
    A `DataFrame` with columns of floats, NaN for missing values, and any columns of text. They are named as in the
    file, or else 0, 1, ... Its `attrs` hold "units" by column, "title", "preamble" (all text above the first row)
    and "lines" (of the first and last row).

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "decay.csv")
    ...     _ = file.write_text("time;signal\\n0,5;9,1\\n1,0;4,4\\n1,5;2,3\\n")
    ...     table = bi.read_table(file)
    >>> signal = table["signal"]
    """
    file = existing_file(path)
    options: dict[str, Any] = {"table": table, "separator": separator, "decimal": decimal, "thousands": thousands}
    options |= {"encoding": encoding, "lines": lines}
    if (preference := _preference.get()) and file.samefile(preference.file):
        options, preference.used = {**options, **preference.options}, True
    return _read(file, **options)


def _read(
    file: Path,
    table: int | str | None,
    separator: str | None,
    decimal: str | None,
    thousands: str | None,
    encoding: str | None,
    lines: tuple[int, int | None] | None,
) -> "pandas.DataFrame":
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'separator must be one character, such as "," or " " for white space; got {separator!r}.')
    if decimal is not None:
        one_of(decimal, "decimal", (".", ","))
    if thousands is not None:
        one_of(thousands, "thousands", [mark for mark in ",.' ’" if mark != decimal])
        decimal = decimal or {",": ".", ".": ","}.get(thousands)
    texts = {name: _only(text, lines) for name, text in read_sheets(file, encoding).items()}
    try:
        found = {}
        for name, text in texts.items():
            # A worksheet's cells are certain. Only one with a single column may hold lines of text to cut.
            known = separator or ("\t" if name and any("\t" in line for line in text) else None)
            sheet = Sheet(name, text, Dialect(known, thousands) if known else detect(text, decimal, thousands))
            found[sheet] = _without_preamble(sheet, sheet.tables())
        sheet, chosen = _choose([(sheet, one) for sheet, tables in found.items() for one in tables], table)
        if separator is None and decimal is None:
            check_commas_separate(sheet, chosen)
        frame = _frame(sheet, chosen, read_columns(sheet, chosen, decimal))
        messages = warnings_about(sheet, chosen, found[sheet])
    except InputError as error:
        raise InputError(f"In {file}, {error}") from None
    for message in messages:
        warn(f"In {file}, {message}")
    return frame
