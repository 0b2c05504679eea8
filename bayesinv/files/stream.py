"""Draws of `x` written to a saved result block by block, so that they need never be in memory together."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from bayesinv import memory
from bayesinv.adapters.arviz import to_groups
from bayesinv.arrays import Array
from bayesinv.errors import InputError, TooLargeError
from bayesinv.files.atomic import atomic_write, check_target
from bayesinv.files.results import write_groups
from bayesinv.files.source import PathLike


class DrawWriter:
    """Fills `posterior/x`, of shape (chain, draw, *grid). `counts` holds the draws so far in each chain."""

    def __init__(self, file: Path, chains: int, shape: Sequence[int], dims: Sequence[str], dtype: DTypeLike) -> None:
        import h5netcdf

        self._path, self._shape = file, tuple(shape)
        self._file = h5netcdf.File(file, "w")
        self._group = self._file.create_group("posterior")
        self._group.dimensions = {"chain": chains, "draw": None, **dict(zip(dims, shape, strict=True))}
        # About a megabyte a chunk, and whole draws, as they arrive.
        per_chunk = max(2**17 // int(np.prod(shape)), 1)
        self._x = self._group.create_variable("x", ("chain", "draw", *dims), dtype, chunks=(1, per_chunk, *shape))
        self.counts = [0] * chains
        self.finished = False

    def append(self, chain: int, block: Array) -> None:
        """Add draws, stacked on the first axis (flat or shaped like the grid), to the end of one chain."""
        start, stop = self.counts[chain], self.counts[chain] + len(block)
        if stop > max(self.counts):
            self._group.resize_dimension("draw", stop)
        self._x[chain, start:stop] = np.reshape(block, (len(block), *self._shape))
        self.counts[chain] = stop

    def finish(self, rest: Any) -> None:
        """Write `rest`: the result without `x`. If it has fewer draws than were appended, the chains are cut to it."""
        groups = to_groups(rest)
        draws = groups["posterior"].sizes.get("draw", min(self.counts))
        if draws > min(self.counts):
            raise InputError(f"The result has {draws} draws a chain, and only {self.counts} draws of x were written.")
        self._group.resize_dimension("draw", draws)
        self.close()
        write_groups(groups, rest.attrs, self._path, "a")
        self.finished = True

    def close(self) -> None:
        self._file.close()


@contextmanager
def stream_draws(
    path: PathLike,
    *,
    chains: int,
    draws: int,
    shape: Sequence[int],
    dims: Sequence[str],
    dtype: DTypeLike = float,
    overwrite: bool = False,
) -> Iterator[DrawWriter]:
    """Yield a writer: `append` blocks of draws, then `finish`. After the block, `load(path, lazy=True)` is the result.

    `shape` and `dims` are the grid's, and `draws` the most that a chain will have. Like `save`, this leaves a whole
    file or none.
    """
    size = chains * draws * int(np.prod(shape)) * np.dtype(dtype).itemsize
    free = shutil.disk_usage(check_target(path, overwrite=overwrite).parent).free
    if size > free:
        raise TooLargeError(
            f"The draws would take {memory.in_words(size)} in {path}, and {memory.in_words(free)} is free there. "
            "Ask for fewer draws or for float32, or choose another disk."
        )
    with atomic_write(path, overwrite=overwrite) as draft:
        writer = DrawWriter(draft, chains, shape, dims, dtype)
        try:
            yield writer
        finally:
            writer.close()
        if not writer.finished:
            raise InputError(f"{path} was not written, since the writer's finish was never called.")
