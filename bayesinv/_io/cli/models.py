"""The worked models that come with the library: finding, describing and copying them. None is run here."""

import argparse
import ast
import difflib
import textwrap
from pathlib import Path

import bayesinv
from bayesinv._io.cli.terminal import say
from bayesinv._io.files.source import existing_file
from bayesinv.errors import InputError, warn


def shipped() -> dict[str, Path]:
    """Each model's file, by name. They are inside an installed package, and beside it in a checkout."""
    package = Path(bayesinv.__file__).resolve().parent
    folder = package / "_models" if (package / "_models").is_dir() else package.parent / "models"
    return {file.stem: file for file in sorted(folder.glob("[!_.]*.py"))}


def _named(text: str) -> Path:
    name, models = text.casefold().replace("-", "_"), shipped()
    if name not in models:
        guess = "".join(f"Did you mean {close}? " for close in difflib.get_close_matches(name, models, 1))
        raise InputError(f"There is no worked model {text!r}. {guess}`bayesinv models` lists them.")
    return models[name]


def locate(text: str) -> Path:
    """The file of MODEL: the one that it names, or else the worked model of that name."""
    path = Path(text).expanduser()
    if path.is_file() or path.suffix or path.name != text:
        return existing_file(path)
    if Path(f"{text}.py").is_file() and text not in shipped():
        return Path(f"{text}.py")
    file = _named(text)
    if (copy := Path(file.name)).is_file() and not copy.samefile(file):
        warn(f"This runs the installed model {text}, and not {copy} in this folder. To run that one, name it in full.")
    return file


def about(model: Path) -> str | None:
    """A model's docstring and settings."""
    try:
        tree = ast.parse(model.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return None
    builds = [node for node in tree.body if isinstance(node, ast.FunctionDef) and node.name == "build"]
    if not builds:
        return None
    stated = builds[-1].args
    defaults = [None] * (len(stated.args) - len(stated.defaults)) + stated.defaults + stated.kw_defaults
    settings = [
        f"  --set {name.arg}={'VALUE  (required)' if default is None else ast.unparse(default)}"
        for name, default in zip(stated.args + stated.kwonlyargs, defaults, strict=True)
    ]
    lines = [ast.get_docstring(tree) or model.name, "", "settings, with their defaults:", *(settings[1:] or ["  none"])]
    return "\n".join([*lines, "", "`bayesinv run --help` lists the other options."])


def listing(args: argparse.Namespace) -> None:
    """`bayesinv models`: each name, with the first paragraph of its docstring."""
    models = shipped()
    indent = max(map(len, models), default=0) + 2
    for name, file in models.items():
        summary = (about(file) or file.name).partition("\n\n")[0]
        say(textwrap.fill(summary, 100, initial_indent=name.ljust(indent), subsequent_indent=" " * indent))
    say("\nbayesinv run NAME --help    describes one, with its data file and settings")
    say("bayesinv run NAME [DATA]    runs it; with no file, on simulated data")
    say("bayesinv new NAME           copies it here, to edit")


def copy(args: argparse.Namespace) -> None:
    """`bayesinv new`. It never replaces a file."""
    source = _named(args.name.removesuffix(".py"))
    target = Path(args.file or source.name).expanduser()
    if target.is_dir():
        target /= source.name
    if target.suffix.lower() != ".py":
        raise InputError(f"{target} is neither a folder nor the name of a Python file. End it with .py.")
    text = source.read_bytes()
    try:
        with target.open("xb") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{target} exists, and is left alone. Name another: bayesinv new {args.name} FILE.py"
        ) from None
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}. Choose another place.") from None
    say(f"Wrote {target}. Edit its build(), then: bayesinv run {target} DATA")
