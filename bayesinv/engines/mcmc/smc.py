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
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Draws, Engine, Request
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.mcmc.checkpoint import Checkpoint
from bayesinv.engines.mcmc.mh import report_failures
from bayesinv.engines.mcmc.particles import Particles, Tempering
from bayesinv.engines.target import Target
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
    """

    name = "smc"
    particles: int | None = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        if Target(problem).flat.any():
            return "it starts from draws of the prior, which is flat in some direction or extra term"
        return None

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
        with limit_cores(1):
            target = Target(problem)
        swarms: dict[int, Particles] = {}
        file = None
        if self.checkpoint is not None:
            settings = {"method": "smc", "rng": request.seed, "chains": request.chains, "particles": count}
            file = Checkpoint(self.checkpoint, problem, settings)
            file.read(lambda arrays: swarms.update(_from_arrays(arrays)))
        try:
            _run_rounds((target, count, request.seed), swarms, request, file)
        except KeyboardInterrupt as interrupt:
            if not any(swarm.is_finished for swarm in swarms.values()):
                interrupt.add_note(
                    "No run had reached the posterior yet. With checkpoint=, a later call goes on from here."
                )
                raise
        finally:
            if file is not None and swarms:
                file.write(_to_arrays(swarms))
        return _draws(target, {chain: swarms[chain] for chain in sorted(swarms) if swarms[chain].is_finished}, request)


def _advance(job: tuple[Target, int, int], task: tuple[int, Particles | None, float]) -> Particles:
    """Take a run to its end, or on for about so many seconds."""
    (target, count, seed), (chain, swarm, seconds) = job, task
    tempering, deadline = Tempering(target), time.monotonic() + seconds
    with limit_cores(1), np.errstate(all="ignore"):
        swarm = tempering.begin(count, stream(seed, chain, 0)) if swarm is None else swarm.copy()
        while True:
            tempering.turn(swarm, stream(seed, chain, swarm.turns + 1))
            if swarm.is_finished or time.monotonic() >= deadline:
                return swarm


def _run_rounds(
    job: tuple[Target, int, int], swarms: dict[int, Particles], request: Request, file: Checkpoint | None
) -> None:
    began, seconds = time.monotonic(), None
    with progress.bar(request.chains, "Tempering", request.progress) as advance:
        advance(sum(swarm.is_finished for swarm in swarms.values()))
        while chains := [i for i in range(request.chains) if i not in swarms or not swarms[i].is_finished]:
            tasks = [(chain, swarms.get(chain), math.inf if file is None else _ROUND) for chain in chains]
            with closing(iter_tasks(_advance, job, tasks, executor=request.executor, seconds=seconds)) as results:
                for chain, swarm in zip(chains, results, strict=True):
                    swarms[chain] = swarm
                    advance(swarm.is_finished)
                    if file is not None and file.is_due:
                        file.write(_to_arrays(swarms))
            seconds = (time.monotonic() - began) / request.chains  # a run may go on for as long again


def _to_arrays(swarms: Mapping[int, Particles]) -> dict[str, Any]:
    return {f"{chain}/{name}": value for chain, swarm in swarms.items() for name, value in vars(swarm).items()}


def _from_arrays(arrays: Mapping[str, Array]) -> dict[int, Particles]:
    parts: dict[int, dict[str, Any]] = {}
    for chain, name in (key.split("/") for key in arrays if "/" in key):
        value = arrays[f"{chain}/{name}"]
        parts.setdefault(int(chain), {})[name] = value if value.ndim else value.item()
    return {chain: Particles(**own) for chain, own in parts.items()}


def _log_mass_at_mode(target: Target) -> float:
    """The Laplace evidence, if scales are unknown: they and `x` lie on a ridge that particles may not follow."""
    if not target.hyperpriors or target.problem.prior.is_structured:  # such a prior's density lacks its constant
        return -np.inf

    def log_mass() -> float:
        fit = fit_laplace(target.problem)
        scales = np.linalg.slogdet(fit.scale_root)[1] + len(fit.given.t) * LOG_2PI / 2
        return float(fit.found.point.log_density + fit.gaussian.log_volume + scales)

    with limit_cores(1):
        return -np.inf if (found := attempt(log_mass)) is None else found


def _draws(target: Target, swarms: Mapping[int, Particles], request: Request) -> Draws:
    x = request.allocate(target.cells)[: len(swarms)]
    values = {name: np.empty(x.shape[:2]) for name in target.hyperpriors}
    for row, (chain, swarm) in enumerate(swarms.items()):
        # Resampling keeps relatives side by side, so in this order the ESS sees what they still have in common.
        chosen = np.sort(stream(request.seed, chain).permutation(len(swarm.places))[: request.draws])
        x[row], drawn = target.x(swarm.v[chosen]), target.values(swarm.places[chosen, target.size :])
        for name, column in values.items():
            column[row] = drawn[name][:, 0]
    counts = {name: sum(getattr(swarm, name) for swarm in swarms.values()) for name in ("evaluations", "failures")}
    report_failures(**counts)
    evidences = np.array([swarm.log_evidence for swarm in swarms.values()])
    details = {"log_evidence": float(logsumexp(evidences) - math.log(len(swarms))), **counts}
    if (missed := _log_mass_at_mode(target) - details["log_evidence"]) > _MISSED:
        warn(
            f"The particles did not reach the posterior: about its mode lies e^{missed:.0f} times the mass that they "
            'found, so these draws are wrong. Precise data with unknown scales do this. Use method="auto".'
        )
    if len(swarms) > 1:
        details["log_evidence_error"] = float(evidences.std(ddof=1) / math.sqrt(len(swarms)))
    return Draws(x=x, values=values, stats={"diverging": np.zeros(x.shape[:2], dtype=bool)}, details=details)
