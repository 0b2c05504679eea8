"""From a file's bytes to lines of text, whatever its encoding; a workbook gives lines for each sheet."""

import codecs
import io
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

from bayesinv._core import memory
from bayesinv._core.adapters.extras import require
from bayesinv.errors import BayesinvError, BayesinvWarning, InputError, TooLargeError, warn

PathLike: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 200 * 10**6
MAX_LINES = 5 * 10**6
WAYS_OUT = "Store it as a sparse matrix, or state the problem in a model file with a matrix-free operator."

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Typographic minus signs, unbreakable spaces, invisible marks, and the end-of-file byte of DOS.
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ", "\ufeff\u200b\u200e\u200f\x1a")
_LINE_END = re.compile("\r\n?|[\v\x85\u2028\u2029]")
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t])"(?![\s,;])(?:[^"]|""){1,500}"(?![^\n,;\t])')
# A cell with a formula and no value. That of type "str" has a value, which is empty text.
_NO_VALUE = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>')


def existing_file(path: PathLike) -> Path:
    """`path`, if there is something to read there."""
    if path is None:
        raise InputError("No file is named: the path is None. Name a data file.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, and got {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"There is no file {file}. Check the name and the working folder.")
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name a file in it.")
    return file


def _too_large(file: Path) -> TooLargeError:
    return TooLargeError(
        f"{file} is past the limit for a table, which is {memory.in_words(MAX_BYTES)} of text and {MAX_LINES:,} "
        "lines. Split it, or save the numbers as a NumPy .npy file."
    )


def _guess_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # Digits in UTF-16 have a zero in every other byte.
        return "utf-16-be" if even > odd else "utf-16-le"
    # Code pages agree on digits and separators, so a wrong guess among them can change a name and never a number.
    for encoding in ("utf-8", "cp1252"):
        try:
            raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def _text_lines(raw: bytes, file: Path, encoding: str | None) -> list[str]:
    encoding = encoding or _guess_encoding(raw)
    try:
        text = raw.decode(encoding).rstrip("\0")
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1251'.") from None
    except UnicodeError as error:
        raise InputError(
            f"{file} is not {encoding} text: {error}. It is cut off, or needs another encoding=."
        ) from None
    if "\0" in text:
        raise InputError(f"{file} is a binary file, not a table. Export it as text, CSV or .xlsx.")
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise _too_large(file)
    return _split(_LINE_END.sub("\n", text.translate(_PLAIN)))


def _split(text: str) -> list[str]:
    """The lines. A row with a line break inside a quoted cell is put on its first line, and the others are blank."""
    lines = text.split("\n")
    if '"' not in text or not any(line.count('"') % 2 for line in lines):
        return lines
    rows = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n")
    return [line for row in rows for line in (row.replace("\0", " "), *[""] * row.count("\0"))]


def _cell_text(value: Any) -> str:
    text = "" if value is None else " ".join(str(value).translate(_PLAIN).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _check_archive(raw: bytes, file: Path) -> None:
    """Refuse a workbook that unpacks past the limit. Warn of formulas with no value, which look like empty cells."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
        raise _too_large(file)
    sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if found := next(filter(None, map(_NO_VALUE.search, sheets)), None):
        warn(
            f"In {file}, the formula in cell {found[1].decode()} has no saved value, so it and others like it count as "
            "empty. Open the workbook in a spreadsheet program, and save it again."
        )


def _workbook_lines(raw: bytes, file: Path) -> dict[str, list[str]]:
    """Each sheet as tab-separated lines. Formulas give their saved values; nothing is evaluated."""
    openpyxl = require("openpyxl", "xlsx", "Reading a workbook")
    sheets: dict[str, list[str]] = {}
    size = 0
    try:
        _check_archive(raw, file)
        with warnings.catch_warnings(action="ignore"):  # They concern styles and charts.
            for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some programs record a size that leaves rows out.
                lines = []
                for row in sheet.iter_rows(values_only=True):
                    lines.append("\t".join(map(_cell_text, row)))
                    size += len(lines[-1])
                    if size > MAX_BYTES or len(lines) > MAX_LINES:
                        raise _too_large(file)
                tabs = [line.count("\t") for line in lines]
                most = max(tabs, default=0)
                if most * len(lines) > MAX_BYTES:
                    raise _too_large(file)
                sheets[sheet.title] = [line + "\t" * (most - n) for line, n in zip(lines, tabs, strict=True)]
    except (BayesinvError, BayesinvWarning):
        raise
    except Exception as error:  # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(f"{file} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    return sheets


def read_sheets(file: Path, encoding: str | None) -> dict[str, list[str]]:
    """The lines of each sheet, by name. A text file is one sheet, named ""."""
    try:
        if file.stat().st_size > MAX_BYTES:
            raise _too_large(file)
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)  # A pipe has no size to look at first.
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise _too_large(file)
    memory.require(12 * len(raw), f"Reading {file}", "Split it, or save the numbers as a NumPy .npy file.")
    if not raw.startswith(b"PK\x03\x04"):
        return {"": _text_lines(raw, file, encoding)}
    if encoding is not None:
        raise InputError(f"{file} is a workbook, which records its own encoding. Leave encoding= out.")
    return _workbook_lines(raw, file)
