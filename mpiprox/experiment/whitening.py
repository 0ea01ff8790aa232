"""A change of variables that makes nearly parallel columns of the data orthogonal.

A column of timestamps beside an intercept is the usual case. No scaling of single variables helps
there, and a conic solver stops short along the direction in which the columns nearly cancel.
"""

from collections.abc import Iterable

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.operators.terms import Terms

#: The change of variables makes every row dense.
_MOST_COORDINATES = 200
_ROWS_AT_ONCE = 10_000
#: A singular value below this share of the largest troubles the solver.
_WEAK = 1e-5
#: One below this share is zero but for rounding, and its direction is left as it is.
_ZERO = 1e-14


def whitening_axes(terms: Iterable[Terms], d: int) -> Floats | None:
    """A T for x = T y, which makes the columns of all losses orthonormal; None if needless."""
    if d > _MOST_COORDINATES:
        return None
    # The R of a QR factorisation of all users' rows, updated chunk by chunk.
    triangle: Floats = np.zeros((d, d))
    for rows in (rows for own in terms for rows in own.all_rows()):
        for start in range(0, rows.matrix.shape[0], _ROWS_AT_ONCE):
            chunk = rows.matrix[start : start + _ROWS_AT_ONCE]
            dense = chunk if isinstance(chunk, np.ndarray) else chunk.toarray()
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, dense]), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1
    _, singular, axes = np.linalg.svd(triangle / lengths)
    is_zero = singular <= _ZERO * singular[0]
    if (is_zero | (singular > _WEAK * singular[0])).all():
        return None
    return axes.T / np.where(is_zero, 1, singular) / lengths[:, None]
