"""The file from which a run continues: a NumPy archive of plain arrays, with a header that says whose it is."""

import hashlib
import json
import re
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Hyperprior
from bayesinv._io.files.atomic import atomic_write, check_target
from bayesinv._io.files.source import PathLike
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem

FORMAT = 1
"""Raise it, and migrate older files, with any change to a kernel's state or to the words of a fingerprint."""

_KIND = "bayesinv checkpoint"
_INTERVAL = 2.0  # seconds between writes, at the least
_ANEW = "Name another file, or delete this one to start afresh."


class Checkpoint:
    """The checkpoint of one run of one problem. `run` holds the settings that decide the draws."""

    def __init__(self, path: PathLike, problem: Problem, run: Mapping[str, Any]) -> None:
        self.path = check_target(path, overwrite=True)
        self.run = {name: _text(value) for name, value in run.items()}
        self.problem = _fingerprint(problem)
        self._next = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def write(self, arrays: Mapping[str, Any]) -> None:
        """Replace the file, so that it is whole whenever the process dies."""
        began = time.monotonic()
        header = json.dumps({"kind": _KIND, "format": FORMAT, "run": self.run, "problem": self.problem})
        with atomic_write(self.path, overwrite=True) as draft, draft.open("wb") as file:
            np.savez(file, header=header, **arrays)
        self._next = time.monotonic() + max(_INTERVAL, 20 * (time.monotonic() - began))

    def read(self, restore: Callable[[Mapping[str, Array]], None]) -> None:
        """If the file exists, check that it is this run's, and hand its arrays to `restore`."""
        if not self.path.exists():
            return
        with _opened(self.path) as (header, arrays):
            for name in [*self.run, *header["run"]]:
                if (now := self.run.get(name)) != (then := header["run"].get(name)):
                    raise InputError(
                        f"{self.path} was made with {name}={then}, and this run has {name}={now}. Only the number of "
                        f"draws and the executor may change when a run continues. {_ANEW}"
                    )
            for part, (saved_text, saved) in header["problem"].items():
                text, numbers = self.problem.get(part, (None, []))
                if text != saved_text or not _includes(numbers, saved):
                    raise InputError(
                        f"{self.path} is the checkpoint of another problem: it differs in its {part}. {_ANEW}"
                    )
            restore(arrays)


def saved_seed(path: PathLike | None) -> int | None:
    """The seed of the run in a checkpoint, if there is one, so that a run with no `rng` can continue."""
    run = saved_run(path)
    return None if run is None else int(run["rng"])


def saved_run(path: PathLike | None) -> dict[str, str] | None:
    """The settings of the run in a checkpoint, as text, if there is one."""
    header = _header(path)
    return None if header is None else dict(header["run"])


def as_begun(problem: Problem, path: PathLike | None) -> Problem:
    """The problem with the hyperpriors that the run in a checkpoint began with.

    The first release measured the size of the data from the prior's `center`, even where that was only a start.
    """
    prior, header = problem.prior, _header(path)
    if header is None or np.array_equal(prior.reference_point, prior.center):  # type: ignore[arg-type]
        return problem
    former = problem._with(prior=prior._with(reference_point=prior.center))
    return former if _text(former.unknowns) == header["problem"]["scales"][0] else problem


def _header(path: PathLike | None) -> dict[str, Any] | None:
    if path is None or not (target := check_target(path, overwrite=True)).exists():
        return None
    with _opened(target) as (header, _):
        return {"run": {"rng": header["run"]["rng"]} | header["run"], "problem": header["problem"]}


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Mapping[str, Array]]]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            if header["kind"] != _KIND:
                raise ValueError("it has another header")
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path} has checkpoint format {header['format']}, and this bayesinv reads format {FORMAT}. "
                    f"Upgrade bayesinv to continue it. {_ANEW}"
                )
            yield header, arrays
    except InputError:
        raise
    except (zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} is cut off, damaged, or not a checkpoint ({error}). {_ANEW}") from None


def _text(value: Any) -> str:
    """A description that is the same in every process."""
    if isinstance(value, np.ndarray):
        return "array " + hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()[:16]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", getattr(value, "__qualname__", None) or repr(value))


def _fingerprint(problem: Problem) -> dict[str, tuple[str, list[list[float]]]]:
    """For each part of a problem, words that must be equal and numbers that must agree to rounding."""
    center = problem.prior.center
    probes = [
        center + share * np.where(center, np.abs(center), 1.0) * _weights(len(center)) for share in (0, 1e-3, 0.4)
    ]
    outputs = [attempt(problem.predict, probe) for probe in probes]
    parts: dict[str, tuple[str, Any]] = {
        "data": (_text(problem.data), []),
        "grid": (str(problem.grid.shape), problem.grid),
        "forward model": (str(list(problem.extras)), [outputs, problem.extras]),
        "noise": (_text(problem.noise), problem.noise),
        "prior": (_text(problem.prior), problem.prior),
        "scales": (_text(problem.unknowns), [problem.known, problem.unknowns]),
    }
    # A density that a user wrote has no arrays to tell it by.
    values = problem.known | dict(problem.start)
    prior, noise = problem.prior, problem.noise
    if not (prior.underlying.gaussian or prior.underlying.scale_mixture):
        parts["prior's density"] = ("", [attempt(prior.log_density, probe, values) for probe in probes])
    if not noise.is_gaussian:
        parts["noise's density"] = ("", attempt(noise.log_likelihood, problem.data, 1.1 * problem.data, values))
    return {part: (text, [_sketch(a) for a in _numbers(value)]) for part, (text, value) in parts.items()}


def _numbers(value: Any) -> Iterator[Array]:
    """The arrays and numbers that one of our objects was made from."""
    if sparse.issparse(value):
        yield value @ _weights(value.shape[1])
    elif isinstance(value, Hyperprior):
        yield value.logpdf(value.quantile([0.2, 0.5, 0.8]))
    elif isinstance(value, np.ndarray | float):
        if np.asarray(value).dtype.kind in "biuf":
            yield np.asarray(value, dtype=float)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _numbers(item)
    elif type(value).__module__.startswith("bayesinv."):
        for name, item in sorted(getattr(value, "__dict__", {}).items()):
            if not isinstance(getattr(type(value), name, None), cached_property):
                yield from _numbers(item)


def _weights(size: int) -> Array:
    return np.sin(np.arange(1.0, size + 1))


def _sketch(values: Array) -> list[float]:
    flat = np.nan_to_num(values.reshape(-1), nan=0.0, posinf=0.0, neginf=0.0)
    return [float(np.abs(flat).sum()), float(flat @ _weights(len(flat)))]


def _includes(ours: list[list[float]], saved: list[list[float]]) -> bool:
    """Whether each saved sketch has a match of its own. So a release may rename a part's arrays, or add some."""
    left = list(ours)
    for sketch in saved:
        match = next((own for own in left if np.abs(np.subtract(own, sketch)).max() <= 1e-10 * own[0]), None)
        if match is None:
            return False
        left.remove(match)
    return True
