"""Numeric arrays in the files of MATLAB and Octave. Their strings, objects and function handles are passed over."""

import inspect
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv._io.files.source import WAYS_OUT, read_sheets

Readers: TypeAlias = dict[str, Callable[[], Any]]
"""For each numeric variable in a file, a function that reads it."""

# In the format of MATLAB 5 to 7: the tag of a compressed variable, and the classes of arrays that hold numbers.
_COMPRESSED = 15
_SPARSE = 5
_NUMERIC = range(5, 16)
_WORKSPACE = "__function_workspace__"  # SciPy's name for the bytes that hold the contents of objects

_HDF5_NUMERIC = re.compile(r"double|single|logical|u?int\d+")

OCTAVE_VARIABLE = re.compile(r"^[#%] name: (\S+)\s*\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_OCTAVE_FIELD = re.compile(r"^[#%] (\w+): *(.*)$", re.MULTILINE)
_OCTAVE_NUMERIC = re.compile(r".*(matrix|scalar|bool|range)")


def as_sparse_array(read: Callable[..., Any]) -> Callable[..., Any]:
    """One of SciPy's readers, told to give a sparse array where it is new enough to be asked."""
    return partial(read, spmatrix=False) if "spmatrix" in inspect.signature(read).parameters else read


def _require(shape: tuple[int, ...], name: str, file: Path) -> None:
    memory.require(8 * math.prod(shape), f"The array {name} in {file}", WAYS_OUT)


def _numeric_variables(file: Path) -> Iterator[tuple[BytesIO, bool]]:
    """Each as a file of its own, and whether it is sparse. `whosmat` fails on a file with an object in it."""
    memory.require(2 * file.stat().st_size, f"Reading {file}", "Save the matrix in a file of its own.")
    with file.open("rb") as stream:
        header = stream.read(128)
        order = "<" if header.endswith(b"IM") else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            content = stream.read(min(size, file.stat().st_size))
            start = zlib.decompressobj().decompress(content[:4096], 20) if kind == _COMPRESSED else tag + content[:12]
            if (array_class := struct.unpack_from(f"{order}I", start, 16)[0] & 0xFF) in _NUMERIC:
                yield BytesIO(b"".join([header, tag, content])), array_class == _SPARSE


def mat_variables(file: Path) -> Readers:
    """Those of a binary MATLAB file, of any version."""
    from scipy import io

    def read(source: Any, name: str, is_sparse: bool) -> Any:
        if not is_sparse:
            _require(next(shape for key, shape, _ in io.whosmat(source) if key == name), name, file)
        return as_sparse_array(io.loadmat)(source, variable_names=[name])[name]

    version = io.matlab.matfile_version(file)[0]
    if version == 2:
        return _hdf5_variables(file)
    if version == 0:
        listed = io.whosmat(file)
        return {name: partial(read, file, name, kind == "sparse") for name, _, kind in listed if kind != "char"}
    named = [(io.whosmat(variable)[0][0], variable, is_sparse) for variable, is_sparse in _numeric_variables(file)]
    return {name: partial(read, variable, name, is_sparse) for name, variable, is_sparse in named if name != _WORKSPACE}


def _hdf5_variables(file: Path) -> Readers:
    """MATLAB 7.3 stores each array transposed, and a sparse one as a group of compressed columns."""
    import h5py

    def is_own(group: Any, name: str) -> bool:
        """Whether a member is in this file. HDF5 can point into any other."""
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return False
        return not (getattr(group[name], "external", None) or getattr(group[name], "is_virtual", False))

    def numbers(group: Any, name: str) -> Array:
        if not is_own(group, name):
            raise ValueError(f"{name} is missing")
        _require(group[name].shape, name, file)
        found = group[name][()]
        return np.asarray(found["real"] + 1j * found["imag"] if found.dtype.names else found)

    def read(name: str) -> Any:
        with h5py.File(file, "r") as stored:
            if "MATLAB_sparse" not in stored[name].attrs:
                return numbers(stored, name).T
            group = stored[name]
            starts = numbers(group, "jc").astype(np.int64)
            values, rows = (numbers(group, key) if starts[-1] else np.zeros(0) for key in ("data", "ir"))
            shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
            return sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)

    def is_numeric(attributes: Any) -> bool:
        kind = np.bytes_(attributes.get("MATLAB_class", "")).decode()
        return bool(_HDF5_NUMERIC.fullmatch(kind)) and not attributes.get("MATLAB_empty")

    with h5py.File(file, "r") as stored:
        return {name: partial(read, name) for name in stored if is_own(stored, name) and is_numeric(stored[name].attrs)}


def octave_variables(file: Path) -> Readers:
    """Those of Octave's text format, with the fields of its structs. Names that repeat are numbered."""
    _, *parts = OCTAVE_VARIABLE.split("\n".join(read_sheets(file, None)[""]))
    readers: Readers = {}
    for name, kind, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if _OCTAVE_NUMERIC.fullmatch(kind := kind.strip()) and not name.startswith("<"):
            label = f"{name} ({len(readers) + 1})" if name in readers else name
            readers[label] = partial(_octave_array, file, name, kind, text)
    return readers


def _octave_array(file: Path, name: str, kind: str, text: str) -> Any:
    fields = dict(_OCTAVE_FIELD.findall(text))
    body = re.sub(r"(?m)^[#%].*|[(),]", " ", text)
    numbers = np.array(re.sub(r"\bNA\b", "nan", body).split(), dtype=float)

    def values(flat: Array) -> Array:
        return np.ascontiguousarray(flat).view(complex) if "complex" in kind else flat

    if "range" in kind:
        first, last, step = numbers[:3]
        count = math.floor((last - first) / step * (1 + 4 * np.finfo(float).eps)) + 1
        _require((count,), name, file)
        return (first + step * np.arange(count))[None]
    if "permutation" in kind:
        size = int(fields["size"])
        columns = sparse.csr_array((np.ones(len(numbers)), (numbers.astype(int) - 1, range(size))), shape=(size, size))
        return columns if fields["orient"].strip() == "c" else columns.T
    if "ndims" in fields:
        ndim = int(fields["ndims"])
        return values(numbers[ndim:]).reshape(numbers[:ndim].astype(int), order="F")
    shape = (int(fields.get("rows", 1)), int(fields.get("columns", 1)))
    if "sparse" in kind:
        entries = numbers.reshape(int(fields["nnz"]), 4 if "complex" in kind else 3)
        return sparse.coo_array((values(entries[:, 2:])[:, 0], entries[:, :2].T.astype(int) - 1), shape=shape)
    if "diagonal" in kind:
        return sparse.diags_array(values(numbers).reshape(min(shape)), shape=shape).tocsr()
    return values(numbers).reshape(shape)
