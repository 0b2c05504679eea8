"""The library's errors and warnings. A message gives the fact, the cause and the way out."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

__all__ = [
    "BayesinvError",
    "BayesinvWarning",
    "ImproperPosteriorError",
    "InputError",
    "MissingExtraError",
    "TooLargeError",
]


class BayesinvError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(BayesinvError, ValueError):
    """An argument or a file cannot be used as given."""


class ImproperPosteriorError(InputError):
    """Neither the data nor the prior constrains some direction."""


class TooLargeError(BayesinvError, MemoryError):
    """A request would not fit in memory. It is refused before anything is allocated."""


class MissingExtraError(BayesinvError, ImportError):
    """An optional package is needed and is not installed."""


class BayesinvWarning(UserWarning):
    """A result was returned, and there is a reason to doubt it."""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the library's warnings in a list, for a caller that reports them itself. Other threads are untouched."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `BayesinvWarning` that points at the user's line, however deep the library's own calls go."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    package = str(Path(__file__).parent / "_")[:-1]
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BayesinvWarning, stacklevel=level)
