"""Saved results: ArviZ NetCDF, a group for each part, which either generation of ArviZ opens. Nothing is pickled."""

import json
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.adapters.arviz import from_groups, to_groups
from bayesinv._io.files.atomic import atomic_write
from bayesinv._io.files.source import PathLike, existing_file
from bayesinv.errors import InputError

FORMAT = 1

_FORMAT_KEY = "bayesinv_format"
_WRITER_KEY = "bayesinv_saved_with"
# NetCDF attributes are numbers and text. This one lists the others, which are stored as JSON.
_JSON_KEY = "bayesinv_json_attrs"
_SLAB = 2**22  # Larger arrays are written this many numbers at a time.
_LIBRARIES = ("bayesinv", "numpy", "scipy", "pymc", "pytensor", "arviz", "xarray")


@cache
def versions() -> str:
    """The installed version of each library that a result depends on, as JSON."""
    found = {}
    for name in _LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:  # run from a checkout
            found[name] = "not installed"
    return json.dumps(found)


def _is_native(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return (value.dtype.kind in "iuf" and value.ndim <= 1) or isinstance(value, str)
    return isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)


def _encode(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    other = {
        str(key): json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
        for key, value in attrs.items()
        if not _is_native(value)
    }
    result = {str(key): value for key, value in attrs.items()} | other
    return result | {_JSON_KEY: json.dumps(list(other))} if other else result


def _decode(attrs: Mapping[str, Any]) -> dict[str, Any]:
    result = {key: value.item() if isinstance(value, np.generic) else value for key, value in attrs.items()}
    for key in json.loads(result.pop(_JSON_KEY, "[]")):
        result[key] = json.loads(result[key])
    return result


def _with_attrs(dataset: Any, convert: Any) -> Any:
    result = dataset.copy(deep=False)
    for holder in (result, *result.variables.values()):
        holder.attrs = convert(holder.attrs)
    return result


def _write_large(dataset: Any, file: Path, group: str) -> Any:
    """Write the large arrays in slabs, since they may lie on disk and not fit in memory. Returns the rest."""
    import h5netcdf

    large = {k: v.variable for k, v in dataset.items() if v.size > _SLAB and v.ndim > 2 and v.dtype.kind == "f"}
    with h5netcdf.File(file, "a") as root:
        folder = root.create_group(group)
        folder.dimensions = {dim: size for variable in large.values() for dim, size in variable.sizes.items()}
        for name, variable in large.items():
            stored = folder.create_variable(name, variable.dims, variable.dtype)
            stored.attrs.update(variable.attrs)
            chains, draws = variable.shape[:2]
            step = max(1, _SLAB * chains * draws // variable.size)
            for chain, start in product(range(chains), range(0, draws, step)):
                slab = chain, slice(start, min(start + step, draws))
                stored[slab] = variable[slab].values
    return dataset.drop_vars(large)


def _write_groups(groups: Mapping[str, Any], attrs: Mapping[str, Any], file: Path) -> None:
    import xarray

    root = _encode({**attrs, _FORMAT_KEY: FORMAT, _WRITER_KEY: versions()})
    xarray.Dataset(attrs=root).to_netcdf(file, engine="h5netcdf")
    for name, dataset in groups.items():
        for label in (*dataset.variables, *dataset.dims):
            if not isinstance(label, str) or "/" in label or label in ("", "."):
                raise InputError(
                    f"The name {label!r} cannot be saved: NetCDF names are text without '/'. Rename the grid's axis "
                    "or the quantity, as in 'q (per nm)'."
                )
        try:
            rest = _write_large(_with_attrs(dataset, _encode), file, name)
            rest.drop_encoding().to_netcdf(file, mode="a", group=name, engine="h5netcdf")
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"The group {name} cannot be saved: {error}. Keep only numbers and text in it.") from None


def save(idata: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the result of `sample` as ArviZ NetCDF, with its settings, seed and library versions.

    The file appears whole or not at all.

    Parameters
    ----------
    idata : the result of `sample`.
    path : the file, usually ending in `.nc`.
    overwrite : whether an earlier file may be replaced.

    Examples
    --------
    >>> idata = bi.sample(bi.gallery.gravity(8, rng=0), 100, rng=0)
    >>> bi.save(idata, "gravity.nc", overwrite=True)
    """
    if not hasattr(idata, "groups"):
        raise InputError(f"save takes the result of sample, and then a path; got {type(idata).__name__} first.")
    if getattr(idata, "data_vars", None) or getattr(idata, "depth", 0) > 1:
        raise InputError(
            "save takes a whole result, with its variables in groups one level deep. This is a single group, or has "
            "groups inside groups: pass the result of sample, or use its own to_netcdf."
        )
    with atomic_write(path, overwrite=overwrite) as draft:
        _write_groups(to_groups(idata), idata.attrs, draft)


def _check_format(attrs: Mapping[str, Any], file: Path) -> None:
    found = attrs.get(_FORMAT_KEY)
    if not isinstance(found, Integral):
        raise InputError(f"{file} was not saved by bayesinv. If it is an ArviZ file, use arviz.from_netcdf.")
    if int(found) > FORMAT:
        raise InputError(f"{file} has format {found}, and this version reads up to {FORMAT}. Upgrade bayesinv.")


def _names(file: Path) -> tuple[dict[str, Any], Iterable[str]]:
    import h5netcdf

    with h5netcdf.File(file, "r") as root:
        return _decode(root.attrs), list(root.groups)


def load(path: PathLike, *, lazy: bool = False) -> Any:
    """A result that `save` wrote, in the container that the installed ArviZ expects.

    Parameters
    ----------
    path : the file.
    lazy : leave the draws in the file, and read only the slices that are used.

    Returns
    -------
    The result, as `sample` gave it.

    Examples
    --------
    >>> bi.save(bi.sample(bi.gallery.gravity(8, rng=0), 100, rng=0), "gravity.nc", overwrite=True)
    >>> draws = bi.load("gravity.nc")["posterior"]["x"]
    """
    import xarray

    file = existing_file(path)
    groups: dict[str, Any] = {}
    try:
        attrs, names = _names(file)
        _check_format(attrs, file)
        for name in names:
            # Units such as "seconds" label an axis; they must not turn its numbers into time spans.
            groups[name] = xarray.open_dataset(
                file, group=name, engine="h5netcdf", decode_timedelta=False, cache=not lazy
            )
        if not lazy:
            size = sum(dataset.nbytes for dataset in groups.values())
            memory.require(size, f"Loading {file}", "Pass lazy=True to read only the slices that you use.")
            for dataset in groups.values():
                dataset.load()
        return from_groups({name: _with_attrs(dataset, _decode) for name, dataset in groups.items()}, attrs)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{file} cannot be read as a saved result: it is cut off, damaged or of another kind ({error}). "
            "Copy it again from where it was made, or repeat the run."
        ) from None
    finally:
        for dataset in groups.values():
            dataset.close()  # A lazy variable opens its file again when it is read.
