"""The problems of `bayesinv solve`, from a matrix file and the options."""

import argparse
from functools import reduce
from operator import mul
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv import noise, priors
from bayesinv._core.arrays import Array, as_matrix, dense
from bayesinv._io.cli.pairs import read_options
from bayesinv._io.cli.sources import Source, recorded
from bayesinv._io.files.matrix import format_of, is_index, read_array, read_frame
from bayesinv._io.files.source import existing_file
from bayesinv.domains.grid import Grid
from bayesinv.errors import InputError
from bayesinv.problem import Problem


def file_and_name(text: str) -> tuple[Path, str | None]:
    """The two parts of FILE:NAME. A file whose own name has a colon is taken whole."""
    file, _, name = text.rpartition(":")
    if file and not Path(text).exists() and Path(file).is_file():
        return Path(file), name
    return Path(text), None


def _columns(text: str, options: dict[str, Any]) -> dict[Any, Array]:
    """The columns of a data file, by their names or by 0, 1, ... A single row counts as a column."""
    path, name = file_and_name(text)
    if format_of(existing_file(path)) == "table":
        frame = read_frame(path, name, **options)
        if len(frame) > 1 or any(isinstance(label, str) for label in frame):
            return {label: column.to_numpy() for label, column in frame.items()}
        array = frame.to_numpy()
    else:
        array = dense(read_array(path, name, **options))
    return dict(enumerate(array.T)) if array.ndim == 2 and len(array) > 1 else {0: array.reshape(-1)}


def _pick(columns: dict[Any, Array], wanted: str, option: str, text: str) -> Any:
    """The column of that name; else the only one of that name in another case, or of that number."""
    alike = [name for name in columns if isinstance(name, str) and name.casefold() == wanted.casefold()]
    numbered = [name for number, name in enumerate(columns, 1) if str(number) == wanted]
    found = [wanted] if wanted in columns else alike or numbered
    if len(found) != 1:
        raise InputError(f"{text} has no column {wanted!r} for {option}. It has {_listed(columns)}.")
    label = found[0]
    if columns[label].dtype.kind not in "biufc":
        raise InputError(f"In {text}, the column {wanted!r} holds text. Choose another for {option}.")
    return label


def _listed(columns: dict[Any, Array]) -> str:
    names = [f"{i} ({label!r})" if isinstance(label, str) else str(i) for i, label in enumerate(columns, 1)]
    return ", ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])


def _readings(args: argparse.Namespace, text: str, options: dict[str, Any], rows: int) -> dict[str, Any]:
    """The arguments of `Problem` that come from a data file."""
    columns = _columns(text, options)
    chosen = {"column": args.column, "errors": args.errors, "at": args.at}
    label = {key: _pick(columns, wanted, f"--{key}", text) for key, wanted in chosen.items() if wanted is not None}
    if "errors" in label and label.get("column") == label["errors"]:
        raise InputError("--column and --errors name the same column. Give the readings and their error bars apart.")
    free = [name for name, column in columns.items() if name not in label.values() and column.dtype.kind in "biufc"]
    if is_index(columns) and 0 in free:
        free.remove(0)
    may_be_image = not label and len(free) == len(columns) and (len(free) > 3 or len(args.axes) > 1)
    if len(free) == 1:
        label.setdefault("column", free[0])
    if "column" in label:
        data = columns[label["column"]]
    elif may_be_image and len(free) * len(columns[free[0]]) == rows:
        data = np.column_stack(list(columns.values())).reshape(-1)  # An image, row by row.
    else:
        raise InputError(
            f"{text} has the columns {_listed(columns)}. Say which holds the readings with --column, and if there "
            "are error bars, which holds those with --errors."
        )
    if len(data) != rows:
        raise InputError(
            f"{text} has {len(data)} readings, but {args.matrix} has {rows} rows. The matrix needs a row for each "
            "reading: transpose it, or check that the files belong together."
        )
    missing = np.isnan(data) | np.isnan(columns[label["errors"]] if "errors" in label else 0)
    if missing.any() and not args.skip_missing:
        raise InputError(
            f"In {text}, reading {np.argmax(missing) + 1} (index {np.argmax(missing)}) or its error bar is empty or "
            "NaN. Correct it, or leave such readings out with --skip-missing."
        )
    std = np.where(missing, 1.0, columns[label["errors"]]) if "errors" in label else args.noise_std
    names = {"data": label.get("column"), "at": label.get("at")}
    return {
        "data": np.ma.masked_array(data, missing),
        "noise": noise.Gaussian(std=std),
        "at": columns[label["at"]] if "at" in label else None,
        "labels": {key: name for key, name in names.items() if isinstance(name, str)},
    }


def _grid(axes: list[tuple[bool, float, float, float]]) -> Grid | None:
    grids = [
        (Grid.log if is_log else Grid.uniform)(lo, hi, int(n) if n.is_integer() else n, name)  # type: ignore[arg-type]
        for (is_log, lo, hi, n), name in zip(
            axes, [f"t{i + 1}" if axes[1:] else "t" for i in range(len(axes))], strict=True
        )
    ]
    return reduce(mul, grids) if grids else None


def matrix(args: argparse.Namespace) -> Source:
    """A matrix from a file, with the prior and the noise that the options state."""
    path, name = file_and_name(args.matrix)
    array = read_array(path, name, **read_options(args.read_matrix, "--read-matrix"))
    forward = as_matrix(array, f"The matrix in {args.matrix}", allow_complex=True)
    grid, options = _grid(args.axes), read_options(args.read, "--read")
    kinds: dict[str, Any] = {"matern": priors.Matern, "smooth": priors.Smooth, "independent": priors.Gaussian}
    prior = kinds[args.prior](std=args.prior_std)
    prior = priors.Positive(prior) if args.positive else prior

    def build(data: str | None) -> Problem:
        assert data is not None
        return Problem(forward, prior=prior, grid=grid, **_readings(args, data, options, forward.shape[0]))

    used = recorded(args, "column", "errors", "at", "skip_missing", "read", "read_matrix")
    return Source(path.name, build, {"matrix": args.matrix} | used)
