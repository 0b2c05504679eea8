"""What is said of a result, worked out once for the terminal, the tables, the picture and the page."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array
from bayesinv._summary import Summary, is_idata, summarize
from bayesinv.assess.checking import check
from bayesinv.assess.comparison import compare
from bayesinv.assess.describing import describe
from bayesinv.engines.fitted import some_draws
from bayesinv.errors import BayesinvError, InputError, warn
from bayesinv.problem import Problem, as_problem

PROB = 0.95
_FEW = 12  # An array with no more entries than this is listed entry by entry.


@dataclass(frozen=True, eq=False)
class Contents:
    """`numbers` holds the `(chain, draw)` draws of each single number. A part that could not be made is None."""

    problem: Problem
    idata: Any
    estimate: Summary
    numbers: Mapping[str, Array]
    comparison: Any
    verdict: Any
    settings: Mapping[str, str]
    methods: str = ""

    @property
    def is_field(self) -> bool:
        """Whether `x` is shown as a curve or an image, and not as a few parameters."""
        return _is_field(self.problem)

    @property
    def headline(self) -> str:
        """The verdict in a few words."""
        if self.verdict is None:
            return "the result could not be checked"
        return "no fault found" if self.verdict.ok else "do not rely on this result yet"

    @property
    def findings(self) -> list[Any]:
        """Faults first, and then remarks."""
        return [] if self.verdict is None else sorted(self.verdict.findings, key=lambda finding: finding.is_remark)


@contextmanager
def optional(part: str) -> Iterator[None]:
    """Turn a failure into a warning, so that draws that took hours are not lost with a table or a picture."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, BayesinvError) else f"{type(error).__name__}: {error}"
        warn(f"{part} is left out. {cause}")


def gather(problem: Problem, idata: Any, *, comparing: bool = True, checking: bool = True) -> Contents:
    """Summarize and check the draws, and compare them with the classical methods."""
    problem = as_problem(problem)
    if not is_idata(idata):
        raise InputError(f"A report is made from the result of sample; got {type(idata).__name__}.")
    some_draws(problem, idata, 1)  # This refuses the draws of another problem.
    posterior = to_groups(idata)["posterior"]
    comparison = verdict = None
    if comparing:
        with optional("The comparison"):
            comparison = compare(problem, idata=idata, rng=0)
    if checking:
        with optional("The check"):
            verdict = check(problem, idata)
    methods = ""
    with optional("The methods paragraph"):
        methods = describe(problem, idata)
    numbers = _numbers(problem, posterior)
    settings = _settings(problem, posterior)
    return Contents(problem, idata, summarize(idata, PROB), numbers, comparison, verdict, settings, methods)


def _is_field(problem: Problem) -> bool:
    return problem.grid.size > _FEW and problem.grid.labels is None


def _numbers(problem: Problem, posterior: Any) -> dict[str, Array]:
    """A short `x` and the derived quantities come first, as they are what the user asked for."""
    names = [*([] if _is_field(problem) else ["x"]), *problem.derived, *problem.extras, *problem.unknowns]
    labels, found = problem.grid.labels, {}
    for name in filter(posterior.__contains__, names):
        shape = posterior[name].shape[2:]
        for index in np.ndindex(shape) if name == "x" or np.prod(shape) <= _FEW else ():
            label = f"{name}{list(index) if index else ''}"
            if name == "x" and labels and labels[index[0]] not in names[1:]:
                label = labels[index[0]]
            found[label] = np.asarray(posterior[name][(..., *index)], dtype=float)
    return found


def _settings(problem: Problem, posterior: Any) -> dict[str, str]:
    attrs = posterior.attrs

    def listed(key: str) -> str:
        return ", ".join(f"{name} {value}" for name, value in json.loads(attrs.get(key, "{}")).items())

    engine = f"{attrs.get('engine', 'not recorded')}{'' if attrs.get('exact', 1) else ' (an approximation)'}"
    if attrs.get("tolerance", 0) > 0:
        engine += f", to a relative tolerance of {attrs['tolerance']:.1g}"
    found = {
        "problem": f"{len(problem.data)} readings, {problem.grid.size} unknowns",
        "operator": repr(problem.stated["forward"]),
        "grid": repr(problem.grid),
        "noise": repr(problem.noise),
        "prior": repr(problem.prior),
        **{f"prior of {name}": repr(hyperprior) for name, hyperprior in problem.unknowns.items()},
        "engine": engine,
        "draws": f"{posterior.sizes['chain']} chains of {posterior.sizes['draw']}",
        "sampling": listed("settings"),
        "seed": str(attrs.get("seed", "")),
        "made (UTC)": str(attrs.get("created_at", ""))[:19].replace("T", " "),
        "versions": listed("versions"),
    }
    return {name: value for name, value in found.items() if value}
