import json
import tracemalloc
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bayesinv as bi
from bayesinv._core import memory
from bayesinv._core.adapters.arviz import from_groups, to_groups
from bayesinv._io.files import load, results, save
from bayesinv._io.files.atomic import atomic_write
from bayesinv.errors import InputError, TooLargeError

X = np.arange(2 * 5 * 3 * 2.0).reshape(2, 5, 3, 2) ** 2
ATTRS = {"engine": "closed form", "exact": True, "tolerance": None, "seed": 2**100, "settings": {"draws": 5}, "n": 3}


def result():
    coords = {"chain": [0, 1], "draw": np.arange(5), "time": ("time", [0.5, 1.5, 2.5], {"units": "seconds"})}
    variables = {"x": (("chain", "draw", "time", "depth"), X), "noise_std": (("chain", "draw"), X[..., 0, 1])}
    groups = {
        "posterior": xr.Dataset(variables, coords | {"depth": [1.0, 2.0]}, ATTRS),
        "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), X[..., 0, 0] > 50)}),
        "observed_data": xr.Dataset({"y": ("reading", [1 + 2j, 3 - 1j])}, {"reading": ["α", "b"]}),
    }
    return from_groups(groups)


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    assert to_groups(actual).keys() == to_groups(expected).keys()
    for name, dataset in to_groups(expected).items():
        xr.testing.assert_identical(to_groups(actual)[name], dataset)


def test_a_result_comes_back_as_it_was(tmp_path):
    original = result()
    save(original, tmp_path / "r.nc")
    loaded = load(tmp_path / "r.nc")
    assert_same(loaded, result())
    assert_same(original, result())
    assert loaded.posterior.attrs["exact"] is True
    assert loaded.sample_stats["diverging"].dtype == bool
    assert loaded.attrs["bayesinv_format"] == 1
    assert json.loads(loaded.attrs["bayesinv_saved_with"])["numpy"] == np.__version__
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "r.nc").posterior["x"], X)


@pytest.mark.parametrize("generation", ["pymc5", "pymc6"])
def test_format_1_from_either_generation_opens(generation):
    loaded = load(Path(__file__).with_name(f"format1_{generation}.nc"))
    assert json.loads(loaded.attrs["bayesinv_saved_with"])["pymc"].startswith(generation[-1])
    assert_same(loaded, result())


def test_earlier_results_are_replaced_only_on_request(tmp_path):
    path = tmp_path / "r.nc"
    path.write_text("earlier")
    with pytest.raises(InputError, match="overwrite=True"):
        save(result(), path)
    assert path.read_text() == "earlier"
    save(result(), path, overwrite=True)
    save(load(path, lazy=True), path, overwrite=True)
    assert_same(load(path), result())


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "r.nc"
    path.write_text("earlier")
    groups = to_groups(result()) | {"notes": xr.Dataset({"a": ("i", np.array([{}, print], dtype=object))})}
    with pytest.raises(InputError, match="notes cannot be saved"):
        save(from_groups(groups), path, overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("r.nc", "earlier")]


def test_a_single_group_is_not_saved_as_an_empty_file(tmp_path):
    with pytest.raises(InputError, match="result of sample"):
        save(result().posterior, tmp_path / "r.nc")


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    def race():
        with atomic_write(tmp_path / "r") as draft:
            draft.write_text("second")
            (tmp_path / "r").write_text("first")

    with pytest.raises(InputError, match="already exists"):
        race()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["first"]


def test_cut_off_newer_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "r.nc"
    save(result(), path)
    whole = path.read_bytes()
    for size in (0, 100, len(whole) // 2, len(whole) - 1):
        (tmp_path / "cut.nc").write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut off"):
            load(tmp_path / "cut.nc")
    with h5py.File(path, "a") as file:
        file.attrs["bayesinv_format"] = 2
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        load(path)
    with h5py.File(path, "a") as file:
        del file.attrs["bayesinv_format"]
    with pytest.raises(InputError, match="not saved by bayesinv"):
        load(path)


def test_a_result_larger_than_memory_loads_lazily(tmp_path, monkeypatch):
    save(result(), tmp_path / "r.nc")
    monkeypatch.setattr(memory, "_TRIVIAL", 0)
    monkeypatch.setattr(memory, "available", lambda: 100)
    with pytest.raises(TooLargeError, match="lazy=True"):
        load(tmp_path / "r.nc")
    x = load(tmp_path / "r.nc", lazy=True).posterior["x"]
    assert not x.variable._in_memory
    np.testing.assert_array_equal(x[1, 2], X[1, 2])


@pytest.mark.slow
def test_large_draws_are_saved_without_a_copy_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_SLAB", 2**15)
    x = np.random.default_rng(0).standard_normal((2, 301, 100, 50))[:, :299]  # As an interrupted run leaves them.
    variables = {"x": (("chain", "draw", "a", "b"), x, {"long_name": "ρ"}), "s": (("chain", "draw"), x[..., 0, 0])}
    original = from_groups({"posterior": xr.Dataset(variables, {"chain": [0, 1], "a": np.arange(100.0)}, ATTRS)})
    save(result(), tmp_path / "imports.nc")
    tracemalloc.start()
    save(original, tmp_path / "first.nc")
    save(load(tmp_path / "first.nc", lazy=True), tmp_path / "second.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4
    assert_same(load(tmp_path / "second.nc"), original)


def test_stored_draws_equal_those_in_memory_and_must_fit_the_disk(tmp_path):
    problem = bi.Problem(np.eye(3), [1, 2, 3], noise=bi.noise.Gaussian(std=1), prior=bi.priors.Gaussian(std=1))
    stored = bi.sample(problem, 20, rng=0, store=tmp_path / "r.nc")
    assert not stored.posterior["x"].variable._in_memory
    np.testing.assert_array_equal(stored.posterior["x"], bi.sample(problem, 20, rng=0).posterior["x"])
    with pytest.raises(TooLargeError, match=r"192 PB in .* is free"):
        bi.sample(problem, 10**15, store=tmp_path / "huge.nc")
    assert [file.name for file in tmp_path.iterdir()] == ["r.nc"]


def decay():
    grid = bi.Grid.log(1, 100, 3, name="rate (1/s)")
    known = {"prior": bi.priors.Gaussian(std=2), "truth": [1, 2, 3], "labels": {"x": "amount"}}
    return bi.Problem(np.tril(np.ones((4, 3))), [1.1, 2.9, 6.2, 5.9], grid=grid, derived={"total": np.sum}, **known)


def test_a_stored_result_of_sample_keeps_its_meaning():
    """The file is `sample(decay(), 10, rng=0)` in format 1. It must never be made again."""
    loaded = load(Path(__file__).with_name("format1_sample.nc"))
    ax = bi.plot.band(loaded, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel()) == ("rate (1/s)", "log", "amount")
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), [1, 2, 3])
    assert bi.compare(decay(), ["tikhonov"], idata=loaded).table["method"].tolist() == ["posterior mean", "tikhonov"]
    now = bi.sample(decay(), 10, rng=0)
    assert set(loaded.posterior.data_vars) <= set(now.posterior.data_vars)
    assert {"engine", "exact", "tolerance", "seed", "settings", "versions"} <= loaded.posterior.attrs.keys()
