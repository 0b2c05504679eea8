"""Telling a model that fails at `x` from machinery that fails: a server, a network, a disk, a licence.

The first rules `x` out. The second says nothing of `x`, so the call is repeated, and if the fault lasts the run ends.
"""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from http.client import HTTPException
from typing import Any, TypeVar

import numpy as np

from bayesinv.errors import BayesinvError

Result = TypeVar("Result")

RETRIES = 5
_FIRST_PAUSE = 0.25  # seconds; each pause is twice the last, up to a minute
_NUMERICAL = (ArithmeticError, ValueError, AssertionError, Warning)
_LASTING = (MemoryError, ImportError)  # waiting does not mend these


class UnavailableError(BayesinvError, ConnectionError):
    """The forward model cannot be run at all. That says nothing of `x`, so it ends a run, and is never a rejection."""


def _is_fault(error: BaseException | None) -> bool:
    """Whether an error, or one that it was raised from, is by its type the machinery's."""
    if error is None or isinstance(error, FileNotFoundError):  # a simulator that gives up may leave no output file
        return False
    return isinstance(error, (OSError, HTTPException, BrokenExecutor, *_LASTING)) or _is_fault(error.__cause__)


def _works(control: Callable[[], Any]) -> bool:
    try:
        control()
    except Exception:  # A user's model may raise anything.
        return False
    return True


def persist(run: Callable[[], Result], control: Callable[[], Any] | None = None, retries: int = RETRIES) -> Result:
    """`run()`, a call into a user's model, repeated after a fault of the machinery. The model's own errors are raised.

    Numerical errors are the model's, and those of the system or the network are faults. Any other kind is the model's
    only if `control()`, a call that is known to work, still does, and `run()` then fails again.
    """
    pauses = 0
    confirmed = False
    while True:
        try:
            return run()
        except (UnavailableError, *_LASTING):
            raise
        except Exception as error:
            if not _is_fault(error):
                if control is None or isinstance(error, _NUMERICAL):
                    raise
                if _works(control):
                    if confirmed:
                        raise
                    confirmed = True
                    continue
            if pauses == retries:
                raise UnavailableError(
                    f"The forward model cannot be run: {type(error).__name__}: {str(error).rstrip('.')}. That says "
                    f"nothing of x, and lasted through {retries} more attempts. Mend the cause, and a run with "
                    "checkpoint= continues from where it stopped. To rule an x out, let the model return NaN."
                ) from error
        time.sleep(min(_FIRST_PAUSE * 2**pauses, 60))
        pauses += 1
        confirmed = False


def attempt(function: Callable[..., Result], *arguments: Any) -> Result | None:
    """The result of a call into a user's model, or None if it raises. A fault of the machinery is raised."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        if _is_fault(error):
            raise
        return None
