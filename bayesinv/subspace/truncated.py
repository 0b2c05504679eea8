"""A standard normal vector under linear inequalities, by exact Hamiltonian Monte Carlo."""

import numpy as np

from bayesinv._core.arrays import Array


def confined_normal(normals: Array, floors: Array, starts: Array, count: int, rng: np.random.Generator) -> Array | None:
    """`count` draws for each chain `k`, which begins at `starts[k]` and keeps `normals @ y ≥ floors[k]`.

    None means that the region is too thin, or too far out, to move in.
    """
    from bayesinv._core.linalg.reflecting import truncated_normal

    # A chain that starts on the boundary forgets a third of that with each trajectory, so 12 leave less than 1%.
    return truncated_normal(normals, -floors, starts, count, rng, tune=12, most=2000)
