"""Eigenvalues of maps that are too large to store densely."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.kernels import streams

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def largest_eigenvalue(
    apply: Callable[[Floats], Floats], size: int, tolerance: float = 1e-8
) -> float:
    """The largest eigenvalue of a symmetric positive semidefinite map, by the Lanczos method."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if size == 1:
        return float(apply(np.ones(1))[0])
    # ARPACK fails on a map that is zero, so add the identity.
    shifted = LinearOperator((size, size), lambda x: apply(x) + x, dtype=np.float64)
    start = streams.uniform(0, "eigenvalue", 0, count=size)
    found = eigsh(shifted, 1, which="LA", v0=start, tol=tolerance, ncv=min(size, 40))[0][0] - 1
    return float(found) if found > 1e-14 else 0.0


def norm_and_gap(matrix: csr_array) -> tuple[float, float]:
    """For a symmetric stochastic W, an upper bound on ‖I − W‖, and the spectral gap 1 − λ₂(W)."""
    users = matrix.shape[0]
    largest = largest_eigenvalue(lambda x: x - matrix @ x, users, tolerance=1e-4)
    # Rounding up to 7 bits covers the solver's error, and hides how its last bits vary by machine.
    unit = 2.0 ** (math.frexp(largest)[1] - 7)
    norm = math.ceil(largest / unit + 0.3) * unit
    # W + I has no negative eigenvalue. Subtracting twice the mean removes its largest, which is 2.
    second = largest_eigenvalue(lambda x: matrix @ x + x - 2 * x.mean(), users, tolerance=1e-4) - 1
    return norm, max(1 - second, 1e-9)
