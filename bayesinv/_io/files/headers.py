"""The names, units and title above a table."""

import re
from dataclasses import dataclass

from bayesinv._io.files.cells import COMMENT, Dialect, kind

_UNIT = re.compile(r"[(\[].*[)\]]|.*[/^°%].*|[kMGmunpµμ]?(?:s|m|Hz|V|A|K|g|Pa|ohm|Ohm|Ω|Gal)|Å|cm|deg|a\.u\.|counts|-")
_DETACHED_UNIT = re.compile(r"(?<=\S) (?=[(\[])")


@dataclass(frozen=True)
class Header:
    """`names` and `units` have an entry for each cell of a row, or are empty. `line` is where the names stand."""

    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    title: str = ""
    line: int | None = None


def as_names(line: str, dialect: Dialect, shape: str) -> tuple[str, ...]:
    """The line cut into one label for each cell of rows like `shape`, or () if it does not fit them."""
    width, lead = len(shape.rstrip("e")), len(shape) - len(shape.lstrip("e"))
    texts = [line]
    if mark := COMMENT.match(line):
        is_cell = dialect.separator != " " and line[mark.end() :].startswith(dialect.separator)
        texts = [line, line[mark.end() :]] if is_cell else [line[mark.end() :]]
    for text in texts:
        cuts = [dialect.split(text)]
        if dialect.separator in " \t":
            joined = [cell.replace("\0", " ") for cell in _DETACHED_UNIT.sub("\0", text).split()]
            cuts = [text.split("\t"), re.split(r"\s{2,}", text.strip()), joined, *cuts]
            cuts += [cut[1:] for cut in cuts if cut and cut[0].endswith(":")]  # As in "Data:  y  x".
            cuts = [[cell.strip().strip('"') for cell in cut] for cut in cuts]
        for cut in cuts:
            filled = sum(map(bool, cut))
            if lead and len(cut) == width - lead:
                cut = [""] * lead + cut
            fits = len(cut) == width or (len(cut) > width and dialect.separator != " " and len(cut) <= len(shape) + 1)
            # pandas gives its index no name.
            enough = 2 * filled > width - shape[:width].count("e") or (filled == width - 1 and not cut[0])
            if fits and set(map(kind, cut)) & set("wd") and enough:
                return tuple(cut)
    return ()


def _are_units(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell[:40])) for cell in filled) >= len(filled)


def read_header(lines: list[str], start: int, floor: int, dialect: Dialect, shape: str) -> Header:
    """The header of the table whose first row is `lines[start]`, looking no higher than `floor`."""
    above = [i for i in range(start - 1, max(floor, start - 20) - 1, -1) if any(map(str.isalnum, lines[i][:200]))]
    cuts = [as_names(lines[i], dialect, shape) for i in above] + [(), ()]
    # Names are the nearest line that fits, above any comments and a sparse row of units.
    at = 0
    while at < len(above) - 1 and not cuts[at] and (COMMENT.match(lines[above[at]]) or at == 0):
        at += 1
    is_plain = [not COMMENT.match(lines[i]) for i in above] + [False, False]
    if cuts[at] and not is_plain[at] and True in is_plain and cuts[plain := is_plain.index(True)]:
        if plain == at + 1 and _are_units(cuts[at]):  # A row of units that begins with # or %.
            return _titled(lines, above[plain + 1 :], cuts[plain], cuts[at], above[plain])
        at = plain
    names, units = cuts[at], ()
    if names and cuts[at + 1] and is_plain[at] == is_plain[at + 1]:
        delimited = dialect.separator != " " and len(names) > 1 and above[at] - above[at + 1] == 1
        if _are_units(names) or (delimited and all(cuts[at + 1][: len(shape.rstrip("e"))])):
            at += 1
            return _titled(lines, above[at + 1 :], cuts[at], names, above[at])
    return _titled(lines, above[at + 1 :], names, units, above[at]) if names else _titled(lines, above, (), (), None)


def _titled(
    lines: list[str], above: list[int], names: tuple[str, ...], units: tuple[str, ...], at: int | None
) -> Header:
    title = lines[above[0]].strip(' \t#%!;,"') if above else ""
    return Header(names, units, title, at)
