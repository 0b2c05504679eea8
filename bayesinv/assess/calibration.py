"""`calibrate`: whether an engine's error bars are right, by simulation (Talts et al., arXiv:1804.06788)."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv._core.arrays import Array, Seed, as_count, frozen
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.parallel import Executor, map_tasks
from bayesinv._core.seeds import as_seed, stream
from bayesinv.assess.verdict import Finding, Verdict, listed
from bayesinv.engines.fitted import some_draws
from bayesinv.engines.result import predictions
from bayesinv.engines.sample import sample
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem, as_problem

if TYPE_CHECKING:
    import pandas

_LEVEL = 0.01  # the chance that a right engine fails, over all the tests together
_CELLS = 8
_FEWEST = 20  # draws that a rank is taken among, however badly the chain mixes

Sampler = Callable[..., Any]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Verdict):
    """The verdict of `calibrate`.

    `ranks` holds, for each quantity and each run, the share of the posterior that lies below the truth. They are
    uniform if the engine is right.
    """

    ranks: Mapping[str, Array]

    def coverage(self, prob: float = 0.95) -> float:
        """How often the central interval of this probability held the true `x`, over the cells that were followed."""
        return _coverage(np.array([ranks for name, ranks in self.ranks.items() if name.startswith("x[")]), prob)

    @property
    def table(self) -> "pandas.DataFrame":
        """For each quantity: the coverage of three intervals, the posterior's bias in standard deviations, its width
        over the right one, and the p-value of uniform ranks.
        """
        import pandas

        return pandas.DataFrame({name: _judge(ranks) for name, ranks in self.ranks.items()}).T

    def plot(self, **options: Any) -> Any:
        """The distribution of the ranks; see `plot.ranks`."""
        from bayesinv.plot.calibration import ranks

        return ranks(self, **options)

    def __repr__(self) -> str:
        runs = len(next(iter(self.ranks.values())))
        return f"{super().__repr__()}\nIn {runs} runs the 95% band held the true x {self.coverage():.1%} of the time."


def calibrate(
    problem: Problem,
    runs: int = 300,
    *,
    draws: int = 400,
    chains: int = 1,
    sampler: Sampler | None = None,
    rng: Seed = None,
    executor: Executor = None,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Draw the scales, `x` and data from the model, sample their posterior, and see where the truth falls in it.

    This tests the engine, not the model. Default hyperpriors are first frozen at what the problem's own data give.
    The quantities are some cells of `x`, its mean, each unknown scale, and the log likelihood, which shows wrong
    correlations. A right engine fails at most once in 100 calls; 300 runs catch a std that is 20% too small.

    Parameters
    ----------
    problem : one whose prior can be drawn from.
    runs : how many data sets to simulate.
    draws, chains, options : passed to `sample`. `method` is such an option.
    sampler : to test a sampler of your own, `sampler(problem, draws, chains=, rng=)`, which returns ArviZ data with
        `x` and the unknown scales.
    rng, executor, progress : as for `sample`.

    Returns
    -------
    A `Calibration`: a verdict, with the ranks and the coverage.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(2), [1, 2], prior=bi.priors.Gaussian(std=1), noise=bi.noise.Gaussian(std=1))
    >>> print(bi.calibrate(problem, 10, rng=0, executor=1))
    """
    problem, runs, seed = as_problem(problem), as_count(runs, "runs", least=10), as_seed(rng)
    problem = problem.with_data(problem.data)._with(derived=FrozenMap({}))
    try:
        _simulate(problem, stream(seed, 0))
    except InputError as error:
        raise InputError(f"calibrate simulates x from the prior, and cannot. {error}") from error
    run = partial(sampler or partial(sample, executor=1, progress=False), chains=chains, **options)
    shared = (problem, run, as_count(draws, "draws", least=_FEWEST), seed)
    results = map_tasks(_run, shared, range(runs), executor=executor, label="Calibrating", progress=progress)
    done = [result for result in results if not isinstance(result, Exception)]
    if len(done) < runs / 2:
        raise next(result for result in results if isinstance(result, Exception))
    ranks = {name: frozen(np.array([own[name] for own, _ in done])) for name in done[0][0]}
    return Calibration((*_faults(ranks), *_troubles(results)), FrozenMap(ranks))


def _simulate(problem: Problem, rng: np.random.Generator) -> tuple[Array, dict[str, float], Array]:
    values = {name: float(hyperprior.draw(1, rng)[0]) for name, hyperprior in problem.unknowns.items()}
    # The posterior of a flat extra term shifts with its true value, so any one value will do.
    values |= dict.fromkeys(problem.extras, 0.0)
    everything = problem.known | values
    prior, shifts = problem.prior, isinstance(problem.forward, Operator) and problem.noise.is_gaussian
    # So does that of the flat level under TotalVariation.
    x = (prior.draw_pinned if shifts and prior.scale_mixture else prior.draw)(everything, 1, rng)[0]
    return x, values, problem.noise.simulate(problem.predict(x, everything), everything, rng)


