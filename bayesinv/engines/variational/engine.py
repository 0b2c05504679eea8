"""The variational engine."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesinv._core import memory
from bayesinv._core import progress as bars
from bayesinv._core.arrays import Seed, as_count
from bayesinv._core.parallel import Executor, limit_cores
from bayesinv._core.seeds import as_seed, stream
from bayesinv._estimate import Estimate
from bayesinv.engines import limits
from bayesinv.engines.base import Cost, Draws, Engine, Request, refuse_options
from bayesinv.engines.variational.fit import fit
from bayesinv.engines.variational.penalties import penalty_kind
from bayesinv.engines.variational.posterior import VariationalPosterior, usual_draws
from bayesinv.errors import warn
from bayesinv.problem import Problem

_FEWEST_DRAWS = 8


@dataclass(frozen=True, kw_only=True)
class Variational(Engine):
    """An approximation for images, volumes and meshes under `Adaptive`, `TotalVariation`, `Laplace` or bounds.

    The prior is bounded below by a Gaussian whose precisions follow the expected differences, bounds are treated by
    expectation propagation, and the scales maximize the bound on the evidence. It needs only products with the
    operator, so time and memory grow about as the cells do. Its draws are independent, and are marked as not exact.

    Examples
    --------
    >>> problem = bi.gallery.deblurring(8, rng=0).replace(prior=bi.priors.TotalVariation())
    >>> idata = bi.sample(problem, 5, method="variational", rng=0, executor=1)
    """

    name = "variational"
    description: ClassVar[str] = "a variational Gaussian approximation, with variances from perturbed least squares"
    references: ClassVar[tuple[str, ...]] = (
        "Babacan, Molina and Katsaggelos (2008), IEEE Transactions on Image Processing 17, 326",
        "Papandreou and Yuille (2010), Advances in Neural Information Processing Systems 23",
    )

    def unsupported(self, problem: Problem) -> str | None:
        constraints = problem.prior.constraints
        if not problem.is_linear:
            return "it needs a linear operator"
        if not penalty_kind(problem):
            return "it needs Adaptive on an image or a mesh, a Laplace prior, or a rough Gaussian one of known length"
        if constraints is not None and not constraints.is_box:
            return "it takes no constraints but bounds on the cells"
        inferred = {"prior_std", *(["noise_std"] if problem.noise.is_gaussian else [])}
        if others := [name for name in problem.unknowns if name not in inferred]:
            return f"it cannot infer {', '.join(others)}, so give a number for each"
        if problem.extras and not problem.noise.is_gaussian:
            return "it takes extra terms only under Gaussian noise"
        return None

    def preferred(self, problem: Problem) -> bool:
        """Whether the problem is one that the exact samplers would take far too long over."""
        prior = problem.prior
        if prior.underlying.local_covariances is not None:
            return True
        return prior.is_structured and not problem.grid.is_curve and problem.grid.size > limits.DENSE_SWEEP

    def posterior(
        self,
        problem: Problem,
        *,
        draws: int | None = None,
        rng: Seed = 0,
        executor: Executor = None,
        progress: bool | None = None,
        **unused: Any,
    ) -> VariationalPosterior:
        """The mean, and the std to a relative error of about `1 / sqrt(2 draws)`. The default seed is fixed."""
        refuse_options("posterior", unused, "for this problem the options are draws, rng, executor, progress")
        draws = usual_draws(problem.grid.size) if draws is None else as_count(draws, "draws", least=_FEWEST_DRAWS)
        _require_memory(problem)
        with limit_cores(executor):
            return VariationalPosterior(problem, draws, as_seed(rng), executor, progress)

    def sample(self, problem: Problem, request: Request) -> Draws:
        chains, count = request.chains, request.chains * request.draws
        # The std is only needed to map draws into bounds.
        first = 1 if problem.prior.constraints is None else usual_draws(problem.grid.size)
        _require_memory(problem)
        found = VariationalPosterior(problem, first, request.seed, request.executor, request.progress)
        x, done, flags = request.allocate(problem.grid.size), 0, list[str]()
        try:
            with bars.bar(count, "Drawing", request.progress) as advance:
                for block in found.deviations(count, request.seed, 0, request.executor, flags):
                    slots = done + np.arange(len(block))
                    x[slots % chains, slots // chains] = found.placed(block)
                    done += len(block)
                    advance(len(block))
        except KeyboardInterrupt:
            if done < chains:
                raise
        for flag in set(flags) - set(found.flags):
            warn(flag)
        shape, rng = (chains, done // chains), stream(request.seed, 3)
        values = {
            name: np.clip(value * rng.lognormal(0, found.fit.log_stds[name], shape), *problem.unknowns[name].support)
            for name, value in found.scales.items()
        }
        return Draws(
            x=x[:, : shape[1]],
            values=values,
            stats={"diverging": np.zeros(shape, bool)},
            independent=True,
            exact=False,
            tolerance=np.nan,
            details={"rounds": found.fit.rounds, "flags": " ".join(dict.fromkeys([*found.flags, *flags]))},
        )

    def mode(self, problem: Problem, *, rng: Seed = 0, progress: bool | None = None, **unused: Any) -> Estimate:
        """The centre of the approximation: like the scales, the local precisions are set where the evidence peaks."""
        refuse_options("map_estimate", unused, "for this problem the options are rng, progress")
        _require_memory(problem)
        with bars.bar(100, "Fitting", progress) as advance:
            found = fit(problem, as_seed(rng), lambda part: advance(100 * part))
        for flag in found.flags:
            warn(flag)
        return Estimate.at_mode(problem, found.mean, found.scales, flags=found.flags)

    def cost(self, problem: Problem, request: Request) -> Cost:
        stored = getattr(getattr(problem.forward, "matrix", None), "size", 0)  # of a sparse matrix, its entries
        solve = 30 * (5e-9 * 2 ** min(problem.grid.dimension, 3) * problem.grid.size + 1e-9 * stored)
        return Cost(solve * (60 + request.chains * request.draws), _bytes(problem) + 12 * stored)


def _bytes(problem: Problem) -> float:
    return (500 if problem.grid.dimension < 3 else 1400) * problem.grid.size


def _require_memory(problem: Problem) -> None:
    ways_out = "Use fewer cells, or solve the picture in overlapping parts."
    memory.require(_bytes(problem), f"The variational fit of {problem.grid.size} cells", ways_out)
