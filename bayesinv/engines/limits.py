"""The sizes at which one way of computing gives way to another."""

DENSE_FACTOR = 4096
"""Beyond this many unknowns, a dense factorization is not chosen unasked. A low-rank one may hold as many numbers."""

DENSE_STEP = 2048
"""Beyond this many cells, a dense product in every step of a chain costs more than good coordinates save."""

DENSE_SWEEP = 1600
"""Cells up to which dense matrices are affordable in every Gibbs sweep."""

SWEEP_ENTRIES = 5e7
"""Entries of a large operator above which its products are cheaper than Gibbs sweeps."""

ITERATIVE_SCALES = 5
"""The most scales and parameters that are inferred where there is no factorization."""

RANDOM_WALK = 20
"""From this many unknowns, pCN beats a random walk."""

DIFFERENCES = 8
"""Up to this many unknowns, NUTS is worth a gradient of the prior by finite differences."""