def _run(shared: tuple[Problem, Sampler, int, int], index: int) -> tuple[dict[str, float], bool] | Exception:
    """The rank of each quantity in one simulation, and whether the sampler warned; or the error that stopped it."""
    problem, run, draws, seed = shared
    rng = stream(seed, 1, index)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            x, values, data = _simulate(problem, rng)
            simulated = problem.with_data(data)
            drawn, scales = some_draws(simulated, run(simulated, draws, rng=int(rng.integers(2**62))), 2000)
        except (ArithmeticError, ValueError) as error:
            return error
        both = {name: np.c_[value, scales[name]] for name, value in values.items()}
        series = _quantities(simulated, np.concatenate([x[None, None], drawn], axis=1), both)
    table = np.column_stack(list(series.values()))
    # Ranks are uniform only among draws that are about independent.
    ess = np.nan_to_num(ess_and_rhat(table[None, 1:])[0], nan=np.inf)
    ranks = {}
    for name, column, effective in zip(series, table.T, ess, strict=True):
        kept = column[1 :: int(np.clip(round(len(column) / effective), 1, max(1, len(column) // _FEWEST)))]
        ranks[name] = ((kept < column[0]).sum() + rng.random() * ((kept == column[0]).sum() + 1)) / (len(kept) + 1)
    return ranks, any(issubclass(warning.category, BayesinvWarning) for warning in caught)


def _quantities(problem: Problem, x: Array, values: Mapping[str, Array]) -> dict[str, Array]:
    cells = np.unique(np.linspace(0, problem.grid.size - 1, _CELLS).round().astype(int))
    found = {f"x[{cell}]": x[0, :, cell] for cell in cells} | {"mean of x": x[0].mean(axis=1)}
    fit = np.empty(x.shape[:2])
    for place, own, predicted in predictions(problem, x, values):
        fit[place] = problem.noise.log_density(problem.data, predicted, own)
    return found | {name: value[0] for name, value in values.items()} | {"log likelihood": fit[0]}


def _coverage(ranks: Array, prob: float) -> float:
    return float((np.abs(ranks - 0.5) < prob / 2).mean())


def _judge(ranks: Array) -> dict[str, float]:
    scores, count = scipy.stats.norm.ppf(ranks), len(ranks)
    total = ((scores - scores.mean()) ** 2).sum()
    tests = [
        2 * scipy.stats.norm.sf(abs(scores.mean()) * np.sqrt(count)),
        2 * min(scipy.stats.chi2.sf(total, count - 1), scipy.stats.chi2.cdf(total, count - 1)),
        scipy.stats.kstest(ranks, "uniform").pvalue,
    ]
    return {f"covers {prob:.0%}": _coverage(ranks, prob) for prob in (0.5, 0.8, 0.95)} | {
        "bias": -scores.mean(),
        "width": 1 / scores.std(ddof=1),
        "p": min(1.0, len(tests) * min(tests)),
    }


def _faults(ranks: Mapping[str, Array]) -> Iterator[Finding]:
    faults: dict[str, list[str]] = {}
    for name, own in ranks.items():
        row = _judge(own)
        if row["p"] < _LEVEL / len(ranks):
            if abs(row["bias"]) > np.sqrt(2) * abs(np.log(row["width"])):
                faults.setdefault("biased", []).append(f"{name} (by {row['bias']:+.2f} std)")
            else:
                kind = "too narrow" if row["width"] < 1 else "too wide"
                faults.setdefault(kind, []).append(f"{name} ({row['width']:.2f} of the right width)")
    for kind, names in faults.items():
        yield Finding(
            kind,
            f"The posterior is {kind} for {listed(names)}.",
            "Do not trust these error bars. Try more draws and a longer warm-up, or another method.",
        )


def _troubles(results: list[Any]) -> Iterator[Finding]:
    errors = [result for result in results if isinstance(result, Exception)]
    if errors:
        yield Finding(
            "failed runs",
            f"{len(errors)} of {len(results)} runs failed and are left out, which may bias the rest. "
            f"One said: {errors[0]}",
            "The prior may reach values that the model cannot take: narrow it.",
            is_remark=len(errors) <= 0.02 * len(results),
        )
    if warned := sum(result[1] for result in results if not isinstance(result, Exception)):
        yield Finding(
            "warnings",
            f"The sampler warned in {warned} of {len(results)} runs, which are counted with the rest.",
            "Short chains often do. Pass more draws to see whether it matters.",
            is_remark=True,
        )
