"""MATLAB's and Octave's files, with what else people keep in them."""

import struct
import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import io, sparse

from bayesinv._core.arrays import dense
from bayesinv._io.files.matrix import read_array
from bayesinv.errors import InputError

A = np.array([[1.5, 0, -2], [0, 4e-20, 3]])


def element(kind, content):
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def variable(kind, *parts):
    return element(14, element(6, struct.pack("=II", kind, 0)) + b"".join(parts))


def sized(kind, name, content):
    return variable(kind, element(5, struct.pack("=ii", 1, 1)), element(1, name), content)


@pytest.mark.parametrize("compressed", [False, True])
def test_strings_and_function_handles_are_passed_over(tmp_path, compressed):
    number = sized(13, b"", element(6, struct.pack("=I", 7)))
    string = variable(17, element(1, b"note"), element(1, b"MCOS"), element(1, b"string"), number)
    others = [string, sized(16, b"f", number), sized(9, b"", element(2, b"\1"))]  # the last is the objects' workspace
    if compressed:
        others = [struct.pack("=II", 15, len(packed)) + packed for packed in map(zlib.compress, others)]
    io.savemat(path := tmp_path / "a.mat", {"A": A}, do_compression=compressed)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + others[0] + whole[128:] + b"".join(others[1:]))
    assert_array_equal(read_array(path), A)


def test_a_large_sparse_mask_is_read(tmp_path):
    mask = sparse.eye_array(10**6, 10**5, dtype=bool, format="csc")
    io.savemat(tmp_path / "a.mat", {"mask": mask})
    assert (read_array(tmp_path / "a.mat") != mask).nnz == 0


def test_version_7_3_is_read(tmp_path):
    columns = sparse.csc_array(A)
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["A"] = A.T
        file["Z"] = np.rec.fromarrays([A.T, 2 * A.T], names="real,imag")
        file["note"] = np.zeros(3, "uint16")
        file["elsewhere"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/A")
        file.create_group("S").attrs["MATLAB_sparse"] = np.uint64(2)
        for name, values in {"data": columns.data, "ir": columns.indices, "jc": columns.indptr}.items():
            file["S"][name] = values if name == "data" else values.astype("uint64")
        for name in ("A", "Z", "S", "note"):
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "note" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name, expected in {"A": A, "Z": A + 2j * A, "S": A}.items():
        assert_array_equal(dense(read_array(path, name)), expected)
    with pytest.raises(InputError, match=r"3 arrays \(A, S, Z\)"):
        read_array(path)


OCTAVE = {
    "matrix\n# rows: 2\n# columns: 3\n 1.5 0 -2\n 0 4e-20 3": A,
    "sparse matrix\n# nnz: 4\n# rows: 2\n# columns: 3\n1 1 1.5\n2 2 4e-20\n1 3 -2\n2 3 3": A,
    "sparse complex matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n2 1 (1,-2)": [[0, 0], [1 - 2j, 0]],
    "diagonal matrix\n# rows: 3\n# columns: 2\n4\n5": [[4, 0], [0, 5], [0, 0]],
    "complex matrix\n# rows: 1\n# columns: 2\n (1,2) (NA,4)": [[1 + 2j, complex(np.nan, 4)]],
    "bool matrix\n# ndims: 2\n 2 3\n 1\n 0\n 0\n 1\n 1\n 1": A != 0,
    "permutation matrix\n# size: 3\n# orient: c\n2\n3\n1": np.eye(3)[:, [1, 2, 0]],
    "double_range\n# base, limit, increment\n0 0.3 0.1": 0.1 * np.arange(4)[None],
}


def octave(path, text):
    note = "# name: note\n# type: string\n# elements: 1\n# length: 3\n1 2\n\n\n"
    path.write_text(f"# Created by Octave 8.4.0\n{note}# name: A\n# type: {text}\n\n\n", newline="\r\n")
    return path


@pytest.mark.parametrize("text", OCTAVE, ids=lambda text: text.partition("\n")[0])
def test_octaves_text_gives_the_matrix(tmp_path, text):
    assert_array_equal(dense(read_array(octave(tmp_path / "a.txt", text))), OCTAVE[text])
    with pytest.raises(InputError, match="Octave text file: it is cut off"):
        read_array(octave(tmp_path / "a.mat", text.rpartition("\n")[0]))


def test_octaves_binary_format_is_named(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"Octave-1-L\0\1\0\0\0A")
    with pytest.raises(InputError, match="Octave's own binary format"):
        read_array(tmp_path / "a.mat")
