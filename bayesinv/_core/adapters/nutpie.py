"""One chain of nutpie's NUTS, which runs only while its owner waits for it."""

import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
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

    With `relay`, both run in the thread that calls `advance`. Python sees each callback from nutpie as a new thread,
    so a model that keeps state by thread, as SuperLU does for its memory, would otherwise lose it at every call.
    """

    def __init__(
        self,
        density: Callable[[Array], tuple[float, Array]],
        record: Callable[[int, Array], None],
        start: Array,
        *,
        low_rank: bool,
        relay: bool,
        **settings: Any,
    ) -> None:
        self.done, self.total = 0, settings["tune"] + settings["draws"]
        self.stats: dict[str, Array] = {name: np.zeros(0) for name in _STATS}
        self._density, self._record, self._until = density, record, 0
        self._go = threading.Semaphore(0)
        self._requests: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()  # None ends a turn
        self._replies: SimpleQueue[Any] = SimpleQueue()
        self._has_turn = self._closed = False
        self._error: BaseException | None = None
        self._trace: Any = None
        self._relays = relay
        # nutpie 0.13.2 picks its own first point. Its coordinates are then shifted, so that this point is `start`.
        takes_start = "make_initial_point_fn" in inspect.signature(from_pyfunc).parameters
        self._start = start
        self._shift = np.zeros(len(start)) if takes_start else None
        first = {"make_initial_point_fn": lambda _: start} if takes_start else {}
        model = from_pyfunc(
            len(start), lambda: self._evaluate, lambda *_: self._expand, [np.dtype(float)], [(1,)], ["unused"], **first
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
            self._requests.put(None)
            return None

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if not self._relays:
            return function(*arguments)
        self._requests.put(partial(function, *arguments))
        return self._replies.get()

    def _evaluate(self, z: Array) -> tuple[float, Array]:
        if self._shift is None:
            self._shift = self._start - z
        return self._call(self._run, self._density, z + self._shift) or (-np.inf, np.zeros(len(z)))

    def _expand(self, z: Array) -> dict[str, Array]:
        self._call(self._count, z + self._shift)
        return {"unused": np.zeros(1)}

    def _count(self, z: Array) -> None:
        self._run(self._record, self.done, z)
        if self._closed:
            return
        self.done += 1
        if self.done >= self._until:
            self._has_turn = False
            self._requests.put(None)

    def advance(self, count: int) -> int:
        """Run for `count` more draws, or to the end, and return how many that was."""
        before, self._until = self.done, min(self.done + count, self.total)
        if self._until > before:
            self._go.release()
            while (request := self._next_request()) is not None:
                self._replies.put(request())
            if self._error is not None:
                raise self._error
        return self.done - before

    def _next_request(self) -> Callable[[], Any] | None:
        while True:
            with suppress(Empty):
                return self._requests.get(timeout=0.2)
            if self.done == 0:  # nutpie gives up by itself only when it cannot begin, and this then says why
                with suppress(TimeoutError):
                    self._trace = self._sampler.wait(timeout=0.001)

    def close(self) -> None:
        """Stop, and fill `stats` with those of each draw so far."""
        if not self._closed:
            self._closed = True
            self._go.release()
            self._replies.put(None)  # for a request that was left unanswered
            with suppress(RuntimeError, ValueError):  # stopped before it had a first point, or failed as reported
                trace = self._trace or (self._sampler.wait() if self.done == self.total else self._sampler.abort())
                # Before nutpie 0.16, a trace is a list with a pair of Arrow struct arrays for each chain.
                is_list = isinstance(trace, list)
                for table in [stats for _, stats in trace] if is_list else trace.get_arrow_trace()[1]:
                    column = table.field if is_list else table.column
                    self.stats = {k: np.array(column(own).to_pylist()[: self.done]) for k, own in _STATS.items()}
            self._sampler = self._trace = None
