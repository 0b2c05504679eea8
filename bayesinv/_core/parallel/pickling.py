"""Pickles that carry a user's code as it is now in this process, and not as a worker would import it."""

import io
import os
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import cloudpickle

from bayesinv._core.arrays import Array
from bayesinv._core.parallel import probes

_lock = threading.RLock()  # cloudpickle's list of modules to copy belongs to the process
_sent: WeakKeyDictionary[type, int] = WeakKeyDictionary()  # classes, each with the process that defined it
_received: WeakSet[type] = WeakSet()


class CannotSend(Exception):
    """The work cannot be copied to the workers."""


@cache
def _installed() -> tuple[str, ...]:
    """The folders of the standard library and of installed packages."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(os.path.normcase(folder), "") for folder in folders)


def users_modules() -> Iterator[tuple[ModuleType, str]]:
    """Each imported module that is not installed, and so may be edited, with its file."""
    for name, module in sys.modules.copy().items():
        # Asked directly, a lazy module would import itself.
        file = object.__getattribute__(module, "__dict__").get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(file, str) and name != "__main__" and not os.path.normcase(file).startswith(_installed()):
            yield module, file


@contextmanager
def _modules_by_value() -> Iterator[None]:
    """Treat a user's one-file modules as scripts are treated: copy their functions, with the globals that those read.

    Packages go by name. Their files import one another, and a copy would meet a second version of its own classes.
    """
    with _lock, ExitStack() as cleanup:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module, file in users_modules():
            name = module.__name__
            is_lone = file.endswith(".py") and "." not in name and "__path__" not in vars(module)
            if is_lone and name not in registered and name in sys.modules:
                cloudpickle.register_pickle_by_value(module)
                cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
                registered.add(name)
        yield


def _fill_class(fill: Callable[[type, Any], Any], kind: type, state: Any) -> None:
    """Give a copied class its methods. The original keeps its own: copies would no longer see its module's globals."""
    if _sent.get(kind) != os.getpid():
        _received.add(kind)
        fill(kind, state)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Lists in `parts` what it meets that can be probed."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.parts: list[probes.Probed] = []

    def reducer_override(self, value: Any) -> Any:
        if issubclass(type(value), probes.Probed):
            self.parts.append(value)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) == 6:
            if value not in _received:
                _sent[value] = os.getpid()
            return (*reduced[:5], partial(_fill_class, reduced[5]))
        return reduced


def _dump(value: Any) -> tuple[io.BytesIO, _Pickler]:
    pickler = _Pickler(file := io.BytesIO())
    try:
        pickler.dump(value)
    except Exception as error:  # A user's `__reduce__` may raise anything.
        raise CannotSend(f"{type(error).__name__}: {error}") from error
    return file, pickler


def dumps(value: Any) -> bytes:
    """A task or its result, pickled."""
    return _dump(value)[0].getvalue()


def pack(job: Any, references: dict[int, tuple[probes.Probed, list[Array]]]) -> bytes:
    """A job, and what each model in it computes here. `references` keeps those outputs for the next job."""
    dumped = None
    with _modules_by_value(), suppress(CannotSend):
        dumped = _dump(job)
    file, pickler = dumped or _dump(job)  # a module that holds a lock, say, can still be imported
    for part in pickler.parts:
        if id(part) not in references and (outputs := probes.reference(part)):
            references[id(part)] = part, outputs
    pickler.dump([references[id(part)] for part in pickler.parts if id(part) in references])
    return file.getvalue()


def unpack(packed: bytes) -> Any:
    """The job, if each model in it computes here what it did for the sender."""
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    job = unpickler.load()
    for part, expected in unpickler.load():
        if not probes.matches(part, expected):
            raise CannotSend(
                f"{part!r} gives other values there: it reads a file, an environment variable or a module's state "
                "that the workers do not share"
            )
    return job
