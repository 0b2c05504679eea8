"""Arrays from NumPy, MATLAB, Octave and Matrix Market files, and from tables. Nothing in a file is ever executed."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from bayesinv._core import memory
from bayesinv._core.arrays import one_of
from bayesinv._io.files import matlab
from bayesinv._io.files.source import WAYS_OUT, PathLike, existing_file
from bayesinv._io.files.table import read_table
from bayesinv.errors import BayesinvError, InputError, warn

_MARKS = {b"\x93NUMPY": "npy", b"MATLAB 5": "mat", b"MATLAB 7": "mat", b"%%MatrixMarket": "mtx"}


def _pick(names: Collection[str], name: str | None, file: Path) -> str:
    if name is not None:
        return one_of(name, f"array in {file}:", names)
    if len(names) != 1:
        way_out = f"Name one, as in {file}:{next(iter(names))}." if names else "Save a numeric array in it."
        raise InputError(f"{file} holds {len(names)} arrays ({', '.join(names)}). {way_out}")
    return next(iter(names))


def _npy(stream: IO[bytes], file: Path) -> Any:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{file} holds pickled Python objects, which could run code and are not read. Save a numeric array with "
            "numpy.save, or a sparse one with scipy.sparse.save_npz."
        )
    memory.require(math.prod(shape) * dtype.itemsize, f"The array of shape {shape} in {file}", WAYS_OUT)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _npz(file: Path, name: str | None) -> Any:
    with zipfile.ZipFile(file) as archive:
        parts = {part.filename.removesuffix(".npy"): part for part in archive.infolist()}
        if name is None and {"format", "shape", "data"} <= parts.keys():
            memory.require(sum(part.file_size for part in parts.values()), f"The matrix in {file}", WAYS_OUT)
            return sparse.load_npz(file)
        with archive.open(parts[_pick(parts, name, file)]) as stream:
            return _npy(stream, file)


def _variable(readers: matlab.Readers, name: str | None, file: Path) -> Any:
    if name is not None and name.isdecimal() and int(name) < len(readers):  # by position, as for tables
        name = list(readers)[int(name)]
    return readers[_pick(readers, name, file)]()


def _matrix_market(file: Path) -> Any:
    from scipy import io

    memory.require(16 * io.mminfo(file)[2], f"The matrix in {file}", WAYS_OUT)
    return matlab.as_sparse_array(io.mmread)(file)


def read_frame(file: Path, name: str | None, **options: Any) -> Any:
    """`read_table`, where `name` is a table's number or title, as text."""
    if name is not None:
        options["table"] = int(name) if name.isdecimal() else name
    return read_table(file, **options)


def _counts(column: Any) -> bool:
    return any(np.array_equal(column, np.arange(len(column)) + start) for start in (0, 1))


def is_index(columns: Any) -> bool:
    """Whether the first column is the rows' labels, as pandas and R write them: only it has no name."""
    first, *others = columns
    is_unnamed = first == 0 and bool(others) and all(isinstance(name, str) for name in others)
    return is_unnamed and (columns[first].dtype.kind != "f" or _counts(columns[first]))


def _from_table(file: Path, name: str | None, options: dict[str, Any]) -> Any:
    frame = read_frame(file, name, **options)
    if is_index(frame):
        frame = frame.iloc[:, 1:]
    elif len(frame) > 3 and _counts(frame.iloc[:, 0]):
        warn(f"In {file}, the first column counts the rows, and was taken for part of the matrix. If not, remove it.")
    for label, column in frame.items():
        if column.dtype.kind != "f":
            raise InputError(f"In {file}, the column {label!r} holds text ({column.iloc[0]!r}). Remove that column.")
    return frame.to_numpy()


def format_of(file: Path) -> str:
    """One of "npy", "npz", "mat", "mtx", "octave" and "table", from the file's first bytes where they say."""
    if not file.is_file():  # Bytes read from a pipe would be gone.
        return "table"
    with file.open("rb") as stream:
        head = stream.read(4096)
    for mark, kind in _MARKS.items():
        if head.startswith(mark):
            return kind
    if head.startswith(b"Octave-1-"):
        raise InputError(f"{file} is in Octave's own binary format. Save it again with save -v7, or as text.")
    if matlab.OCTAVE_VARIABLE.search(head.decode("utf-8-sig", "replace")):
        return "octave"
    suffix = file.name.lower().removesuffix(".gz").rpartition(".")[2]
    if suffix == "mat" and b"\0" not in head[:14]:  # MATLAB's save -ascii.
        return "table"
    return suffix if suffix in ("npy", "npz", "mat", "mtx") else "table"


def read_array(path: PathLike, name: str | None = None, **table_options: Any) -> Any:
    """A dense or sparse array from a NumPy, MATLAB, Octave or Matrix Market file, or from what `read_table` reads.

    `name` picks one of several arrays or tables. `table_options` go to `read_table`.
    """
    file = existing_file(path)
    kind = format_of(file)
    if kind == "table":
        return _from_table(file, name, table_options)
    what = "Octave text" if kind == "octave" else f".{kind}"
    if table_options:
        raise InputError(f"{file} is in the {what} format, and {', '.join(table_options)} is for tables. Leave it out.")
    if name is not None and kind in ("npy", "mtx"):
        raise InputError(f"{file} holds one array, which has no name. Leave out {name!r}.")
    try:
        if kind == "npy":
            with file.open("rb") as stream:
                array = _npy(stream, file)
        elif kind == "npz":
            array = _npz(file, name)
        elif kind == "mtx":
            array = _matrix_market(file)
        else:
            array = _variable((matlab.mat_variables if kind == "mat" else matlab.octave_variables)(file), name, file)
        if hasattr(array, "check_format"):  # Indices out of range would crash the compiled products.
            array.check_format(full_check=True)
    except BayesinvError:
        raise
    except Exception as error:  # Each parser fails on a damaged file in ways of its own.
        raise InputError(f"{file} is not a readable {what} file: it is cut off or damaged ({error}).") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{file} holds values of type {array.dtype}, not numbers. Save a numeric array.")
    return array
