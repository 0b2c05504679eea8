"""The engine that runs nutpie's NUTS on a problem's PyMC model, or on its target."""

import signal
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesinv._core import progress
from bayesinv._core.arrays import Array, as_count, as_probability
from bayesinv._core.immutable import is_users
from bayesinv._core.parallel import iter_tasks
from bayesinv._core.parallel.cores import as_count_of_cores, limit_threads
from bayesinv._core.seeds import stream
from bayesinv._core.solves import count_solves, note_solves
from bayesinv.engines import limits
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.cost import general_cost
from bayesinv.engines.counting import reports_solves
from bayesinv.engines.density import LogDensity
from bayesinv.engines.laplace.estimate import several_modes
from bayesinv.engines.target import obstacle
from bayesinv.errors import warn
from bayesinv.problem import Problem

if TYPE_CHECKING:
    from bayesinv.engines.pymc.density import Density
    from bayesinv.engines.pymc.model import Translation

_TURN = 25  # draws that one chain makes before the next has the core
_COMPILE_AFTER = 25_000  # evaluations in one chain; by then four chains have taken about as long as compiling does
_LENGTH_ERROR = 1e-3


class _Direct:
    """The target, with the methods of a PyMC model's density."""

    def __init__(self, problem: Problem, start: Any) -> None:
        self.density = LogDensity(problem, start)
        self.start = self.density.start
        self.names = list(self.density.unpack(np.zeros(self.density.size))[1])

    def __call__(self, z: Array, *, compiled: bool = False) -> tuple[float, Array]:
        return self.density.with_gradient(z)

    def draw(self, z: Array) -> tuple[Array, list[float]]:
        x, values = self.density.unpack(z)
        return x, list(values.values())


def _takes_target(problem: Problem) -> bool:
    """Whether the target is no slower than a PyMC model, whose graph would mostly call back into Python."""
    prior = problem.prior
    if prior.is_structured:
        return False
    if not prior.reparameterization().has_quadratic:
        return True
    if set(prior.scales) & set(problem.unknowns) - {"prior_std"}:  # the model interpolates the factor over lengths
        return False
    is_python = not problem.is_linear and not hasattr(problem.forward, "graph")
    return is_users(type(problem.noise)) or (is_python and not problem.unknowns and bool(prior.underlying.gaussian))


@dataclass(frozen=True)
class _Job:
    density: "Density | _Direct"
    cells: int
    draws: int
    thin: int
    seed: int
    dtype: Any
    settings: dict[str, Any]
    stop: Path | None = None

    def check_stop(self) -> None:
        if self.stop is not None and self.stop.exists():
            raise KeyboardInterrupt


class _Recorder:
    """Evaluates the density for one chain, and keeps its draws in `x` and `values`."""

    def __init__(self, job: _Job, x: Array) -> None:
        self.job, self.x, self.tune = job, x, job.settings["tune"]
        self.values = np.empty((job.draws, len(job.density.names)))
        self.rejected = np.zeros(self.tune + job.draws * job.thin + 1, dtype=bool)
        self.evaluations = self.index = 0

    def density(self, z: Array) -> tuple[float, Array]:
        self.evaluations += 1
        found = self.job.density(z, compiled=self.evaluations > _COMPILE_AFTER)
        self.rejected[self.index] |= found[0] == -np.inf
        return found

    def record(self, index: int, z: Array) -> None:
        self.job.check_stop()
        self.index = index + 1
        slot, rest = divmod(self.index - self.tune, self.job.thin)
        if slot > 0 and not rest:
            self.x[slot - 1], self.values[slot - 1] = self.job.density.draw(z)

    def finish(self, stats: dict[str, Array]) -> dict[str, Array]:
        """The values and statistics of the kept draws. A flag is set if it was in any step since the last of them."""
        thin = self.job.thin
        kept = max(len(stats["diverging"]) - self.tune, 0) // thin
        rejected = self.rejected[: len(stats["diverging"])]
        stats = stats | {"diverging": stats["diverging"].astype(bool) & ~rejected, "failures": rejected.astype(int)}
        found = {}
        for name, series in stats.items():
            steps = series[self.tune : self.tune + kept * thin].reshape(kept, thin)
            counts = name in ("failures", "n_steps")
            found[name] = steps.any(axis=1) if steps.dtype == bool else steps.sum(axis=1) if counts else steps[:, -1]
        return found | {"values": self.values[:kept]}


