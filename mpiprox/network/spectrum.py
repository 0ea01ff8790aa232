"""Eigenvalues of maps that are too large to store densely."""

from collections.abc import Callable

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.kernels import streams


def largest_eigenvalue(
    apply: Callable[[Floats], Floats], size: int, tolerance: float = 1e-8
) -> float:
    """Of a symmetric positive semidefinite map."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if size == 1:
        return float(apply(np.ones(1))[0])
    # ARPACK fails on a map that is zero, so add the identity.
    shifted = LinearOperator((size, size), lambda x: apply(x) + x, dtype=np.float64)
    start = streams.uniform(0, "eigenvalue", 0, count=size)
    found = eigsh(shifted, 1, which="LA", v0=start, tol=tolerance, ncv=min(size, 40))[0][0] - 1
    return float(found) if found > 1e-14 else 0.0
