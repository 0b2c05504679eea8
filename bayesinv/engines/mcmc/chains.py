"""The one driver of our Markov kernels: warm-up, thinning, workers, progress, Ctrl-C and checkpoints.

A chain is cut into blocks of a fixed length, and each block has its own random stream. The draws therefore depend on
neither who runs a block, nor when, nor on how many draws were asked for.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bayesinv._core import progress
from bayesinv._core.arrays import Array, as_count
from bayesinv._core.parallel import iter_tasks, limit_cores
from bayesinv._core.parallel.worker import process_name
from bayesinv._core.seeds import stream
from bayesinv._core.solves import KINDS, as_details, count_solves, note_solves
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Draws, Request
from bayesinv.engines.mcmc.checkpoint import Checkpoint
from bayesinv.problem import Problem

State: TypeAlias = dict[str, Any]
"""All that changes along a chain, its adaptation included: numbers and numeric arrays, by name."""

_CHAINS = 2000  # the purpose of the random streams
_ROUND_BYTES = 2**26  # of draws that one task may hold


class Kernel(ABC):
    """A Markov kernel. It never changes itself: its methods update `state` in place, with numbers from `rng` alone.

    `block` is about how many steps one call makes. It must not depend on the clock, or on the number of draws.
    """

    block: int = 10

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """A chain's first state."""

    @abstractmethod
    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        """Make the warm-up steps with these numbers. Only here may the kernel adapt."""

    @abstractmethod
    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Mapping[str, Any]:
        """Make `count × thin` steps, and return every `thin`-th along the first axis of each array.

        The keys are `"x"` (flat) and the problem's unknowns. Any other key, but an extra term's, is a statistic.
        """


class _Place(NamedTuple):
    """Where a chain stands: the blocks that it has finished, those of the warm-up first, and its state."""

    blocks: int
    state: State


