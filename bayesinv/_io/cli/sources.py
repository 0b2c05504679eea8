"""What the commands share in making their problems, and the problem of `bayesinv demo`."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesinv import gallery
from bayesinv.problem import Problem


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


def recorded(args: argparse.Namespace, *names: str) -> dict[str, str]:
    """The options that were used, as they are recorded."""
    used = {name.replace("_", "-"): getattr(args, name) for name in names if getattr(args, name)}
    return {f"--{name}": " ".join(v) if isinstance(v, list) else str(v) for name, v in used.items()}
