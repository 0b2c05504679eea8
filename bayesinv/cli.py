"""The command line: `bayesinv run`, `solve` and `demo`."""

from bayesinv._io.cli.commands import main

__all__ = ["main"]
