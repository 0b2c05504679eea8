"""The command line: `bayesinv --help` lists its commands."""

from bayesinv._io.cli.commands import main

__all__ = ["main"]
