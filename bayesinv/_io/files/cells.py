"""Cutting a line into cells, and telling numbers from text.

A line's *shape* has one letter for each cell: `n` a number, `m` a mark for a missing value, `e` empty, `d` a damaged
number (it begins like one) and `w` words. Blank lines and comments have the shape "".
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass

SEPARATORS = ("\t", ";", ",", "|", " ")

# Fortran writes D for E, and drops the letter from exponents of three digits.
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][+-]?\d+)?|\d?\.\d+[+-]\d{3}|inf|infinity)", re.ASCII | re.IGNORECASE
)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])")
_MISSING = re.compile(r"[+-]?nan|na|n/a|#n/a|null|none|-{1,2}|\?|\.", re.IGNORECASE)
_SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
# Dates, times and units such as 1/cm begin with a digit too, and are words.
_DAMAGED = re.compile(rf"(?!\d+(?:[/:]|-\w+-|\.\d\d?\.(?:19|20)\d\d\b))[<>~≈$€£'=\"+\-. ]*\d|\*+$|{_SHEET_ERROR}")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*(?:[.,]\d+)?")

COMMENT = re.compile(rf"\s*\"?(?!{_SHEET_ERROR})(?:[#%!]+|//)")
# A # that touches a number is part of it, as in the 1.#INF of Windows, unless a space follows.
_REMARK = re.compile(rf"(?<=[,;\s])(?!{_SHEET_ERROR})#|(?<=[\d.])# |(?<=\s)(?:!|//|% )")
_RULER = re.compile(r"[-=_+|:,;\s]*|\s*\*{20,}\s*")
# Fixed-width output leaves no space before a minus sign: 1.0E+00-2.0E+00.
_RUN_TOGETHER = re.compile(r"(?<=[EeDd][+-]\d\d)(?=-\d?\.)")
_WORD = re.compile(r'"[^"]*"|\S+')
_FOREIGN_SEPARATOR = re.compile(r"[\t;|] ?[-+\d]|\d ?[\t;|]")
_ONES = str.maketrans("023456789", "111111111")


@dataclass(frozen=True)
class Dialect:
    """How a file writes its cells. The separator " " stands for any run of white space."""

    separator: str
    thousands: str | None = None

    def split(self, line: str) -> list[str]:
        """The cells of a line, without quotes and padding."""
        if self.separator == " ":
            if '"' in line:
                return [cell.strip('"').strip() for cell in _WORD.findall(line)]
            return _RUN_TOGETHER.sub(" ", line).split()
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True))
                return [cell.strip() for cell in cells]
            except csv.Error:  # The quotes do not pair up, so they are ordinary characters.
                pass
        return [cell.strip() for cell in line.split(self.separator)]

    def cells(self, line: str) -> list[str]:
        """The cells of a row, without a remark at its end, and without digit grouping in its numbers."""
        remark = _REMARK.search(line)
        if remark and (before := self.split(line[: remark.start()].rstrip(" "))):
            kinds = set(map(kind, before))
            if "n" in kinds and kinds <= set("nme") and (before[-1] or line.startswith(" ", remark.end())):
                line = line[: remark.start()].rstrip(" ")
        cells = self.split(line)
        if self.thousands is None:
            return cells
        return [
            cell.replace(self.thousands, "") if (m := GROUPED.fullmatch(cell)) and m[1] == self.thousands else cell
            for cell in cells
        ]

    def shape(self, line: str) -> str:
        """The kind of each cell; "" for a line with nothing to read."""
        if COMMENT.match(line) or (self.separator != ";" and line.lstrip().startswith(";")):
            return ""
        shape = "".join(map(kind, self.cells(line)))
        is_ruler = shape != "m" and _RULER.fullmatch(line)
        return shape if shape.strip("e") and not is_ruler else ""

    def shapes(self, lines: list[str]) -> list[str]:
        """The shape of each line. Lines that differ only in their digits are looked at once."""
        known: dict[str, str] = {}
        result = []
        for line in lines:
            pattern = line if self.thousands else line.translate(_ONES)
            if (shape := known.get(pattern)) is None:
                shape = known[pattern] = self.shape(line)
            result.append(shape)
        return result


def kind(cell: str) -> str:
    """The letter for one cell."""
    if not cell:
        return "e"
    if _NUMBER.fullmatch(cell):
        return "n"
    if _MISSING.fullmatch(cell):
        return "m"
    return "d" if _DAMAGED.match(cell) else "w"


def to_float(cell: str) -> float:
    """The value of a cell of kind `n`, with either decimal mark; NaN for the kinds `m` and `e`."""
    try:
        return float(cell)
    except ValueError:
        if kind(cell) != "n":
            return float("nan")
        return float(_BARE_EXPONENT.sub("e", cell.lower().replace(",", ".").replace("d", "e")))


def only_numbers(line: str) -> bool:
    """Whether a line holds two or more numbers and nothing else, under any mixture of separators."""
    cells = re.findall(r'[^\s,;|"]+', line)
    return len(cells) > 1 and all(map(_NUMBER.fullmatch, cells)) and not line.lstrip().startswith(";")


def _merit(dialect: Dialect, lines: list[str]) -> tuple[float, int]:
    """How many numbers a dialect finds, discounted by the text among them; and how many rows agree in width."""
    total = 0.0
    widths: Counter[int] = Counter()
    for line, shape in zip(lines, dialect.shapes(lines), strict=True):
        numbers, text = shape.count("n"), shape.count("w") + shape.count("d")
        if not numbers or (text and any(map(_FOREIGN_SEPARATOR.search, dialect.cells(line)))):
            continue
        # One number beside words is more often a setting in a header than a row.
        total += numbers**2 / (numbers + text) * (0.01 if text and numbers == 1 else 1)
        widths[len(shape)] += not text
    return total, max(widths.values(), default=0)


def detect(lines: list[str], decimal: str | None, thousands: str | None) -> Dialect:
    """The dialect that finds the most numbers in a sample of the lines."""
    filled = [line for line in lines if line and not line.isspace()]
    sample, size = [], 0
    for line in filled[:: len(filled) // 300 + 1][::-1]:
        sample.append(line[:20_000])
        if (size := size + len(sample[-1])) > 100_000:
            break
    text = "".join(sample)
    comma_is_taken = "," in (decimal, thousands) and '"' not in text
    options = [
        Dialect(s, thousands) for s in SEPARATORS if s == " " or (s in text and not (s == "," and comma_is_taken))
    ]
    if any(" " in cell and GROUPED.fullmatch(cell) for line in sample if "\t" in line for cell in line.split("\t")):
        return Dialect("\t", thousands)  # White space would cut 1 234 in two without a word.
    merits = [_merit(option, sample) for option in options]
    # Tabs and white space often cut the rows alike. Text in the header must not decide between them.
    best = max(total for total, _ in merits)
    close = [(agree, -i) for i, (total, agree) in enumerate(merits) if total >= 0.9 * best]
    return options[-max(close)[1]]
