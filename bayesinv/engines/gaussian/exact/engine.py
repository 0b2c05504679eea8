"""The engine that draws from the closed form."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core import progress
from bayesinv._core.arrays import Array
from bayesinv._core.parallel import count_cores, iter_tasks, limit_cores
from bayesinv._core.parallel.cores import as_count_of_cores, limit_threads
from bayesinv._estimate import Estimate
from bayesinv.engines import limits
from bayesinv.engines.base import Cost, Draws, Engine, Request, refuse_options
from bayesinv.engines.gaussian.exact.conditional import Conditional
from bayesinv.engines.gaussian.exact.coordinates import coordinates_of, effective_points
from bayesinv.engines.gaussian.exact.draws import Plan, Task
from bayesinv.engines.gaussian.exact.mixture import CACHE_BYTES, Mixture
from bayesinv.engines.gaussian.exact.peak import gaussian_mode
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.factor.choose import DataSpace, MatrixFactorizer, PrecisionBlocks, factorizer
from bayesinv.problem import Problem

_WORTH_THREADS = 2**18  # numbers in all the draws


@dataclass(frozen=True, kw_only=True)
class Exact(Engine):
    """The closed form of a linear-Gaussian problem.

    The draws are independent. On Ctrl-C, those that are finished are kept.

    Examples
    --------
    >>> idata = bi.sample(bi.gallery.gravity(16, rng=0), 100, method=bi.engines.Exact(), rng=0)
    """

    name = "exact"

    def unsupported(self, problem: Problem) -> str | None:
        return None if problem.is_linear_gaussian else "it needs a linear operator, Gaussian noise and a Gaussian prior"

    def sample(self, problem: Problem, request: Request) -> Draws:
        chains, count = request.chains, request.chains * request.draws
        # The singular vectors of tiny singular values, and so the draws, would change with the BLAS threads.
        with limit_cores(1):
            mixture = Mixture(problem, request.progress)
            plan = Plan(mixture, count, request.seed)
        mixture.warn_if_rounded()
        # In rounds that double, so that an interrupt keeps the early slots and a component is seldom factored again.
        tasks = sorted(plan.tasks, key=lambda task: int(task.slots[0]).bit_length())
        x, done = request.allocate(problem.grid.size), np.zeros(count, dtype=bool)

        def keep(slots: Array, block: Array) -> None:
            x[slots % chains, slots // chains], done[slots] = block, True

        def fill(task: Task, component: Conditional) -> None:
            for slots, block in task.blocks(component, mixture.prior):
                keep(slots, block)

        try:
            with progress.bar(count, "Drawing", request.progress) as advance, limit_threads(1):
                # Sending draws between local processes would cost as much as making them, so cores use threads.
                if request.executor is None or as_count_of_cores(request.executor):
                    jobs = (partial(fill, task, mixture.conditional(task.point)) for task in tasks)
                    finished = _on_threads(jobs, count_cores(request.executor) if x.size > _WORTH_THREADS else 1)
                else:
                    finished = iter_tasks(_run, mixture, tasks, executor=request.executor, progress=False)
                with closing(finished):
                    for task, block in zip(tasks, finished, strict=True):
                        if block is not None:
                            keep(task.slots, block)
                        advance(len(task.slots))
        except KeyboardInterrupt:
            # Tasks go by component, so only an unbroken run of finished draws is a fair sample.
            if not done[:chains].all():
                raise
        kept = int(np.argmin(np.r_[done, False])) // chains
        return Draws(
            x=x[:, :kept],
            values={name: value.reshape(-1, chains).T[:, :kept] for name, value in plan.values.items()},
            stats={"diverging": np.zeros((chains, kept), dtype=bool)},
            independent=True,
            exact=mixture.is_exact,
            tolerance=mixture.tolerance,
            details={"path": mixture.heaviest.spectrum.path, "log_evidence": mixture.cubature.log_integral},
        )

    def cost(self, problem: Problem, request: Request) -> Cost:
        prior, m, n = problem.prior.gaussian, len(problem.data), problem.grid.size
        assert prior is not None
        names = [coordinate.name for coordinate in coordinates_of(problem)]
        points = 2 * effective_points(problem, len(names)) or (1, 30, 400)[len(names)]
        draws = request.chains * request.draws
        factorize = factorizer(problem.operator(), problem.weighting(), prior)
        if isinstance(factorize, DataSpace):
            only_lengths = set(names) <= set(prior.length_names)
            return _data_space_cost(factorize.matrix, 1 + 7 * len(names) ** 2 if only_lengths else points, draws)
        if isinstance(factorize, PrecisionBlocks):
            seconds = points * 3e-10 * sum(size**3 for size in factorize.sizes)
            return Cost(seconds + 6e-11 * draws * n * max(factorize.sizes), factorize.nbytes)
        if not isinstance(factorize, MatrixFactorizer):
            return Cost(0.05 + points * (3e-3 + 1e-7 * n) + 4e-8 * draws * n, 8.0 * n * (20 + min(points, 60)))
        rank = min(m, n, max(limits.DENSE_FACTOR**2 // n, 1))
        reductions = points if set(names) - {"prior_length"} else 1
        # Of many factorizations, most need only the leading modes.
        flops = reductions * m * n * rank * (2 if reductions == 1 else 0.5) + (3 * points + 12) * n * rank**2
        seconds = 0.05 + 4e-3 * points + (flops + 2 * draws * n * rank) / 2e10 + 3e-8 * draws * n
        return Cost(seconds, 8.0 * n * (3 * m + 4 * rank) + min(16 * points * n * rank, CACHE_BYTES))

    def posterior(self, problem: Problem, *, progress: bool | None = None, **options: Any) -> Posterior:
        refuse_options("posterior", _foreign(problem, options, "draws", "tolerance"), "this problem has a closed form")
        return Posterior(problem, progress)

    def mode(self, problem: Problem, **options: Any) -> Estimate:
        refuse_options("map_estimate", _foreign(problem, options), "this problem has a closed form")
        return gaussian_mode(Posterior(problem))


def _foreign(problem: Problem, options: dict[str, Any], *more: str) -> dict[str, Any]:
    """A user cannot tell whether a large problem will be factored, so there the options of iterations do no harm."""
    harmless = {"rng", "executor", "progress", *more} if problem.grid.size > limits.DENSE_FACTOR else set()
    return {name: value for name, value in options.items() if name not in harmless}


def _data_space_cost(matrix: Any, points: int, draws: int) -> Cost:
    """A factorization takes a product with the prior's covariance for each reading, or a look-up for each pair of the
    matrix's entries. A draw takes two such products and a draw of the prior.
    """
    (m, n), entries = matrix.shape, matrix.size
    product = 1e-7 * n + 1e-10 * entries
    factor = min(m * product, 8e-9 * entries**2) + 1e-10 * m**3
    draw = 4e-8 * max(3 * n, 10**5) + 2 * product + 6e-10 * m**2
    return Cost(0.05 + points * factor + draws * draw, 8.0 * (entries + 2 * m**2 * min(points + 2, 12) + 4 * 2**23))


def _run(mixture: Mixture, task: Task) -> Array:
    with limit_cores(1):
        return task.run(mixture)


def _on_threads(jobs: Iterable[Callable[[], None]], cores: int) -> Generator[Any, None, None]:
    """Run the jobs, taking only a few ahead, and yield as each in turn is finished."""
    if cores == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(cores) as pool:
        running: deque[Future[None]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > 2 * cores:
                yield running.popleft().result()
        yield from (future.result() for future in running)
