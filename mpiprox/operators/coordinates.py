"""Checking the lengths and the slices of x on which operators act."""

from collections.abc import Sequence

import numpy as np

from mpiprox.common.arrays import Ints
from mpiprox.common.errors import InputError


def common_dimension(dimensions: list[int | None]) -> int | None:
    known = {dimension for dimension in dimensions if dimension is not None}
    if len(known) > 1:
        raise InputError(f"the parts of an operator have dimensions {sorted(known)}")
    return known.pop() if known else None


def checked_coordinates(coordinates: Sequence[int], dimension: int | None) -> Ints:
    """For an operator of that dimension, if it has one."""
    array = np.asarray(coordinates)
    is_listed = array.ndim == 1 and array.dtype.kind in "iu"
    if not is_listed or array.min() < 0 or len(np.unique(array)) < len(array):
        raise InputError("coordinates must be a range or list of distinct numbers from 0")
    common_dimension([dimension, len(array)])
    return array


def require_room(coordinates: Ints, d: int) -> None:
    if coordinates.max() >= d:
        raise InputError(f"x has {d} coordinates, counted from 0, so no {coordinates.max()}")
