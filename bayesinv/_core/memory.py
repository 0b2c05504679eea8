"""Refusing a request that would not fit in memory, before anything is allocated."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bayesinv.errors import TooLargeError

# Asking the system costs more than allocating this much, and whatever has loaded NumPy can spare it.
_TRIVIAL = 2**24

# The files with a group's limit and usage, and the statistic for the cache that it can give back.
_CGROUP_V2 = ("memory.max", "memory.current", "inactive_file")
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def _cgroup_room(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    """The bytes left under each limit that a container or a batch scheduler has set on this process."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(name.lstrip("/"))
        for folder in (root / controllers / level for level in (group, *group.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # No such level, or "max": no limit here.
                continue
            with suppress(OSError, KeyError):  # Some sandboxes keep no statistics; the cache then counts as used.
                room += int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[cache])
            yield max(room, 0)


def _rlimit_room() -> Iterator[int]:
    """The bytes left under `ulimit -v` and `ulimit -d`, which batch schedulers also set."""
    if sys.platform not in ("win32", "darwin"):  # Windows has no such limits, and macOS does not enforce them.
        import resource

        import psutil

        for kind, statistic in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - getattr(psutil.Process().memory_info(), statistic, 0), 0)


def available() -> int:
    """The bytes that this process can still allocate without swapping or passing a limit that has been set on it."""
    import psutil

    return int(min([psutil.virtual_memory().available, *_cgroup_room(), *_rlimit_room()]))


def in_words(n_bytes: float) -> str:
    """A size as people write it, such as "83.9 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"


def require(n_bytes: float, what: str, ways_out: str) -> None:
    """Raise `TooLargeError` unless `n_bytes` are available.

    `what` is the subject of the message ("10,000 draws of 1,048,576 unknowns"), and `ways_out` its last sentence.
    """
    if n_bytes > _TRIVIAL and n_bytes > (room := available()):
        raise TooLargeError(
            f"{what} would take {in_words(n_bytes)} of memory, and {in_words(room)} is available. {ways_out}"
        )


def require_disk(n_bytes: float, folder: Path, what: str, ways_out: str) -> None:
    """As `require`, for the disk that holds `folder`."""
    if n_bytes > (room := shutil.disk_usage(folder).free):
        raise TooLargeError(
            f"{what} would take {in_words(n_bytes)} in {folder}, and {in_words(room)} is free. {ways_out}"
        )
