"""`explain`: what `sample` would do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesinv._core.arrays import as_count
from bayesinv._core.immutable import FrozenMap
from bayesinv.engines.auto import choose
from bayesinv.engines.base import Engine, Request
from bayesinv.problem import Problem, as_problem


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` returns.

    Attributes
    ----------
    engine : the name of the engine.
    reason : why it suits the problem.
    passed_over : by name, why each engine that would have come first cannot take the problem.
    seconds : the time on one core, to a factor of several; None if the engine cannot tell.
    bytes : the memory, the draws included.
    """

    engine: str
    reason: str
    passed_over: Mapping[str, str]
    seconds: float | None
    bytes: float

    def __repr__(self) -> str:
        lines = [f"sample would use the engine {self.engine!r}: {self.reason}."]
        lines += [f"It cannot use {name!r}: {obstacle}." for name, obstacle in self.passed_over.items()]
        time = "an unknown time" if self.seconds is None else f"roughly {_duration(self.seconds)} on one core"
        size = f"{self.bytes / 1e9:.2g} GB" if self.bytes >= 1e9 else f"{float(f'{self.bytes / 1e6:.2g}'):g} MB"
        return "\n".join([*lines, f"It would take {time}, and about {size} of memory."])


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 100 else (1, "s")
    return f"{float(f'{max(seconds / size, 0.1):.1g}'):g} {unit}"


def explain(
    problem: Problem, draws: int = 1000, *, chains: int = 4, method: str | Engine = "auto", **options: Any
) -> Explanation:
    """Say which engine `sample` would run, why, and at about what cost, without running it.

    Parameters
    ----------
    problem, draws, chains, method, options : as for `sample`.

    Returns
    -------
    An object that displays as a few sentences, with `.engine`, `.reason`, `.seconds` and `.bytes`.

    Examples
    --------
    >>> print(bi.explain(bi.gallery.gravity(32, rng=0)))
    """
    problem = as_problem(problem).extended
    request = Request(draws=as_count(draws, "draws"), chains=as_count(chains, "chains"), seed=0)
    engine, reason, passed_over = choose(problem, method, options)
    cost = engine.with_options(options).cost(problem, request)
    size = 8 * request.draws * request.chains * problem.grid.size + (cost.bytes if cost else 0)
    return Explanation(engine.name, reason, FrozenMap(passed_over), cost and cost.seconds, size)
