"""Several network-wide sums or maxima in one call, and small helpers for sizes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.runtime.users import Users


def totals(users: Users, *arrays: Any) -> list[Any]:
    """The sum over all users of each array of shape (users, ...)."""
    return _together(users.sum, arrays)


def maxima(users: Users, *arrays: Any) -> list[Any]:
    return _together(users.max, arrays)


def _together(reduce: Callable[[Floats], Floats], arrays: tuple[Any, ...]) -> list[Any]:
    joined = np.concatenate([array.reshape(len(array), 1, -1) for array in arrays], axis=2)
    reduced, first, found = reduce(joined)[0, 0], 0, []
    for array in arrays:
        end = first + math.prod(array.shape[1:])
        found.append(reduced[first:end].reshape(array.shape[1:])[()])
        first = end
    return found


def finite(values: Floats) -> Floats:
    """With zero in place of what is infinite."""
    return np.where(np.isfinite(values), values, 0.0)


def or_one(values: Floats) -> Floats:
    """With one in place of what is not positive."""
    return np.where(values > 0, values, 1.0)


def geometric_mean(values: Floats) -> float:
    """Of the positive values; 1 if there are none."""
    return math.exp(np.log(or_one(values)).sum() / max(np.count_nonzero(values > 0), 1))
