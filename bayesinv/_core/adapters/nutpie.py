"""One chain of nutpie's NUTS, which runs only while its owner waits for it."""

import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayesinv._core.arrays import Array

_CUTOFF = 1.5  # a low-rank mass matrix corrects the variances that are off by more than this factor
_STATS = {  # ArviZ's names for nutpie's
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}


class Chain:
    """nutpie works in a thread of its own and cannot be stepped. So its callbacks wait for their turn, which lets
    several chains share one core evenly, and keeps a user's model from being called by two at once.

    `density(z)` gives the log density and its gradient, and `record(index, z)` receives each draw, warm-up included.
    Whatever they raise is raised by `advance`. `done` counts the draws. Always `close` a chain.
    """

    def __init__(
        self,
        density: Callable[[Array], tuple[float, Array]],
        record: Callable[[int, Array], None],
        start: Array,
        *,
        low_rank: bool,
        **settings: Any,
    ) -> None:
        self.done, self.total = 0, settings["tune"] + settings["draws"]
        self.stats: dict[str, Array] = {name: np.zeros(0) for name in _STATS}
        self._density, self._record, self._until = density, record, 0
        self._go, self._back = threading.Semaphore(0), threading.Semaphore(0)
        self._has_turn = self._closed = False
        self._error: BaseException | None = None
        self._trace: Any = None
        model = from_pyfunc(
            len(start),
            lambda: self._evaluate,
            lambda *_: self._expand,
            [np.dtype(float)],
            [(1,)],
            ["unused"],
            make_initial_point_fn=lambda _: start,
        )
        if low_rank:
            settings["mass_matrix_eigval_cutoff"] = _CUTOFF
        if "adaptation" in inspect.signature(nutpie.sample).parameters:
            settings["adaptation"] = "low_rank" if low_rank else "diag"
        else:
            settings["low_rank_modified_mass_matrix"] = low_rank
        self._sampler = nutpie.sample(
            model, chains=1, cores=1, progress_bar=False, return_raw_trace=True, blocking=False, **settings
        )

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """In nutpie's thread. Once the chain has failed or is closed, nothing is called, and the result is None."""
        if not self._has_turn and not self._closed:
            self._go.acquire()
            self._has_turn = True
        if self._closed or self._error is not None:
            return None
        try:
            return function(*arguments)
        except BaseException as error:
            self._error = error
            self._back.release()
            return None

    def _evaluate(self, z: Array) -> tuple[float, Array]:
        return self._call(self._density, z) or (-np.inf, np.zeros(len(z)))

    def _expand(self, z: Array) -> dict[str, Array]:
        self._call(self._count, z)
        return {"unused": np.zeros(1)}

    def _count(self, z: Array) -> None:
        self._record(self.done, z)
        self.done += 1
        if self.done >= self._until:
            self._has_turn = False
            self._back.release()

    def advance(self, count: int) -> int:
        """Run for `count` more draws, or to the end, and return how many that was."""
        before, self._until = self.done, min(self.done + count, self.total)
        if self._until > before:
            self._go.release()
            while not self._back.acquire(timeout=0.2):
                if self.done == 0:  # nutpie gives up by itself only when it cannot begin, and this then says why
                    with suppress(TimeoutError):
                        self._trace = self._sampler.wait(timeout=0.001)
            if self._error is not None:
                raise self._error
        return self.done - before

    def close(self) -> None:
        """Stop, and fill `stats` with those of each draw so far."""
        if not self._closed:
            self._closed = True
            self._go.release()
            with suppress(RuntimeError, ValueError):  # stopped before it had a first point, or failed as reported
                trace = self._trace or (self._sampler.wait() if self.done == self.total else self._sampler.abort())
                for table in trace.get_arrow_trace()[1]:
                    self.stats = {k: np.array(table.column(own).to_pylist()[: self.done]) for k, own in _STATS.items()}
            self._sampler = self._trace = None
