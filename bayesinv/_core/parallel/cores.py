"""What `executor=` may be, and holding this process to the cores that it asks for."""

import concurrent.futures
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, lru_cache
from numbers import Integral
from typing import Any, Protocol, TypeAlias

from bayesinv.errors import InputError


class DaskClient(Protocol):
    """A `dask.distributed.Client`, recognized without importing Dask."""

    def register_plugin(self, plugin: Any, name: str | None = None) -> Any: ...


Executor: TypeAlias = int | concurrent.futures.Executor | DaskClient | None

# The cores granted by an enclosing `limit_cores`, so that work nested in a task does not spread out again.
granted: ContextVar[int | None] = ContextVar("granted", default=None)


@dataclass(frozen=True)
class Call:
    """One call by the user, during which the user changes nothing. `references` has the outputs of its probes."""

    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    references: dict[int, Any] = field(default_factory=dict)


# Set by the outermost `limit_cores`.
current_call: ContextVar[Call | None] = ContextVar("current_call", default=None)


def is_dask(executor: Executor) -> bool:
    """Whether `executor` is a Dask client."""
    return hasattr(executor, "register_plugin")


def as_count_of_cores(executor: Executor) -> int | None:
    """The count, if `executor` is one; None for the other kinds of executor; an error for anything else."""
    if isinstance(executor, Integral) and not isinstance(executor, bool) and int(executor) >= 1:
        return int(executor)
    if executor is None or isinstance(executor, concurrent.futures.Executor) or is_dask(executor):
        return None
    raise InputError(
        f"executor is {executor!r}. Pass a count of cores (1 or more), a concurrent.futures executor or a Dask "
        "Client, or leave it out."
    )


@cache
def machine_cores() -> int:
    """The cores of this machine that affinity and container quotas leave to this process."""
    import loky

    return int(loky.cpu_count())


def count_cores(executor: Executor = None) -> int:
    """How many cores of this machine the work may use."""
    return as_count_of_cores(executor) or granted.get() or machine_cores()


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> Any:
    """The native thread pools. Finding them takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Hold BLAS and OpenMP to `count` threads. A lower limit that is already in force stays."""
    pools = _thread_pools(len(sys.modules))
    above = [pool.filepath for pool in pools.lib_controllers if (pool.num_threads or 0) > count]
    with pools.select(filepath=above).limit(limits=count):
        yield


@contextmanager
def limit_cores(executor: Executor) -> Iterator[None]:
    """Where `executor` is a count, hold BLAS, OpenMP and nested tasks to that many cores."""
    count = as_count_of_cores(executor)
    with ExitStack() as cleanup:
        cleanup.callback(current_call.reset, current_call.set(current_call.get() or Call()))
        if count is not None:
            cleanup.callback(granted.reset, granted.set(count))
            cleanup.enter_context(limit_threads(count))
        yield
