import numpy as np
import pytest
from scipy import io, sparse

from bayesinv._core.arrays import dense
from bayesinv._io.files.matrix import read_array
from bayesinv.errors import InputError, TooLargeError

A = np.array([[1.5, 0, -2], [0, 4e-20, 3]])

WRITERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(A)),
    "a.npz": lambda path: np.savez_compressed(path, kernel=A),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(A)),
    "a.mat": lambda path: io.savemat(path, {"A": A, "note": "text"}),
    "v4.mat": lambda path: io.savemat(path, {"A": A}, format="4"),
    "sparse.mat": lambda path: io.savemat(path, {"A": sparse.csc_array(A)}, do_compression=True),
    "a.mtx": lambda path: io.mmwrite(path, A),
    "sparse.mtx": lambda path: io.mmwrite(path, sparse.coo_array(A)),
    "a.csv": lambda path: np.savetxt(path, A, delimiter=","),
    "ascii.mat": lambda path: np.savetxt(path, A),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_matrix(tmp_path, name):
    WRITERS[name](tmp_path / name)
    matrix = read_array(tmp_path / name)
    assert sparse.issparse(matrix) == name.startswith("sparse")
    np.testing.assert_array_equal(dense(matrix), A)


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.csv", "ascii.mat")])
def test_a_cut_off_file_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cut off"):
        read_array(path)


def test_one_of_several_arrays_is_chosen_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", A=A, y=A[:, 0])
    np.testing.assert_array_equal(read_array(tmp_path / "a.npz", "y"), A[:, 0])
    with pytest.raises(InputError, match=r"2 arrays \(A, y\)"):
        read_array(tmp_path / "a.npz")


@pytest.mark.parametrize(("name", "write"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickles_are_not_executed(tmp_path, name, write):
    class Toucher:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    write(tmp_path / name, np.array([Toucher()]))
    with pytest.raises(InputError, match="pickled"):
        read_array(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_declared_size_is_checked_before_reading(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix array real general\n10000000 10000000\n1\n")
    for name in ("a.npy", "a.mtx"):
        with pytest.raises(TooLargeError):
            read_array(tmp_path / name)


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format="csr", shape=(1, 2), data=[1.0], indices=[7], indptr=[0, 1])
    with pytest.raises(InputError, match="damaged"):
        read_array(tmp_path / "a.npz")
