"""The commands' options and help."""

import argparse
import re
import sys
from typing import Any

import bayesinv
from bayesinv._io.cli import deblur, models
from bayesinv._io.cli.pairs import add_pairs
from bayesinv._io.cli.terminal import say
from bayesinv.engines.auto import METHODS
from bayesinv.errors import InputError, collect_warnings

_NEGATIVE = re.compile(r"-[\d.]+[eE][+-]?\d+")

_OVERVIEW = """\
Bayesian inversion of indirect, noisy measurements, with error bars.

Each inversion prints a summary, a comparison with classical methods and a
verdict. Its folder gets posterior.nc, estimate.csv, summary.csv,
comparison.csv, posterior.png and report.html."""

_EXAMPLES = """\
examples:
  bayesinv demo
  bayesinv solve kernel.npy readings.csv --out results
  bayesinv deblur photo.png --psf star.tif --out sharp
  bayesinv models
  bayesinv run saxs sample.dat --set dmax=101 --out results

`bayesinv COMMAND --help` lists a command's options."""

_RUN = """\
Invert data with a model: one of those that `bayesinv models` lists, or a Python
file, which is executed, that defines build(path=None, **settings) and returns a
bayesinv.Problem.
`bayesinv run MODEL --help` describes a model and lists its settings."""

_MODEL = """\
a model file:
  import numpy as np
  import bayesinv as bi

  def build(path=None, cells=100):
      table = bi.read_table(path)
      grid = bi.Grid.log(0.1, 100, cells, name="lifetime")
      forward = bi.operators.Fredholm(lambda t, tau: np.exp(-t / tau), table["t"], grid)
      return bi.Problem(forward, table["signal"])

examples:
  bayesinv run model.py decay.csv --set cells=200 --out results
  bayesinv run model.py day1.csv day2.csv --out results"""

_SOLVE = """\
Solve DATA = MATRIX x + noise for x. Files are text tables, .xlsx, .npy, .npz,
.mat, Octave or Matrix Market; FILE:NAME picks one of several arrays or tables.
By default x is smooth, and its size, its correlation length and the noise
level are inferred."""

_SOLVE_EXAMPLES = """\
examples:
  bayesinv solve kernel.npy readings.txt
  bayesinv solve survey.mat:A survey.mat:b --noise-std 0.02 --positive
  bayesinv solve kernel.csv table.csv --column signal --errors sigma --grid 0 50 200"""


