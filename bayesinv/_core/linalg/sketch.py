"""An orthonormal basis for the range of a matrix, from its products with random vectors."""

from collections.abc import Callable

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.roots import Rotation, pad

_CHECKS = 8  # products that take no part in the basis, and measure its error


def find_range(images: Callable[[int], Array], most: int, tolerance: float, floor: float = 0.0) -> Array | None:
    """Rows that span all of a matrix but the relative `tolerance`, or `floor`; None if that takes more than `most`.

    `images(count)` gives its products with new random vectors of unit covariance, as rows. What a basis leaves of
    products that it was not built from estimates its error in the Frobenius norm (Halko, Martinsson and Tropp, 2011).
    """
    found = images(min(32, most + _CHECKS))
    while True:
        top = float(np.abs(found).max())
        if not top:
            return None
        rotation = Rotation(found.T / top)
        # errors[k] is the root mean square of what the first k products leave of the last few.
        errors = np.sqrt(np.cumsum((rotation.triangle[::-1, -_CHECKS:] ** 2).mean(axis=1))[::-1])
        usable, allowed = len(found) - _CHECKS, max(tolerance * errors[0], floor / top)
        if errors[usable] <= allowed:
            enough = max(allowed / 32, 2 * errors[usable])  # a margin is cheap here, since the products are made
            rank = max(int(np.argmax(errors <= enough)), 1)
            return rotation.apply(pad(np.eye(min(rank, usable)), 0, found.shape[1] - min(rank, usable)))
        # Singular values only fall, so the latest gain for each product bounds from below how many more are needed.
        gain = (errors[usable // 2] ** 2 - errors[usable] ** 2) / (usable - usable // 2)
        if usable >= most or errors[usable] ** 2 > 2 * gain * (most - usable):
            return None
        # No decay that matters is faster than a Gaussian's, and one that is slow would waste many products.
        fall, needed = np.log(errors[0] / errors[usable]), np.log(errors[0] / allowed)
        if fall > 3 and usable * np.sqrt(needed / fall) > 1.2 * most:
            return None
        found = np.vstack([found, images(min(len(found), most + _CHECKS - len(found)))])
