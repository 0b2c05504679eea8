"""Numba, with the settings that all inner loops share."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

PACKAGE = Path(__file__).parents[2]


@cache
def _digest(package: Path) -> str:
    """Of every source file that holds compiled code."""
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"compiled" in text or b"@inner" in text)).hexdigest()


def compiled(function: Function) -> Function:
    # Sums may be reordered, which lets them use vector instructions. Infinities keep their meaning.
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written
        return cast(Function, numba.njit(**options)(function))
    # Numba's cache watches only the function's own file. After an upgrade it would keep old code from the others.
    if index := getattr(getattr(dispatcher, "_cache", None), "_cache_file", None):
        index._source_stamp = index._source_stamp, _digest(PACKAGE)
    return cast(Function, dispatcher)
