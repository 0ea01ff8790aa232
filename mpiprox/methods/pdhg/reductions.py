"""Network-wide sums, means and maxima of several arrays at the cost of one; and two guards that
let formulas run over infinite bounds and empty rows."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Floats
from mpiprox.runtime.users import Users

#: An array of shape (users, ...), of floats, integers or truth values.
ByUser = NDArray[np.generic]


def totals(users: Users, *arrays: ByUser) -> list[Floats]:
    """The sum of each array over all users of the network, without the first axis."""
    return _reduced_together(users.sum, arrays)


def means(users: Users, *arrays: ByUser) -> list[Floats]:
    return _reduced_together(users.mean, arrays)


def maxima(users: Users, *arrays: ByUser) -> list[Floats]:
    return _reduced_together(users.max, arrays)


def _reduced_together(
    reduce: Callable[[Floats], Floats], arrays: tuple[ByUser, ...]
) -> list[Floats]:
    flat = [array.reshape(len(array), 1, -1) for array in arrays]
    joined = np.concatenate(flat, axis=2, dtype=np.float64)
    reduced = reduce(joined)[0, 0]
    results = []
    first = 0
    for array in arrays:
        end = first + math.prod(array.shape[1:])
        # [()] turns an array without axes into a number.
        results.append(reduced[first:end].reshape(array.shape[1:])[()])
        first = end
    return results


def finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def positive_or_one(values: Floats) -> Floats:
    """Values that are safe to divide by, and whose logarithm is 0 where there was nothing."""
    return np.where(values > 0, values, 1.0)
