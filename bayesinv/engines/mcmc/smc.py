"""Sequential Monte Carlo, for posteriors with several modes.

Each chain is a run of its own, so R-hat shows whether runs agree on the modes' weights. Each turn of a run has its own
random stream, so the draws depend neither on who makes it nor on where the run was broken off.
"""

import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayesinv._core import progress
from bayesinv._core.arrays import Array, as_count
from bayesinv._core.parallel import iter_tasks, limit_cores
from bayesinv._core.scales import LOG_2PI
from bayesinv._core.seeds import stream
from bayesinv._core.solves import count_solves, note_solves
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.cost import general_cost
from bayesinv.engines.counting import reports_solves
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.mcmc.checkpoint import Checkpoint, as_begun
from bayesinv.engines.mcmc.mh import report_failures
from bayesinv.engines.mcmc.particles import Particles, Ridge, Tempering
from bayesinv.engines.target import Target, obstacle
from bayesinv.errors import InputError, warn
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem

_MISSED = 10.0  # in the log evidence: more than the Laplace approximation or a sound run is off by
_ROUND = 2.0  # seconds for which a run goes on before it reports to the checkpoint


@dataclass(frozen=True, kw_only=True)
class SMC(Engine):
    """Sequential Monte Carlo with tempering, for posteriors with several modes.

    Each run has `particles`: by default `draws × thin`, and at least 1000. The result records the log evidence.

    On Ctrl-C, the runs that are finished. The particles of the others are not yet draws of the posterior.

    Parameters
    ----------
    particles : how many each run has.
    checkpoint : a file to which the runs are saved as they go, and from which they continue.

    Examples
    --------
    >>> model = bi.operators.Nonlinear(np.square, 1)
    >>> problem = bi.Problem(model, [1.0], noise=bi.noise.Gaussian(std=0.3), prior=bi.priors.Gaussian(std=1))
    >>> idata = bi.sample(problem, 500, chains=1, method=bi.engines.SMC(), rng=0)
    >>> log_evidence = idata.posterior.attrs["log_evidence"]
    """

    name = "smc"
    particles: int | None = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        if reason := obstacle(problem):
            return reason
        target = Target(problem)
        if not (target.coordinates.can_draw or target.coordinates.has_quadratic):
            return "it starts from draws of the prior, which has no draw(values, count, rng) method"
        if not target.coordinates.can_draw or target.extras:
            return "it starts from draws of the prior, which is flat in some direction or extra term"
        return None

    def cost(self, problem: Problem, request: Request) -> Cost:
        count = request.chains * (self.particles or max(request.draws * request.thin, 1000))
        evaluations = count * 40 * (4 + np.sqrt(problem.grid.size))
        lengths = any(name.startswith("prior_length") for name in problem.unknowns)
        return general_cost(
            problem, evaluations / (100 if problem.is_linear else 1), evaluations * lengths, overhead=5e-6
        )

    @reports_solves
    def sample(self, problem: Problem, request: Request) -> Draws:
        count = (
            max(request.draws * request.thin, 1000)
            if self.particles is None
            else as_count(self.particles, "particles", least=50)
        )
        if count < request.draws:
            raise InputError(
                f"particles is {count}, and each of the {request.draws} draws is one. Ask for as many or more."
            )
        problem = as_begun(problem, self.checkpoint)
        with limit_cores(1):
            target = Target(problem)
            has_ridge = target.hyperpriors and target.coordinates.has_quadratic
            fit = attempt(lambda: fit_laplace(problem, dense=True)) if has_ridge else None
            tempering = Tempering(target, None if fit is None else Ridge(fit))
        runs: dict[int, Particles] = {}
        file = None
        if self.checkpoint is not None:
            settings = {"method": "smc", "rng": request.seed, "chains": request.chains, "particles": count}
            file = Checkpoint(self.checkpoint, problem, settings)
            file.read(lambda arrays: runs.update(_from_arrays(arrays)))
        try:
            _run_rounds((tempering, count, request.seed), runs, request, file)
        except KeyboardInterrupt as interrupt:
            if not any(particles.is_finished for particles in runs.values()):
                interrupt.add_note(
                    "No run had reached the posterior yet. With checkpoint=, a later call goes on from here."
                )
                raise
        finally:
            if file is not None and runs:
                file.write(_to_arrays(runs))
        finished = {chain: runs[chain] for chain in sorted(runs) if runs[chain].is_finished}
        return _draws(target, finished, request, _log_mass_at_mode(fit))


