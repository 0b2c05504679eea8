"""Checking that a user's model computes the same on a worker as in the process that sent it.

A model can see much that no pickle carries: files, environment variables, the state of its modules. Instead of listing
all that, the caller and each worker evaluate the model at one point, and compare.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array

# Other processors and warm-started solvers may differ by this fraction of the largest output.
_TOLERANCE = 1e-6


class Probed:
    """An object that may call a user's code."""

    def _probe(self) -> Sequence[Any]:
        """Arrays that the user's code computes from fixed inputs."""
        return ()


def near(x: Array, fraction: float = 0.1) -> Array:
    """A fixed, irregular point near `x`. At a round one, such as zero, different models often agree."""
    sizes = np.where(x, np.abs(x), np.abs(x).max() or 1.0)
    return np.asarray(x + fraction * sizes * np.sin(np.arange(1.0, len(x) + 1)))


def _outputs(part: Probed) -> list[Array]:
    with np.errstate(all="ignore"):
        return [np.nan_to_num(np.asarray(found, dtype=complex), posinf=0.0, neginf=0.0) for found in part._probe()]


def reference(part: Probed) -> list[Array]:
    """What `part` computes here. Empty if it fails at its probe, or is random, and so cannot be compared."""
    try:
        found = _outputs(part)
        return found if found and matches(part, found) else []
    except (ConnectionError, MemoryError):
        raise
    except Exception:  # A user's code may raise anything.
        return []


def matches(part: Probed, expected: list[Array]) -> bool:
    """Whether `part` computes the `reference` of another process."""
    found = _outputs(part)
    return len(found) == len(expected) and all(
        ours.shape == theirs.shape and bool((np.abs(ours - theirs) <= _TOLERANCE * np.abs(theirs).max(initial=0)).all())
        for ours, theirs in zip(found, expected, strict=True)
    )
