"""What the command line prints."""

import os
import re
import sys
import textwrap
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from bayesinv._io.report import tables
from bayesinv._io.report.contents import Contents
from bayesinv.errors import BayesinvError, BayesinvWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_READ_OPTION = re.compile(r"\b(?:table|separator|decimal|thousands|encoding|lines)=")
_READ_HINT = (
    "On the command line these options follow --read (for solve's matrix, --read-matrix), as in --read decimal=, "
    "or --read lines=5,80."
)


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print text that may hold a user's names, whatever the terminal's encoding, and even if its reader has left."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(_CONTROL.sub(" ", text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def explain(error: BaseException, model: str | None) -> str:
    """An error in words, with the line of the user's model where it arose."""
    message = str(error)
    if isinstance(error, BayesinvError):
        return f"{message}\n{_READ_HINT}" if _READ_OPTION.search(message) else message
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if model and os.path.abspath(frame.filename) == os.path.abspath(model)]
    where = f" This arose in {model}, line {own[-1].lineno}: {own[-1].line}" if own else ""
    return f"{type(error).__name__}: {message.rstrip('.')}.{where}\nAdd --traceback to see more."


@contextmanager
def noting(model: str | None) -> Iterator[list[str]]:
    """Print and collect the warnings of the library and of the user's model. Other packages' are for programmers."""
    noted: list[str] = []

    def show(message: Any, category: type[Warning], filename: str, *_: Any, **__: Any) -> None:
        is_own = model is not None and os.path.abspath(filename) == os.path.abspath(model)
        if (issubclass(category, BayesinvWarning) or is_own) and str(message) not in noted:
            noted.append(str(message))
            say(f"warning: {message}", sys.stderr)

    with warnings.catch_warnings(action="always", category=BayesinvWarning):
        warnings.showwarning = show
        yield noted


def table(title: str, rows: list[list[str]]) -> None:
    """Print text flush left, and numbers flush right."""
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if heading in tables.TEXT else str.rjust for heading in rows[0]]
    say(f"\n{title}")
    for row in rows:
        say("".join(f"  {side(cell, width)}" for side, cell, width in zip(sides, row, widths, strict=True)).rstrip())


def _item(text: str) -> None:
    say(textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    "))


def results(contents: Contents, summary: Any) -> None:
    """Print the summary, the comparison and the verdict."""
    settings = contents.settings
    table(f"Summary ({settings['draws']} draws; engine: {settings['engine']})", tables.summary_rows(summary))
    if contents.comparison is not None:
        table("Comparison with classical methods", tables.comparison_rows(contents.comparison.table))
        for note in contents.comparison.notes:
            _item(note)
    say(f"\nVerdict: {contents.headline}.")
    for finding in contents.findings:
        _item(f"{'Remark' if finding.is_remark else 'Fault'}. {finding.message} {finding.advice}")