class _Axis(argparse.Action):
    """Collects linear and logarithmic axes in the order given."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        namespace.axes = [*namespace.axes, (option_string == "--log-grid", *values)]


def _shared(command: argparse.ArgumentParser, out: str) -> None:
    group = command.add_argument_group("results")
    group.add_argument("--out", default=out, metavar="DIR", help="the folder for results (default: %(default)s)")
    group.add_argument("--overwrite", action="store_true", help="replace earlier results; other files are left alone")
    group.add_argument("--no-compare", action="store_true", help="skip the classical methods")
    group.add_argument("--traceback", action="store_true", help="show where in the code an error arose")
    group = command.add_argument_group("sampling")
    group.add_argument("--draws", type=int, metavar="N", help="in each chain (default: 1000; fewer for large images)")
    group.add_argument("--chains", type=int, metavar="N", help="default: 4")
    group.add_argument("--method", choices=("auto", *METHODS), metavar="NAME", help=f"auto, {', '.join(METHODS)}")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    group.add_argument("--cores", type=int, metavar="N", help="use this many cores")
    add_pairs(group, "--option", "another argument of bayesinv.sample, such as tune=2000")


def _solve_options(solve: argparse.ArgumentParser) -> None:
    solve.add_argument("matrix", metavar="MATRIX", help="a row for each reading and a column for each unknown")
    solve.add_argument("data", metavar="DATA", nargs="+", help="the readings; with several files, each gets a folder")
    group = solve.add_argument_group("reading files (COL is a column's name, or its number from 1)")
    group.add_argument("--column", metavar="COL", help="the readings, where DATA has several columns")
    group.add_argument("--at", metavar="COL", help="the place of each reading, for the picture")
    group.add_argument("--skip-missing", action="store_true", help="leave out readings that are empty or NaN")
    add_pairs(group, "--read", "how to read DATA, such as decimal=, or lines=5,80")
    add_pairs(group, "--read-matrix", "the same for MATRIX")
    group = solve.add_argument_group("the model")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument("--errors", metavar="COL", help="the column of DATA with each reading's standard deviation")
    noise.add_argument("--noise-std", type=float, metavar="STD", help="one known standard deviation for all readings")
    group.add_argument(
        "--prior",
        choices=("matern", "smooth", "independent"),
        default="matern",
        help="a correlated field (the default), a penalty on curvature, or unknowns with no order",
    )
    group.add_argument("--prior-std", type=float, metavar="STD", help="the prior's scale, if it is known")
    group.add_argument("--positive", action="store_true", help="x cannot be negative")
    axis: dict[str, Any] = {"action": _Axis, "dest": "axes", "default": [], "nargs": 3, "type": float}
    axis["metavar"] = ("LO", "HI", "N")
    group.add_argument("--grid", **axis, help="N equal cells (default: on 0 to 1); give it twice for an image")
    group.add_argument("--log-grid", **axis, help="N cells, equal in the logarithm")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    manner: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = argparse.ArgumentParser(prog="bayesinv", description=_OVERVIEW, epilog=_EXAMPLES, **manner)
    top.add_argument("--version", action="version", version=f"bayesinv {bayesinv.__version__}")
    commands = top.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def add(name: str, operands: str, summary: str, description: str, epilog: str = "") -> argparse.ArgumentParser:
        usage = f"bayesinv {name} {operands}[options]"
        return commands.add_parser(name, usage=usage, help=summary, description=description, epilog=epilog, **manner)

    demo = add("demo", "", "invert a simulated gravity survey", "Find buried mass from a simulated gravity survey.")
    solve = add("solve", "MATRIX DATA [DATA ...] ", "invert data with a matrix from a file", _SOLVE, _SOLVE_EXAMPLES)
    _solve_options(solve)
    run = add("run", "MODEL [DATA ...] ", "invert data with a worked model, or one of your own", _RUN, _MODEL)
    run.add_argument("model", metavar="MODEL", help="a worked model's name, or a Python file")
    run.add_argument(
        "data", metavar="DATA", nargs="*", default=[], help="with none, the model simulates; several get a folder each"
    )
    add_pairs(run, "--set", "a setting of the model; may be repeated")
    add_pairs(run, "--read", "how read_table reads DATA, such as decimal=, or table=1")
    deblur.add_parser(commands)
    add("models", "", "list the worked models", "List the worked models that come with bayesinv.")
    new = add("new", "NAME [FILE] ", "copy a worked model, to edit", "Copy a worked model. No file is replaced.")
    new.add_argument("name", metavar="NAME", help="as `bayesinv models` lists it")
    new.add_argument("file", metavar="FILE", nargs="?", help="the copy, or a folder for it (default: NAME.py)")
    top.set_defaults(traceback=False)
    for command, out in ((demo, "demo-results"), (solve, "results"), (run, "results")):
        _shared(command, out)
    return top


def _model_help(name: str) -> str | None:
    try:
        with collect_warnings():
            return models.about(models.locate(name))
    except InputError:
        return None


def parse(argv: list[str] | None) -> argparse.Namespace:
    """The arguments. Data files may stand before, between or after the options."""
    top, words = parser(), sys.argv[1:] if argv is None else argv
    if len(words) > 2 and words[0] == "run" and words[-1] in ("-h", "--help") and (text := _model_help(words[1])):
        say(text)
        top.exit()
    # argparse would take -1e-3 for an option.
    args, rest = top.parse_known_args([f" {word}" if _NEGATIVE.fullmatch(word) else word for word in words])
    if wrong := [word for word in rest if word.startswith("-") or not hasattr(args, "data")]:
        top.error(f"unrecognized arguments: {' '.join(wrong)}. See bayesinv {args.command or 'COMMAND'} --help")
    if args.command is None:
        top.print_help()
        top.exit(2)
    args.data = [*getattr(args, "data", []), *rest]
    return args
