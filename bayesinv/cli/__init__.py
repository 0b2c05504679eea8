"""The command line: `bayesinv run`, `solve` and `demo`."""

from bayesinv.cli.commands import main

__all__ = ["main"]
