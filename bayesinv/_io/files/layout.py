"""Finding the tables among a file's lines.

The longest run of lines of one shape is the core of a table. It grows up and down over every line that could be one
of its rows, sound or damaged, so that a damaged row is reported and not mistaken for a header or a footer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from bayesinv._io.files.cells import COMMENT, Dialect, to_float
from bayesinv._io.files.headers import Header, as_names, read_header


@dataclass(frozen=True)
class Table:
    """`rows` index the sheet's lines, and `shape` is that of a typical one."""

    rows: list[int]
    shape: str
    header: Header


def is_numeric(shape: str) -> bool:
    """Whether a line of this shape has no text."""
    return "w" not in shape and "d" not in shape


def same_width(shape: str, other: str) -> bool:
    """Whether two rows have the same cells, but for empty ones at the end."""
    return len(shape.rstrip("e")) <= len(other) and len(other.rstrip("e")) <= len(shape)


def _could_be_row(shape: str, core: str) -> bool:
    if is_numeric(shape):
        return "n" in shape or len(shape) >= len(core.rstrip("e"))
    under_numbers = [cell for cell, typical in zip(shape, core, strict=False) if typical == "n"]
    if "w" not in shape:
        return "n" in shape or len(core) == 1
    # A word where a row has its first number marks a name, a setting or a total.
    if not under_numbers or (under_numbers[0] == "w" and core.lstrip("e")[0] == "n"):
        return False
    numbers = under_numbers.count("n")
    if numbers == core.count("n") > 1:
        return True
    return same_width(shape, core) and numbers > 0 and (under_numbers[0] != "w" or 2 * numbers >= core.count("n"))


class Sheet:
    """The lines of a text file or a worksheet, read in one dialect."""

    def __init__(self, name: str, lines: list[str], dialect: Dialect) -> None:
        self.name, self.lines, self.dialect = name, lines, dialect
        self.shapes = dialect.shapes(lines)
        if '""' in lines and all(len(shape) < 2 or "n" not in shape for shape in self.shapes):
            # In a single column, CSV writes a missing value so.
            self.shapes = ["m" if line == '""' else shape for line, shape in zip(lines, self.shapes, strict=True)]

    def cells(self, row: int) -> list[str]:
        return self.dialect.cells(self.lines[row])

    def _runs(self) -> Iterator[list[int]]:
        """Stretches of lines of one shape. Blank lines and comments do not end one, unless they head a new table."""
        run: list[int] = []
        for shape, group in groupby(range(len(self.shapes)), self.shapes.__getitem__):
            if shape:
                rows = list(group)
                if run and (shape != self.shapes[run[0]] or self._new_header(run[-1], rows[0])):
                    yield run
                    run = []
                run += rows
        if run:
            yield run

    def _new_header(self, before: int, after: int) -> bool:
        """Whether column names in a comment, set off by a blank line, stand between two rows."""
        gap = self.lines[before + 1 : after]
        return any(not line.strip() for line in gap) and any(
            COMMENT.match(line) and as_names(line, self.dialect, self.shapes[after]) for line in gap
        )

    def _continues(self, run: list[int], core: str, before: int, after: int) -> bool:
        """Whether `run` belongs to the table next to it; the lines `before` and `after` are where they meet."""
        shape = self.shapes[run[0]]
        if self.dialect.separator != " " and "n" not in shape[len(core) :]:
            shape = shape[: len(core)]  # A note in the margin.
        if not _could_be_row(shape, core) or self._new_header(before, after):
            return False
        return same_width(shape, core) or after - before == 1 or (len(run) == 1 and is_numeric(shape))

    def _is_labelled_data(self, shape: str, n_rows: int) -> bool:
        """Whether lines with words and numbers look like rows, and not like a title, settings or sentences."""
        numbers = shape.count("n")
        return n_rows > 1 and numbers > 1 and (self.dialect.separator != " " or numbers >= shape.count("w"))

    def is_size_line(self, row: int, n_rows: int) -> bool:
        """Whether a line holds only whole numbers, one of which is the count of rows."""
        cells = [cell for cell in self.cells(row) if cell]
        return all(cell.isascii() and cell.isdigit() for cell in cells) and n_rows in map(to_float, cells)

    def tables(self) -> list[Table]:
        """Every table, in the order of the file."""
        runs = list(self._runs())
        shapes = [self.shapes[run[0]] for run in runs]
        size = [len(run) * shape.count("n") for run, shape in zip(runs, shapes, strict=True)]
        likely = [is_numeric(s) or self._is_labelled_data(s, len(run)) for run, s in zip(runs, shapes, strict=True)]
        rank = list(zip(likely, size, strict=True))
        free = [True] * len(runs)
        found = []
        for core in sorted((i for i in range(len(runs)) if size[i]), key=rank.__getitem__, reverse=True):
            if not free[core]:
                continue
            first = last = core
            shape = shapes[core]
            while first > 0 and free[first - 1]:
                if not self._continues(runs[first - 1], shape, runs[first - 1][-1], runs[first][0]):
                    break
                first -= 1
            while last + 1 < len(runs) and free[last + 1]:
                if not self._continues(runs[last + 1], shape, runs[last][-1], runs[last + 1][0]):
                    break
                last += 1
            free[first : last + 1] = [False] * (last + 1 - first)
            found.append(([row for run in runs[first : last + 1] for row in run], shape))
        return self._with_headers(sorted(found))

    def _with_headers(self, found: list[tuple[list[int], str]]) -> list[Table]:
        """Tables with their headers, without the settings and prose that merely contain numbers."""
        largest = max((len(rows) * shape.count("n") for rows, shape in found if is_numeric(shape)), default=0)
        tables, floor = [], 0
        for rows, shape in found:
            if len(self.shapes[rows[0]]) < len(shape.rstrip("e")) and self.is_size_line(rows[0], len(rows) - 1):
                rows = rows[1:]
            numbers = shape.count("n")
            if not is_numeric(shape) and largest and (len(rows) == 1 or (numbers == 1 and largest > 1)):
                continue
            header = read_header(self.lines, rows[0], floor, self.dialect, shape)
            named = bool(header.names) and (len(rows) > 1 or self.dialect.separator != " ")
            if (
                "w" not in shape
                or named
                or (self._is_labelled_data(shape, len(rows)) and len(rows) * numbers > largest)
            ):
                tables.append(Table(rows, shape, header))
                floor = rows[-1] + 1
        return tables
