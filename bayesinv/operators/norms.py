"""How strongly the readings feel each unknown."""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.fields import BLOCK
from bayesinv.operators.base import Operator


def column_norms(operator: Operator, whitener: Operator) -> Array:
    """The norm of each column of `W A`, from its products with the identity on its shorter side."""
    rows, n = whitener.shape[0], operator.shape[1]
    count, squares = min(rows, n), np.zeros(n)
    step = max(1, 4 * BLOCK // max(rows, n))
    for start in range(0, count, step):
        unit = np.eye(min(step, count - start), count, start)
        if n <= rows:
            squares[start : start + step] = (whitener.apply(operator.apply(unit)) ** 2).sum(axis=1)
        else:
            squares += (operator.adjoint(whitener.adjoint(unit)) ** 2).sum(axis=0)
    return np.sqrt(squares)
