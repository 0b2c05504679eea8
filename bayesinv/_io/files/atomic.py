"""Writing a file so that it is either complete or not there, whenever the process dies."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesinv._io.files.source import PathLike
from bayesinv.errors import InputError


def _already_there(target: Path) -> InputError:
    return InputError(f"{target} already exists. Choose another name, or pass overwrite=True to replace it.")


def check_target(path: PathLike, *, overwrite: bool) -> Path:
    """`path`, if a file may be written there. Call it before long work, so that the work is not lost to a typo."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file to write, and got {type(path).__name__}.")
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder or a device. Name a file.")
    if target.exists() and not overwrite:
        raise _already_there(target)
    if not target.parent.is_dir():
        raise InputError(f"{target} cannot be written: there is no folder {target.parent}. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{target} cannot be written: its folder is read-only. Choose another.")
    return target


def _publish_new(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # Unlike a rename, this fails if another process has taken the name meanwhile.
    except OSError:
        if target.exists():
            raise _already_there(target) from None
        draft.rename(target)  # The file system has no hard links.


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside `path`. What is written there becomes `path` when the block ends without error."""
    target = check_target(path, overwrite=overwrite)
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if overwrite:
            draft.replace(target)
        else:
            _publish_new(draft, target)
    finally:
        draft.unlink(missing_ok=True)
