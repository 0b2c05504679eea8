"""Where a command's problems come from: a model file, a matrix file, or the demonstration."""

import argparse
import inspect
import runpy
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv import gallery, noise, priors
from bayesinv.arrays import Array, as_matrix, dense, one_of
from bayesinv.cli.arguments import named, parse_value
from bayesinv.errors import InputError
from bayesinv.files.matrix import format_of, is_index, read_array, read_frame
from bayesinv.files.source import existing_file
from bayesinv.files.table import reading_as
from bayesinv.grid import Grid
from bayesinv.problem import Problem

_READ_OPTIONS = ("table", "separator", "decimal", "thousands", "encoding", "lines")


@dataclass(frozen=True)
class Source:
    """`build` takes a data file's name, or None. `inputs` are recorded with the result; `sampling` goes to `sample`."""

    name: str
    build: Callable[[str | None], Problem]
    inputs: Mapping[str, str]
    sampling: Mapping[str, Any] = field(default_factory=dict)


def demo(args: argparse.Namespace) -> Source:
    """A line of buried mass, with nothing known of it or of the noise."""
    survey = gallery.gravity(100, rng=args.seed)
    labels = {"x": "buried mass per length", "data": "vertical gravity", "at": "position of the station"}
    derived = {"total_mass": lambda x: x @ survey.grid.weights}
    return Source("Gravity survey", lambda _: survey.replace(noise=None, labels=labels, derived=derived), {})


def _read_options(pairs: list[str], option: str) -> dict[str, Any]:
    found: dict[str, Any] = {one_of(k, f"{option} option", _READ_OPTIONS): v for k, v in named(pairs, option).items()}
    if "separator" in found:
        found["separator"] = {"tab": "\t", r"\t": "\t", "space": " "}.get(found["separator"], found["separator"])
    if "table" in found and found["table"].isdecimal():
        found["table"] = int(found["table"])
    if "lines" in found:
        found["lines"] = tuple(parse_value(end.strip() or "none") for end in found["lines"].strip("()[]").split(","))
    return found


def _given(args: argparse.Namespace, *names: str) -> dict[str, str]:
    """The options that were used, as they are recorded."""
    used = {name.replace("_", "-"): getattr(args, name) for name in names if getattr(args, name)}
    return {f"--{name}": " ".join(v) if isinstance(v, list) else str(v) for name, v in used.items()}


def _settings(build: Callable[..., Any], pairs: list[str], file: Path) -> dict[str, Any]:
    parameters = list(inspect.signature(build).parameters.values())
    if not parameters:
        raise InputError(f"build() in {file} takes no data file. Define it as build(path=None, **settings).")
    offered = {p.name: p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    given = named(pairs, "--set")
    for name in given if parameters[-1].kind is not inspect.Parameter.VAR_KEYWORD else ():
        if not offered:
            raise InputError(f"{file} has no settings, so it cannot use {name!r}. Leave out --set.")
        one_of(name, f"setting of {file.name}", offered)
    for name, parameter in offered.items():
        if name not in given and parameter.default is parameter.empty:
            raise InputError(f"{file} needs the setting {name}. Give it with --set {name}=VALUE.")
    return {name: _value(offered[name], text) if name in offered else parse_value(text) for name, text in given.items()}


def _value(parameter: inspect.Parameter, text: str) -> Any:
    """A setting, held to the kind that its default or its annotation states."""
    default, annotation = parameter.default, getattr(parameter.annotation, "__name__", str(parameter.annotation))
    kinds = set(annotation.split(" | ")) - {"None"}
    value = text if isinstance(default, str) and not kinds & {"int", "float"} else parse_value(text)
    if isinstance(value, str) and isinstance(default, bool):  # Any text, even "no", would count as true.
        raise InputError(f"The setting {parameter.name} must be true or false; got {value!r}.")
    if isinstance(value, str) and kinds and kinds <= {"int", "float"}:
        raise InputError(f"The setting {parameter.name} must be a number, such as 2.5; got {value!r}.")
    if isinstance(value, float) and kinds == {"int"}:
        if not value.is_integer():
            raise InputError(f"The setting {parameter.name} must be a whole number; got {text}.")
        return int(value)
    return value


def model(args: argparse.Namespace) -> Source:
    """The `build` function of a Python file."""
    file = existing_file(args.model)
    if file.suffix.lower() not in (".py", ""):
        raise InputError(f"{file} is not a Python file. The model comes first: bayesinv run MODEL.py DATA.")
    sys.path.append(str(file.resolve().parent))  # The model may import its neighbours.
    names = runpy.run_path(str(file), run_name="bayesinv_model")
    if not callable(names.get("build")):
        raise InputError(f"{file} defines no function build(path=None, **settings). See bayesinv run --help.")
    settings, options = _settings(names["build"], args.set, file), _read_options(args.read, "--read")
    if options and not args.data:
        raise InputError("--read says how to read a data file, and none is given. Name one.")

    def build(data: str | None) -> Problem:
        path = None if data is None else Path(data).expanduser()
        if path is not None and not path.exists():
            existing_file(path)
        with reading_as(path, options):
            problem = names["build"](path and str(path), **settings)
        if not isinstance(problem, Problem):
            raise InputError(f"build() in {file} returned {type(problem).__name__}. It must return a Problem.")
        return problem

    return Source(file.stem, build, {"model": args.model} | _given(args, "set", "read"), names.get("SAMPLING", {}))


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
    array = read_array(path, name, **_read_options(args.read_matrix, "--read-matrix"))
    forward = as_matrix(array, f"The matrix in {args.matrix}", allow_complex=True)
    grid, options = _grid(args.axes), _read_options(args.read, "--read")
    kinds: dict[str, Any] = {"matern": priors.Matern, "smooth": priors.Smooth, "independent": priors.Gaussian}
    prior = kinds[args.prior](std=args.prior_std)
    prior = priors.Positive(prior) if args.positive else prior

    def build(data: str | None) -> Problem:
        assert data is not None
        return Problem(forward, prior=prior, grid=grid, **_readings(args, data, options, forward.shape[0]))

    used = _given(args, "column", "errors", "at", "skip_missing", "read", "read_matrix")
    return Source(path.name, build, {"matrix": args.matrix} | used)
