"""The worker's side: unpack a job once, run its tasks, and carry their warnings home."""

import os
import pickle
import platform
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bayesinv._core.parallel.cores import granted, limit_threads
from bayesinv.errors import BayesinvWarning

# Pickled jobs that were delivered ahead of their tasks, by key.
delivered: dict[str, bytes] = {}

# Each thread unpacks a copy of its own, since a user's forward model need not be thread-safe.
_thread = threading.local()

_lock = threading.Lock()
_running: list[int] = []
_process_settings = ExitStack()


class Reply(NamedTuple):
    """What became of a task. "unknown" asks for the job to be sent; with "unreadable", `value` says why."""

    status: Literal["done", "unknown", "unreadable"]
    value: Any = None
    warnings: tuple[str, ...] = ()


def process_name() -> str:
    """Tells this process from the others, on any machine."""
    return f"{platform.node()}:{os.getpid()}"


def _collect_warnings() -> None:
    """Divert the library's warnings to the task that raised them."""
    show = warnings.showwarning

    def divert(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, BayesinvWarning) and threading.get_ident() in _running:
            _thread.warnings.append(str(message))
        else:
            show(message, category, *where, **more)

    warnings.simplefilter("always", BayesinvWarning)
    warnings.showwarning = divert


@contextmanager
def _task_settings(cores: int, home: str) -> Iterator[None]:
    """Warning filters belong to the process: the first task in sets them, the last restores them."""
    with _lock:
        if not _running and home != process_name():
            _process_settings.enter_context(warnings.catch_warnings())
            _collect_warnings()
        _running.append(threading.get_ident())
    token = granted.set(1)
    try:
        with limit_threads(cores):
            yield
    finally:
        granted.reset(token)
        with _lock:
            _running.remove(threading.get_ident())
            if not _running:
                _process_settings.close()


def run(key: str, source: Path | bytes | None, task: bytes, cores: int, home: str) -> Reply:
    """Run one pickled task of the job `key`, whose pickled `(function, shared)` is in `source` or was sent before.

    `cores` is this worker's share of its machine, and `home` the name of the process that asked.
    """
    try:
        if getattr(_thread, "key", None) != key:
            source = source or delivered.get(key)
            if source is None:
                return Reply("unknown")
            _thread.key = _thread.job = None
            _thread.job = pickle.loads(source.read_bytes() if isinstance(source, Path) else source)
            _thread.key = key
        argument = pickle.loads(task)
    except Exception as error:  # Unpickling runs the user's imports and `__setstate__`, which may raise anything.
        return Reply("unreadable", f"{type(error).__name__}: {error}")
    function, shared = _thread.job
    _thread.warnings = []
    with _task_settings(cores, home):
        value = function(shared, argument)
    return Reply("done", value, tuple(_thread.warnings))