@dataclass(frozen=True)
class _Job:
    kernel: Kernel
    seed: int
    tune: int
    thin: int

    @property
    def warm_blocks(self) -> int:
        return -(-self.tune // self.kernel.block)

    @property
    def per_block(self) -> int:
        return max(self.kernel.block // self.thin, 1)

    def drawn(self, blocks: int) -> int:
        return max(blocks - self.warm_blocks, 0) * self.per_block


def _advance(job: _Job, task: tuple[int, _Place, int]) -> tuple[_Place, dict[str, Array], float, tuple[str, int]]:
    """Take a chain up to block `stop`: its new place, its draws, the seconds taken, and which job object ran."""
    chain, (first, before), stop = task
    kernel, parts, began = job.kernel, [], time.perf_counter()
    with limit_cores(1), count_solves(alone=True) as solves:  # sums in BLAS change with the number of threads
        state = _copy(before) if first else _copy(kernel.start(stream(job.seed, _CHAINS, chain)))
        for block in range(first, stop):
            rng = stream(job.seed, _CHAINS, chain, block)
            if block < job.warm_blocks:
                kernel.warm(state, rng, range(job.tune)[block * kernel.block : (block + 1) * kernel.block])
            else:
                parts.append({k: np.array(v) for k, v in kernel.draw(state, rng, job.per_block, job.thin).items()})
    state |= {name: state.get(name, 0) + count for name, count in as_details(solves).items()}
    draws = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}
    return _Place(stop, state), draws, time.perf_counter() - began, (process_name(), id(job))


def _copy(state: State) -> State:
    return {
        name: np.array(value, order="K") if np.ndim(value) else np.asarray(value).item()
        for name, value in state.items()
    }


@dataclass
class _Record:
    """The chains' places and draws. The draws of a last block may pass those asked for: they are kept in `spare`."""

    job: _Job
    request: Request
    places: list[_Place]
    draws: dict[str, Array]
    spare: dict[tuple[int, str], Array] = field(default_factory=dict)

    def add(self, chain: int, place: _Place, draws: Mapping[str, Array]) -> None:
        first, wanted = self.job.drawn(self.places[chain].blocks), self.request.draws
        for name, values in draws.items():
            if name not in self.draws:
                self.draws[name] = np.zeros((len(self.places), wanted, *values.shape[1:]), values.dtype)
            self.draws[name][chain, first : first + len(values)] = values[: wanted - first]
            self.spare[chain, name] = values[wanted - first :].astype(self.draws[name].dtype)
        self.places[chain] = place  # last, so that Ctrl-C cannot count draws that are not there

    def arrays(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        saved: dict[str, Any] = {"blocks": [place.blocks for place in self.places]}
        for chain, place in enumerate(self.places):
            saved |= {f"state/{chain}/{name}": value for name, value in place.state.items()}
            if count := self.job.drawn(place.blocks):
                for name, values in self.draws.items():
                    saved[f"draws/{chain}/{name}"] = values[chain, :count]
                    saved[f"spare/{chain}/{name}"] = self.spare[chain, name][: max(count - self.request.draws, 0)]
        return saved

    def restore(self, saved: Mapping[str, Array]) -> None:
        def named(kind: str, chain: int) -> list[str]:
            return [key.split("/", 2)[2] for key in saved if key.startswith(f"{kind}/{chain}/")]

        for chain, blocks in enumerate(saved["blocks"]):
            state = {name: saved[f"state/{chain}/{name}"] for name in named("state", chain)}
            draws = {
                name: np.concatenate([saved[f"{kind}/{chain}/{name}"] for kind in ("draws", "spare")])
                for name in named("draws", chain)
            }
            self.add(chain, _Place(int(blocks), state), draws)


def run_chains(
    problem: Problem,
    request: Request,
    kernel: Kernel,
    *,
    tune: int,
    checkpoint: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Draws:
    """Run `tune` warm-up steps and then the draws, in each chain. On Ctrl-C, the draws that all chains have.

    With `checkpoint`, the run is saved to that file as it goes, and continues from it if it exists. `settings` are
    the kernel's options, which a checkpoint must share to be continued.
    """
    job = _Job(kernel, request.seed, as_count(tune, "tune", least=0), request.thin)
    record = _Record(job, request, [_Place(0, {})] * request.chains, {"x": request.allocate(problem.grid.size)})
    file = None
    if checkpoint is not None:
        run = {"method": type(kernel).__name__, "rng": request.seed, "chains": request.chains, "thin": request.thin}
        run |= {"tune": job.tune, "dtype": np.dtype(request.dtype).name, "block": kernel.block}
        file = Checkpoint(checkpoint, problem, run | dict(settings or {}))
        file.read(record.restore)
    try:
        _run_rounds(record, file, problem.grid.size)
    except KeyboardInterrupt:
        if not job.drawn(min(place.blocks for place in record.places)):
            raise
    finally:
        if file is not None and any(place.blocks for place in record.places):
            file.write(record.arrays())
    kept = min(job.drawn(min(place.blocks for place in record.places)), request.draws)
    found = {name: values[:, :kept] for name, values in record.draws.items()}
    x, values = (
        found.pop("x"),
        {name: found.pop(name) for name in [*problem.unknowns, *problem.extras] if name in found},
    )
    for kind in KINDS:
        note_solves(kind, sum(place.state.get(f"{kind}_solves", 0) for place in record.places))
    return Draws(x=x, values=values, stats=found, details={"tune": job.tune})


def _run_rounds(record: _Record, file: Checkpoint | None, size: int) -> None:
    """Advance all chains a little at a time, so that an interruption loses little. Only here does the clock count."""
    job, request = record.job, record.request
    sampling = -(-request.draws // job.per_block)
    last, executor = job.warm_blocks + sampling, request.executor
    most = max(min(-(-sampling // 8), _ROUND_BYTES // (8 * size * job.per_block)), 1)
    began, stride, seconds = time.perf_counter(), 1, None
    with progress.bar(last * request.chains, "Sampling", request.progress) as advance:
        advance(sum(min(place.blocks, last) for place in record.places))
        while (first := min(place.blocks for place in record.places)) < last:
            stop = min(first + stride, last, max(first, job.warm_blocks) + most)
            tasks = [(chain, place, stop) for chain, place in enumerate(record.places) if place.blocks < stop]
            # Workers repay their start over the whole run, so it is the whole remainder that is estimated.
            left = None if seconds is None else seconds * (last - first)
            times, serial = [], True
            with closing(iter_tasks(_advance, job, tasks, executor=executor, progress=False, seconds=left)) as results:
                for (chain, before, _), (place, draws, taken, ran) in zip(tasks, results, strict=True):
                    record.add(chain, place, draws)
                    advance(stop - before.blocks)
                    times.append(taken / (stop - before.blocks))
                    serial &= ran == (process_name(), id(job))
                    if file is not None and file.is_due:
                        file.write(record.arrays())
            if serial and executor is not None and len(tasks) == request.chains:
                executor = 1  # the job cannot be copied, which has been said once
            # The first block pays for compilation, and is no guide unless it is the only kind there is.
            seconds = min(times) if first or len(times) > 1 else None
            patience = np.clip((time.perf_counter() - began) / (8 * request.chains), 0.5, 15.0)
            stride = int(np.clip(patience / max(min(times), 1e-9), 1, 8 * stride))
