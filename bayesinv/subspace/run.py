"""The samples drawn so far, and drawing more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bayesinv._core.parallel import map_tasks
from bayesinv._core.parallel.cores import Executor
from bayesinv._core.seeds import stream
from bayesinv.errors import InputError

# What each stream of random numbers is for.
BATCH, POSTERIOR, CONSTRAINTS = range(3)


class Plan(Protocol):
    """An estimator that works in independent batches."""

    batch_cost: int
    trial_cost: int

    def require_memory(self, batches: int) -> None: ...

    def batch(self, rng: np.random.Generator) -> Any: ...


def _batch(plan: Plan, rng: np.random.Generator) -> Any:
    return plan.batch(rng)


@dataclass(frozen=True)
class Run:
    """Batch `k` has a seed of its own, so the samples depend neither on the workers nor on where a run was paused."""

    plan: Plan
    seed: int
    budget: int = 0
    batches: Sequence[Any] = ()

    @property
    def spent(self) -> int:
        return self.plan.trial_cost + len(self.batches) * self.plan.batch_cost

    def extended(self, samples: int, executor: Executor = None, progress: bool | None = None) -> "Run":
        count = (self.budget + samples) // self.plan.batch_cost
        if count == len(self.batches):
            raise InputError(
                f"{samples:,} samples are less than a batch. Use samples={self.plan.batch_cost:_} or more."
            )
        self.plan.require_memory(count)
        streams = [stream(self.seed, BATCH, k) for k in range(len(self.batches), count)]
        new = map_tasks(_batch, self.plan, streams, executor=executor, label="Sampling entries", progress=progress)
        return replace(self, budget=self.budget + samples, batches=(*self.batches, *new))
