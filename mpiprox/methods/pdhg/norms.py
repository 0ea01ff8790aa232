"""Estimates of the norms of matrices that are known only by their products."""

from collections.abc import Callable

import numpy as np

from mpiprox.common.arrays import Floats

#: From a random start in n dimensions, so many steps fall 5% short with a probability of at most
#: 4e-8 √n (Kuczyński and Woźniakowski, SIAM J. Matrix Anal. Appl. 13, 1992).
_LANCZOS_STEPS = 40
#: The margin on a squared norm, whether it is estimated or exact.
NORM_MARGIN = 1.05
#: A vector this short is rounding: the steps have found all that the start leads to.
_NEGLIGIBLE = 1e-10
_BISECTIONS = 12


def largest_eigenvalues(
    times: Callable[[Floats], Floats],
    start: Floats,
    total: Callable[[Floats], Floats],
    spread: Callable[[Floats], Floats],
) -> Floats:
    """Very likely upper bounds for several symmetric matrices with eigenvalues from 0 to 1.

    A vector has a part for each matrix, and `times` multiplies each part by its own. `total` adds
    up each part of a vector, and `spread` makes a vector from a number for each part.
    """
    diagonal = []
    off_diagonal = []
    previous = np.zeros(start.shape)
    vector = start
    for _ in range(_LANCZOS_STEPS):
        length = np.sqrt(total(vector * vector))
        length[length < _NEGLIGIBLE] = 0
        unit = vector / spread(np.where(length > 0, length, np.inf))
        vector = times(unit) - spread(length) * previous
        diagonal.append(total(vector * unit))
        off_diagonal.append(length)
        vector -= spread(diagonal[-1]) * unit
        previous = unit
    return np.minimum(NORM_MARGIN * _of_tridiagonal(diagonal, off_diagonal[1:]), 1)


def _of_tridiagonal(diagonal: list[Floats], off_diagonal: list[Floats]) -> Floats:
    """Bisection for all matrices at once: t I − T has only positive pivots if t is above them."""
    low = np.max(diagonal, axis=0)
    high = low + 2 * np.max(off_diagonal, axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        pivot = middle - diagonal[0]
        is_above = pivot > 0
        for entry, beside in zip(diagonal[1:], off_diagonal, strict=True):
            pivot = middle - entry - beside**2 / np.where(is_above, pivot, 1)
            is_above &= pivot > 0
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    return high
