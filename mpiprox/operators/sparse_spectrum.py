"""The two ends of a sparse symmetric matrix's spectrum, without an eigendecomposition."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.kernels import streams

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: An entry may be wrong by this share of the largest.
ENTRY_ROUNDING = 1e-12
_MOST_BAND_ENTRIES = 2**23
#: Small connected blocks are tested apart, so that a large one does not widen their band.
_SMALL_BLOCK = 64
_LANCZOS_STEPS = 300
#: The relative rounding error of the Lanczos method stays far below this.
_LANCZOS_ROUNDING = 1e-10


def is_semidefinite(matrix: csr_array) -> bool:
    """Whether no eigenvalue is negative by more than the rounding of the entries explains.

    False is always right. True is proved where the matrix can be ordered into a narrow band, as
    any can up to an order of 2,896. Otherwise it is heuristic: the Lanczos method may miss an
    eigenvalue above about −1e-4 times the largest, on a unit diagonal.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.csgraph import connected_components

    if not matrix.data.any():
        return True
    margin = ENTRY_ROUNDING * np.diff(matrix.indptr).max()
    shifted = (matrix / abs(matrix).max() + margin * eye_array(matrix.shape[0])).tocsr()
    if (shifted.diagonal() <= 0).any():
        return False
    blocks = connected_components(shifted, directed=False)[1]
    is_small = np.bincount(blocks)[blocks] <= _SMALL_BLOCK
    parts = (shifted[chosen][:, chosen] for chosen in (is_small, ~is_small) if chosen.any())
    return all(map(_is_definite, parts))


def is_semidefinite_in_any_units(matrix: csr_array) -> bool:
    """The same on a unit diagonal, so that a large entry cannot excuse a small negative one."""
    from scipy.sparse import diags_array

    diagonal = matrix.diagonal()
    if abs(matrix)[diagonal <= 0].sum():
        return False
    scale = diags_array(np.where(diagonal > 0, diagonal, 1) ** -0.5)
    return is_semidefinite((scale @ matrix @ scale).tocsr())


def eigenvalue_bound(matrix: csr_array) -> float:
    """At least the largest eigenvalue of a semidefinite matrix, and at most 1% more.

    From a random start, the Lanczos method falls short by 1% with a chance below 1e-20 (Kuczyński
    and Woźniakowski, 1992). The largest absolute row sum is a bound for certain.
    """
    row_sum = float(abs(matrix).sum(axis=1).max())
    if not row_sum:
        return 0.0
    return row_sum * min(1.0, 1.01 * float(_ritz_values(matrix / row_sum)[-1]))


def _is_definite(matrix: csr_array) -> bool:
    """For a matrix with a positive diagonal. A general sparse factor could fill the memory, whereas
    the size of a band is known beforehand."""
    from scipy.linalg import cholesky_banded
    from scipy.sparse import diags_array, tril
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    lower = tril(matrix[order][:, order], format="coo")
    depths = lower.row - lower.col
    width = int(depths.max()) + 1
    if width * len(order) > _MOST_BAND_ENTRIES:
        scale = diags_array(matrix.diagonal() ** -0.5)
        values = _ritz_values((scale @ matrix @ scale).tocsr())
        return bool(values[0] > -_LANCZOS_ROUNDING * values[-1])
    band = np.zeros((width, len(order)), order="F")
    band[depths, lower.col] = lower.data
    try:
        cholesky_banded(band, overwrite_ab=True, lower=True)
    except np.linalg.LinAlgError:
        return False
    return True


def _ritz_values(matrix: csr_array) -> Floats:
    """Rising estimates of eigenvalues, all between the least and the largest, for a norm near 1.

    ARPACK gives nothing until it converges, which takes very long if eigenvalues crowd at an end.
    The sums avoid BLAS, whose bits depend on the number of threads.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    vector = streams.uniform(0, "eigenvalue", 0, count=matrix.shape[0]) - 0.5
    vector /= np.sqrt((vector**2).sum())
    previous = np.zeros(len(vector))
    length = 0.0
    diagonal = []
    lengths = []
    for _ in range(_LANCZOS_STEPS):
        image = matrix @ vector - length * previous
        diagonal.append((image * vector).sum())
        image -= diagonal[-1] * vector
        length = np.sqrt((image**2).sum())
        lengths.append(length)
        if length < _LANCZOS_ROUNDING:
            break
        previous, vector = vector, image / length
    return eigvalsh_tridiagonal(diagonal, lengths[:-1])
