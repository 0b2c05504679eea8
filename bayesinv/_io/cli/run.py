"""The problems of `bayesinv run`, from a model file."""

import argparse
import inspect
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesinv._core.arrays import one_of
from bayesinv._io.cli.models import shipped
from bayesinv._io.cli.pairs import named, parse_value, read_options
from bayesinv._io.cli.sources import Source, recorded
from bayesinv._io.files.source import existing_file
from bayesinv._io.files.table import reading_as
from bayesinv.errors import InputError
from bayesinv.problem import Problem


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
    file = Path(args.model_file)
    if file.suffix.lower() not in (".py", ""):
        raise InputError(f"{file} is not a Python file. The model comes first: bayesinv run MODEL.py DATA.")
    if file not in shipped().values():
        sys.path.append(str(file.resolve().parent))  # The model may import its neighbours.
    names = runpy.run_path(str(file), run_name="bayesinv_model")
    if not callable(names.get("build")):
        raise InputError(f"{file} defines no function build(path=None, **settings). See bayesinv run --help.")
    settings, options = _settings(names["build"], args.set, file), read_options(args.read, "--read")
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

    return Source(file.stem, build, {"model": args.model} | recorded(args, "set", "read"), names.get("SAMPLING", {}))
