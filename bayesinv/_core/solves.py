"""A count of the calls of users' nonlinear models, which are what a simulator's user pays for."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

KINDS = ("forward", "adjoint", "jacobian")

_COUNTERS: ContextVar[tuple[Counter[str], ...]] = ContextVar("solves", default=())


@contextmanager
def count_solves(*, alone: bool = False) -> Iterator[Counter[str]]:
    """Count this thread's calls by kind. With `alone`, enclosing counts miss them, and a task returns its own."""
    counter: Counter[str] = Counter()
    token = _COUNTERS.set((counter,) if alone else (*_COUNTERS.get(), counter))
    try:
        yield counter
    finally:
        _COUNTERS.reset(token)


def note_solves(kind: str, count: int = 1) -> None:
    """`kind` is one of `KINDS`."""
    for counter in _COUNTERS.get() if count else ():
        counter[kind] += count


def as_details(solves: Counter[str]) -> dict[str, int]:
    """As the attributes of a result: `forward_solves` and so on."""
    return {f"{kind}_solves": int(count) for kind, count in solves.items() if count}