def _advance(job: tuple[Tempering, int, int], task: tuple[int, Particles | None, float]) -> Particles:
    """Take a run to its end, or on for about so many seconds."""
    (tempering, count, seed), (chain, particles, seconds) = job, task
    deadline = time.monotonic() + seconds
    with limit_cores(1), np.errstate(all="ignore"), count_solves(alone=True) as solves:
        particles = tempering.begin(count, stream(seed, chain, 0)) if particles is None else particles.copy()
        while True:
            tempering.turn(particles, stream(seed, chain, particles.turns + 1))
            if particles.is_finished or time.monotonic() >= deadline:
                particles.solves += solves["forward"]
                return particles


def _run_rounds(
    job: tuple[Tempering, int, int], runs: dict[int, Particles], request: Request, file: Checkpoint | None
) -> None:
    began, seconds = time.monotonic(), None
    with progress.bar(request.chains, "Tempering", request.progress) as advance:
        advance(sum(particles.is_finished for particles in runs.values()))
        while chains := [i for i in range(request.chains) if i not in runs or not runs[i].is_finished]:
            tasks = [(chain, runs.get(chain), math.inf if file is None else _ROUND) for chain in chains]
            with closing(iter_tasks(_advance, job, tasks, executor=request.executor, seconds=seconds)) as results:
                for chain, particles in zip(chains, results, strict=True):
                    runs[chain] = particles
                    advance(particles.is_finished)
                    if file is not None and file.is_due:
                        file.write(_to_arrays(runs))
            seconds = (time.monotonic() - began) / request.chains  # a run may go on for as long again


def _to_arrays(runs: Mapping[int, Particles]) -> dict[str, Any]:
    return {f"{chain}/{name}": value for chain, particles in runs.items() for name, value in vars(particles).items()}


def _from_arrays(arrays: Mapping[str, Array]) -> dict[int, Particles]:
    parts: dict[int, dict[str, Any]] = {}
    for chain, name in (key.split("/") for key in arrays if "/" in key):
        value = arrays[f"{chain}/{name}"]
        parts.setdefault(int(chain), {})[name] = value if value.ndim else value.item()
    return {chain: Particles(**own) for chain, own in parts.items()}


def _log_mass_at_mode(fit: LaplaceFit | None) -> float:
    """The Laplace evidence. A structured prior's density lacks its constant."""
    if fit is None or fit.density.target.problem.prior.is_structured:
        return -np.inf
    with limit_cores(1):
        root = attempt(lambda: fit.scale_root)
    scales = -np.inf if root is None else np.linalg.slogdet(root)[1] + len(root) * LOG_2PI / 2
    return float(fit.found.point.log_density + fit.gaussian.log_volume + scales)


def _draws(target: Target, runs: Mapping[int, Particles], request: Request, log_mass: float) -> Draws:
    x = request.allocate(target.cells)[: len(runs)]
    values = {name: np.empty(x.shape[:2]) for name in target.hyperpriors}
    for row, (chain, particles) in enumerate(runs.items()):
        # Resampling keeps relatives side by side, so in this order the ESS sees what they still have in common.
        chosen = np.sort(stream(request.seed, chain).permutation(len(particles.places))[: request.draws])
        x[row], drawn = target.x(particles.v[chosen]), target.values(particles.places[chosen, target.size :])
        for name, column in values.items():
            column[row] = drawn[name][:, 0]
    counts = {
        name: sum(getattr(particles, name) for particles in runs.values()) for name in ("evaluations", "failures")
    }
    report_failures(**counts)
    note_solves("forward", sum(particles.solves for particles in runs.values()))
    evidences = np.array([particles.log_evidence for particles in runs.values()])
    details = {"log_evidence": float(logsumexp(evidences) - math.log(len(runs))), **counts}
    if (missed := log_mass - details["log_evidence"]) > _MISSED:
        warn(
            f"The particles did not reach the posterior: about its mode lies e^{missed:.0f} times the mass that they "
            'found, so these draws are wrong. Precise data with a curved model do this. Use method="auto".'
        )
    if len(runs) > 1:
        details["log_evidence_error"] = float(evidences.std(ddof=1) / math.sqrt(len(runs)))
    return Draws(x=x, values=values, stats={"diverging": np.zeros(x.shape[:2], dtype=bool)}, details=details)
