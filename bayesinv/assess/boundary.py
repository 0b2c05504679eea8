"""The check of a blur's boundary rule."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.assess.verdict import Finding
from bayesinv.engines.boundary import ADVICE, false_boundary
from bayesinv.problem import Problem


def findings(problem: Problem, x: Array, values: Mapping[str, Array]) -> Iterator[Finding]:
    """From draws that start with the axes `(chain, draw)`."""
    typical = problem.known | {name: float(np.median(draws)) for name, draws in values.items()}
    if seen := false_boundary(problem, x.mean(axis=(0, 1)), typical):
        yield Finding("boundary", seen, ADVICE)
