"""Right preconditioning: iterating on `z`, where `x - x0 = M z`."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convert import as_operator
from bayesinv.priors.base import Prior
from bayesinv.regularize.system import LeastSquares


class Preconditioned(Operator):
    """The operator `P A M` and the data `b = P system.b`.

    The columns of `null` are directions of `x` that the prior leaves free. They are fitted exactly, and `P` removes
    their images from the data (Hansen and Jensen, 2006).
    """

    system: LeastSquares
    M: Operator | None
    b: Array
    images: Array | None = None
    free: Array

    def __init__(self, system: LeastSquares, M: Operator | None = None, null: Array | None = None) -> None:
        A = system.A
        self._set(system=system, M=M, shape=(A.shape[0], (M or A).shape[1]))
        if null is not None and null.size:
            system.check_seen(null)
            images, triangle = np.linalg.qr(A.apply(null.T).T)
            self._set(images=images, free=np.linalg.solve(triangle.T, null.T))
        self._set(b=self.project(system.b))

    def project(self, y: Array) -> Array:
        return y if self.images is None else y - (y @ self.images) @ self.images.T

    def apply(self, x: Array) -> Array:
        return self.project(self.system.A.apply(x if self.M is None else self.M.apply(x)))

    def adjoint(self, y: Array) -> Array:
        x = self.system.A.adjoint(self.project(y))
        return x if self.M is None else self.M.adjoint(x)

    def restore(self, z: Array) -> Array:
        """From `z` to `x - x0`."""
        d = z if self.M is None else self.M.apply(z)
        return d if self.images is None else d + (self.system.residual(d) @ self.images) @ self.free


def read_preconditioner(
    system: LeastSquares, value: Any, *, square: bool = False
) -> tuple[Operator | None, Array | None]:
    """`M`, and the directions left free. `"prior"` is a square root of its covariance; if `square`, the covariance."""
    if value is None:
        return None, None
    if isinstance(value, str | Prior):
        root = system.penalty(value).root()
        if root.basis.ndim == 1:
            return Matrix(sparse.diags_array(root.basis ** (2 if square else 1), format="csr")), None
        return Matrix(root.basis @ root.basis.T if square else root.basis), root.null
    M, n = as_operator(value, "preconditioner"), system.A.shape[1]
    if M.shape[0] != n or M.dtype.kind == "c":
        raise InputError(
            f"The preconditioner has shape {M.shape}. It must be real, with a row for each of {n} unknowns."
        )
    return M, None
