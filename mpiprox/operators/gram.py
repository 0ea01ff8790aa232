"""Square roots of symmetric matrices that may be singular, or nearly so."""

import numpy as np

from mpiprox.common.arrays import Floats

#: An eigenvalue below this share of the largest has lost half of its digits, or more.
WEAK = 1e-8
#: The errors of an eigenvalue for each row of the matrix: at first, and when measured again.
_ROUNDING, _FINE_ROUNDING = 1e-15, 1e-21


def semidefinite_root(matrix: Floats) -> Floats:
    """A square R with RᵀR = matrix, with zero rows where the curvature is only rounding."""
    unit = np.sqrt(np.maximum(matrix.diagonal(), 0))
    curvatures, axes = _on_unit_diagonal(matrix, np.where(unit > 0, unit, 1))
    curvatures[curvatures < _ROUNDING * len(matrix) * curvatures[-1]] = 0
    return (axes * np.sqrt(curvatures)).T * unit


def weak_root(matrix: Floats) -> Floats | None:
    """The same with every curvature kept, if the matrix is nearly singular and yet definite. Its
    rows and columns of zeros do not count."""
    used = matrix.diagonal() > 0
    if not used.any():
        return None
    part = matrix[np.ix_(used, used)]
    # Dividing by powers of two changes no digit.
    unit = np.ldexp(1.0, np.frexp(np.sqrt(part.diagonal()))[1])
    curvatures, axes = _on_unit_diagonal(part, unit)
    weak = np.count_nonzero(curvatures < WEAK * curvatures[-1])
    if not weak:
        return None
    # This is nearly diagonal. Its lower triangle, which alone is read, keeps its small entries.
    turned = axes.T @ _fine_product(part / unit / unit[:, None], axes)
    if np.linalg.eigvalsh(turned[:weak, :weak])[0] <= _FINE_ROUNDING * len(part):
        return None
    root = np.zeros(matrix.shape)
    reversed_root = np.linalg.cholesky(turned.T[::-1, ::-1]).T
    root[np.ix_(used, used)] = reversed_root @ axes.T[::-1] * unit
    return root


def _on_unit_diagonal(matrix: Floats, unit: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors, scaled so that coordinates in any units keep their digits."""
    return np.linalg.eigh(matrix / unit / unit[:, None])


def _fine_product(a: Floats, b: Floats) -> Floats:
    """a @ b to about 22 decimals, for entries up to 1. As in Ozaki's scheme, the leading bits are
    multiplied and added without any error."""
    a_leading, b_leading = (np.round(factor * 2**22) / 2**22 for factor in (a, b))
    return a_leading @ b_leading + (a_leading @ (b - b_leading) + (a - a_leading) @ b)
