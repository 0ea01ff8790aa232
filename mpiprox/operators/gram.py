"""Square roots of symmetric matrices that may be singular, or nearly so."""

import math
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.linear_map import MOST_DENSE_ENTRIES

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: An eigenvalue below this share of the largest has lost half of its digits, or more.
WEAK = 1e-8
#: Times the order of the matrix, the relative error of an eigenvalue in double precision.
_ROUNDING = 1e-15
#: The same, when the eigenvalue is computed again with `_accurate_product`.
_ACCURATE_ROUNDING = 1e-21


def semidefinite_root(matrix: Floats) -> Floats:
    """A square R with RᵀR = matrix, with a zero row for each eigenvalue that is only rounding."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0))
    eigenvalues, eigenvectors = _scaled_eigh(matrix, np.where(scale > 0, scale, 1))
    eigenvalues[eigenvalues < _ROUNDING * len(matrix) * eigenvalues[-1]] = 0
    return (eigenvectors * np.sqrt(eigenvalues)).T * scale


def weak_root(matrix: Floats) -> Floats | None:
    """An R with RᵀR = matrix that keeps the smallest eigenvalues, however close to rounding.

    None unless the matrix, without its rows and columns of zeros, is ill-conditioned but definite.
    """
    used = matrix.diagonal() > 0
    if not used.any():
        return None
    part = matrix[np.ix_(used, used)]
    # Dividing by powers of two changes no digit.
    scale = np.ldexp(1.0, np.frexp(np.sqrt(part.diagonal()))[1])
    eigenvalues, eigenvectors = _scaled_eigh(part, scale)
    weak = np.count_nonzero(eigenvalues < WEAK * eigenvalues[-1])
    if not weak:
        return None
    # In the basis of its eigenvectors the matrix is nearly diagonal. The small entries are accurate
    # only in the lower triangle, which is the one that eigvalsh and cholesky read.
    rotated = eigenvectors.T @ _accurate_product(part / scale / scale[:, None], eigenvectors)
    if np.linalg.eigvalsh(rotated[:weak, :weak])[0] <= _ACCURATE_ROUNDING * len(part):
        return None
    root = np.zeros(matrix.shape)
    reversed_root = np.linalg.cholesky(rotated.T[::-1, ::-1]).T
    root[np.ix_(used, used)] = reversed_root @ eigenvectors.T[::-1] * scale
    return root


def sparse_root(matrix: "csr_array") -> "csr_array":
    """A square R with RᵀR = matrix, which is dense in each connected block of the matrix."""
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    block = connected_components(matrix != 0, directed=False)[1]
    sizes = np.bincount(block)
    require_factorable(int(sizes.max()))
    # The coordinates that are alone come first, and need no factorisation.
    is_joined = sizes[block] > 1
    order = np.lexsort((block, is_joined))
    ordered = matrix[order][:, order]
    start = np.count_nonzero(~is_joined)
    alone = np.sqrt(np.maximum(ordered.diagonal()[:start], 0))
    roots = [scipy.sparse.diags_array(alone, shape=(start, start))]
    for size in sizes[sizes > 1]:
        part = ordered[start : start + size, start : start + size].toarray()
        root = weak_root(part)
        roots.append(scipy.sparse.coo_array(semidefinite_root(part) if root is None else root))
        start += size
    back = np.argsort(order)
    return scipy.sparse.block_diag(roots, format="csr")[back][:, back]


def require_factorable(order: int) -> None:
    if order**2 > MOST_DENSE_ENTRIES:
        raise InputError(
            f"factorising a sparse Quadratic in {order:,} coordinates, as its prox does, is past "
            f"the limit of {math.isqrt(MOST_DENSE_ENTRIES):,}; use pdhg or a gradient method"
        )


def _scaled_eigh(matrix: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors, scaled so that coordinates in any units keep their digits."""
    return np.linalg.eigh(matrix / scale / scale[:, None])


def _accurate_product(a: Floats, b: Floats) -> Floats:
    """a @ b to about 22 decimals, for entries up to 1. As in Ozaki's scheme, the leading bits are
    multiplied and added without any error."""
    a_leading, b_leading = (np.round(factor * 2**22) / 2**22 for factor in (a, b))
    return a_leading @ b_leading + (a_leading @ (b - b_leading) + (a - a_leading) @ b)