def _take_turns(job: _Job, indices: Sequence[int], x: Array, advance: Callable[[int], None]) -> list[dict[str, Array]]:
    """Run some chains on one core, filling `x`. On Ctrl-C, what they have so far, if each has something."""
    from bayesinv._core.adapters.nutpie import Chain

    runs, interrupt = [], None
    with limit_threads(1), ExitStack() as cleanup:  # other BLAS threads would round differently
        for index, own in zip(indices, x, strict=True):
            rng, recorder = stream(job.seed, 0, index), _Recorder(job, own)
            settings: dict[str, Any] = job.settings | {"draws": job.draws * job.thin, "seed": int(rng.integers(2**63))}
            chain = Chain(recorder.density, recorder.record, job.density.start(rng), **settings)
            runs.append((recorder, cleanup.enter_context(closing(chain))))
        try:
            while any(chain.done < chain.total for _, chain in runs):
                for _, chain in runs:
                    advance(chain.advance(_TURN))
        except KeyboardInterrupt as error:
            interrupt = error
    found = [recorder.finish(chain.stats) for recorder, chain in runs]
    if interrupt is not None and not all(len(own["values"]) for own in found):
        raise interrupt
    return found


def _one_chain(job: _Job, index: int) -> tuple[Array, dict[str, Array], Counter[str]] | None:
    """None if it was interrupted before its first draw."""
    x = np.empty((1, job.draws, job.cells), job.dtype)
    try:
        job.check_stop()
        with count_solves(alone=True) as solves:
            (found,) = _take_turns(job, [index], x, lambda _: None)
    except KeyboardInterrupt:
        return None
    return x[0, : len(found["values"])], found, solves


@contextmanager
def _stop_file() -> Iterator[Path]:
    """A path at which the first Ctrl-C makes a file, for the workers to see. The second is raised as usual."""
    usual = signal.default_int_handler
    is_ours = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is usual
    with tempfile.TemporaryDirectory(prefix="bayesinv-") as folder, ExitStack() as cleanup:
        path = Path(folder, "stop")

        def ask(*_: Any) -> None:
            signal.signal(signal.SIGINT, usual)
            path.touch()

        if is_ours:
            cleanup.callback(signal.signal, signal.SIGINT, usual)
            signal.signal(signal.SIGINT, ask)
        yield path


def _on_workers(job: _Job, request: Request, x: Array, advance: Callable[[int], None]) -> list[dict[str, Array]]:
    """Each chain as a task. On Ctrl-C, those chains that between them, cut to one length, keep the most draws."""
    found: list[dict[str, Array]] = []
    with _stop_file() as stop, suppress(KeyboardInterrupt):
        tasks = iter_tasks(_one_chain, replace(job, stop=stop), range(request.chains), executor=request.executor)
        with closing(tasks):
            for draws, own, solves in filter(None, tasks):
                for kind, count in solves.items():
                    note_solves(kind, count)
                x[len(found), : len(draws)] = draws
                found.append(own)
                advance(job.settings["tune"] + len(draws) * job.thin)
    if not found:
        raise KeyboardInterrupt
    lengths = np.array([len(own["values"]) for own in found])
    rows = np.flatnonzero(lengths >= max(lengths, key=lambda length: length * (lengths >= length).sum()))
    if len(rows) < len(found):
        x[: len(rows)] = x[rows]
    return [found[row] for row in rows]


def _density(problem: Problem, start: Any) -> tuple["Density | _Direct", "Translation | None"]:
    if _takes_target(problem):
        return _Direct(problem, start), None
    from bayesinv.engines.pymc.density import Density
    from bayesinv.engines.pymc.model import translate

    translation = translate(problem, start, reduce=True)
    if translation.linearization.rival:
        warn(several_modes(translation.linearization.rival))
    return Density(translation), translation


def _calls_python(model: Any) -> bool:
    """Whether the model's graph calls NumPy code, which may be a user's."""
    from pytensor.graph import ancestors

    from bayesinv._core.adapters.ops import Call

    nodes = ancestors([*model.basic_RVs, *model.potentials, *model.deterministics])
    return any(isinstance(node.owner.op, Call) for node in nodes if node.owner)


def _stopped(count: int, total: int, at_bounds: bool) -> str:
    if at_bounds:
        return (
            f"{count} of {total} trajectories were stopped, most likely at the prior's bounds, which NUTS cannot bend "
            "around where the covariance is singular. The draws are right, but may mix slowly. Use a rougher prior, or "
            'method="pcn", whose steps bounce off bounds.'
        )
    return (
        f"{count} of {total} trajectories were stopped where the forward model fails or the data are impossible. The "
        "draws take the posterior to be zero there. If that is not meant, correct the model, or give the prior bounds."
    )


