"""The worker's side: unpack a job once, run its tasks, and carry their warnings home."""

import os
import pickle
import platform
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from bayesinv._core.parallel import pickling
from bayesinv._core.parallel.cores import granted, limit_threads
from bayesinv.errors import BayesinvError, BayesinvWarning

# An entry of `warnings.filters`, with its category by name, so that sending it imports nothing.
Filter: TypeAlias = tuple[str, Any, str, Any, int]

# Pickled jobs that were delivered ahead of their tasks, by key.
delivered: dict[str, bytes] = {}

# Each thread unpacks a copy of its own, since a user's forward model need not be thread-safe.
_thread = threading.local()

_lock = threading.Lock()
_running: list[int] = []
_process_settings = ExitStack()


class Reply(NamedTuple):
    """What became of a task. "unknown" asks for the job to be sent.

    `value` is the pickled result if "done", the pickled error if "failed", and the reason if "unreadable".
    """

    status: Literal["done", "failed", "unknown", "unreadable"]
    value: Any = None
    warnings: tuple[str, ...] = ()


def process_name() -> str:
    """Tells this process from the others, on any machine."""
    return f"{platform.node()}:{os.getpid()}"


def _collect_warnings(filters: list[Filter]) -> None:
    """Put the caller's filters first, and divert the library's warnings to the task that raised them."""
    for action, text, category, module, line in reversed(filters):
        home, name = category.split(":")
        if (kind := getattr(sys.modules.get(home), name, None)) is not None:
            patterns = [getattr(pattern, "pattern", pattern) or "" for pattern in (text, module)]
            warnings.filterwarnings(action, patterns[0], kind, patterns[1], line)  # type: ignore[arg-type]
    show = warnings.showwarning

    def divert(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, BayesinvWarning) and threading.get_ident() in _running:
            _thread.warnings.append(str(message))
        else:
            show(message, category, *where, **more)

    warnings.simplefilter("always", BayesinvWarning)
    warnings.showwarning = divert


@contextmanager
def _task_settings(cores: int, home: str, filters: list[Filter]) -> Iterator[None]:
    """Warning filters belong to the process: the first task in sets them, the last restores them."""
    with _lock:
        if not _running and home != process_name():
            _process_settings.enter_context(warnings.catch_warnings())
            _collect_warnings(filters)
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


def error_filters() -> list[Filter]:
    """This process's warning filters, if any makes an error. A model that warns then fails, and must on workers too."""
    if all(action != "error" for action, *_ in warnings.filters):
        return []
    return [
        (action, text, f"{kind.__module__}:{kind.__qualname__}", module, line)
        for action, text, kinds, module, line in warnings.filters
        for kind in (kinds if isinstance(kinds, tuple) else (kinds,))
    ]


def _packed_error(error: Exception) -> bytes:
    """An error with its traceback as a note. One that cannot be unpickled would break the pool, so it goes as text."""
    where = "On a worker:\n" + "".join(traceback.format_exception(error))
    error.add_note(where)
    try:
        pickle.loads(packed := pickling.dumps(error))
    except Exception:  # Unpickling calls the user's `__init__`, which may raise anything.
        return pickling.dumps(BayesinvError(f"A task failed with {type(error).__name__}: {error}\n{where}"))
    return packed


def run(key: str, source: Path | bytes | None, task: bytes, cores: int, home: str) -> Reply:
    """Run one pickled task of the job `key`, whose packed `(function, shared, filters)` is in `source` or came before.

    `cores` is this worker's part of its machine, and `home` the name of the process that asked.
    """
    _thread.warnings = []
    try:
        if getattr(_thread, "key", None) != key:
            source = source or delivered.get(key)
            if source is None:
                return Reply("unknown")
            _thread.key = _thread.job = None
            _thread.job = pickling.unpack(source.read_bytes() if isinstance(source, Path) else source)
            _thread.key = key
        argument = pickle.loads(task)
    except pickling.CannotSend as reason:
        return Reply("unreadable", str(reason))
    except Exception as error:  # Unpickling runs the user's imports and `__setstate__`, which may raise anything.
        return Reply("unreadable", f"{type(error).__name__}: {error}")
    function, shared, filters = _thread.job
    try:
        with _task_settings(cores, home, filters):
            value = function(shared, argument)
    except Exception as error:
        return Reply("failed", _packed_error(error))
    try:
        return Reply("done", pickling.dumps(value), tuple(_thread.warnings))
    except pickling.CannotSend as reason:
        return Reply("unreadable", str(reason))
