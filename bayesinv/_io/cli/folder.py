"""The folder of results. Its files appear together at the end, and no other file in it is ever touched."""

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesinv.errors import InputError

RESULTS = ("posterior.nc", "estimate.csv", "summary.csv", "comparison.csv", "posterior.png", "report.html")
INDEX = "runs.csv"


def _nearest(folder: Path) -> Path:
    """The folder, or the nearest one above it that exists."""
    return next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))


def check(folder: Path, names: Collection[str], *, overwrite: bool, inputs: Collection[Path] = ()) -> None:
    """Refuse a folder where `names` cannot, or may not, be written."""
    home = _nearest(folder)
    if not home.is_dir():
        raise InputError(f"{home} is a file, so results cannot go in {folder}. Choose a folder with --out.")
    if not os.access(home, os.W_OK | os.X_OK):
        raise InputError(f"{home} is read-only. Choose another folder with --out.")
    taken = [folder / name for name in names if os.path.lexists(folder / name)]
    for target in taken:
        if target.is_dir() or (target.exists() and any(path.exists() and target.samefile(path) for path in inputs)):
            what = "a folder" if target.is_dir() else "an input"
            raise InputError(f"{target} is {what}, and a result would replace it. Choose another folder with --out.")
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(target.name for target in taken)}. Choose another folder with --out, "
            "or replace earlier results with --overwrite."
        )


@contextmanager
def publishing(folder: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` if the block ends without error."""
    with tempfile.TemporaryDirectory(prefix=".bayesinv-", dir=_nearest(folder)) as scratch:
        yield Path(scratch)
        names = os.listdir(scratch)
        check(folder, names, overwrite=overwrite)  # Another run may have finished meanwhile.
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            Path(scratch, name).replace(folder / name)


def subfolders(stems: list[str]) -> list[str]:
    """A folder's name for each data file. They differ even where the file system ignores case."""
    names, taken = [], {INDEX}
    for stem in stems:
        name = base = "".join(c if c.isalnum() or c in " ._-+" else "_" for c in stem)[:60].strip(" .") or "data"
        count = 1
        while name.casefold() in taken:
            count += 1
            name = f"{base}-{count}"
        names.append(name)
        taken.add(name.casefold())
    return names