@dataclass(frozen=True, kw_only=True)
class NUTS(Engine):
    """The No-U-Turn sampler of nutpie.

    Each chain adapts its step and mass matrix for `tune` draws, which are dropped.

    A step into a place where the forward model fails, or the density is zero, ends that trajectory, as is right for a
    posterior that is zero there. The statistic `failures` counts such trajectories, and `diverging` does not.

    Parameters
    ----------
    tune : by default 400, or 600 for a bounded, sparse or user's prior.
    target_accept : a higher one takes shorter steps, and so has fewer divergences.
    max_treedepth : a trajectory has at most two to this power steps.
    start : the `x` from which the search for the mode begins.

    Examples
    --------
    >>> engine = bi.engines.NUTS(tune=1000, target_accept=0.95)
    """

    name = "nuts"
    tune: int | None = None
    target_accept: float | None = None
    max_treedepth: int = 10
    start: Any = None

    def unsupported(self, problem: Problem) -> str | None:
        return obstacle(problem, needs_gradient=True)

    def cost(self, problem: Problem, request: Request) -> Cost:
        draws = request.chains * ((self.tune or 400) + request.draws * request.thin)
        steps = 10 if problem.is_linear_gaussian else 60 if problem.prior.is_structured else 25
        seconds, size = general_cost(problem, 2 * steps * draws, overhead=2e-4 if problem.unknowns else 6e-5)
        return Cost(seconds + 3, size + 2e8)

    @reports_solves
    def sample(self, problem: Problem, request: Request) -> Draws:
        is_hard = problem.prior.is_structured or not problem.prior.reparameterization().has_quadratic
        settings = {
            "tune": (600 if is_hard else 400) if self.tune is None else as_count(self.tune, "tune", least=20),
            "target_accept": as_probability(
                (0.8 if problem.is_linear_gaussian else 0.9) if self.target_accept is None else self.target_accept,
                "target_accept",
            ),
            "maxdepth": as_count(self.max_treedepth, "max_treedepth"),
            # Coordinates that were fitted at one point leave correlations wherever the posterior is not Gaussian.
            "low_rank": not problem.is_linear_gaussian and problem.grid.size <= limits.DENSE_STEP,
        }
        with limit_threads(1):
            density, translation = _density(problem, self.start)
        settings["relay"] = translation is None or _calls_python(translation.model)
        job = _Job(density, problem.grid.size, request.draws, request.thin, request.seed, request.dtype, settings)
        x = request.allocate(problem.grid.size)
        steps = request.chains * (settings["tune"] + request.draws * request.thin)
        with progress.bar(steps, "NUTS", request.progress) as advance:
            if request.executor is None or as_count_of_cores(request.executor) == 1:
                found = _take_turns(job, range(request.chains), x, advance)
            else:
                found = _on_workers(job, request, x, advance)
        kept = min(len(own["values"]) for own in found)
        stats = {name: np.stack([own[name][:kept] for own in found]) for name in found[0]}
        values = dict(zip(density.names, np.moveaxis(stats.pop("values"), -1, 0), strict=True))
        if failures := int(stats["failures"].sum()):
            at_bounds = translation is not None and "x_inside" in translation.model.named_vars
            if at_bounds or not problem.is_linear or problem.prior.reparameterization().has_quadratic:
                warn(_stopped(failures, len(found) * kept * request.thin, at_bounds))
        tolerance = 0.0
        if translation is not None and translation.root is not None:
            with limit_threads(1):
                tolerance = max(
                    map(translation.root.error, np.quantile(values["prior_length"], [0.01, 0.25, 0.5, 0.75, 0.99]))
                )
            if tolerance > _LENGTH_ERROR:
                warn(
                    f"The prior's covariance is right only to {tolerance:.1g} between the lengths that were factored. "
                    "State the length, or use a lower nu."
                )
        if isinstance(density, _Direct):
            tolerance = density.density.tolerance
        return Draws(
            x=x[: len(found), :kept],
            values=values,
            stats=stats,
            exact=tolerance <= _LENGTH_ERROR,
            tolerance=tolerance,
            details={"tune": settings["tune"], "target_accept": settings["target_accept"], "failures": failures},
        )
