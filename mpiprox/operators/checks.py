"""Checking the dimensions and coordinates given to operators, and what users' operators return."""

from collections.abc import Sequence

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError


def common_dimension(dimensions: list[int | None]) -> int | None:
    """The dimension on which the parts of an operator agree; None if none of them fixes one."""
    known = {dimension for dimension in dimensions if dimension is not None}
    if len(known) > 1:
        raise InputError(f"the parts of an operator have dimensions {sorted(known)}")
    return known.pop() if known else None


def checked_coordinates(coordinates: Sequence[int] | Ints, dimension: int | None) -> Ints:
    """The coordinates of x on which an operator acts. They must be as many as its dimension."""
    array = np.asarray(coordinates)
    is_listed = array.ndim == 1 and array.size and array.dtype.kind in "iu"
    if not is_listed or not _are_distinct_from_0(np.sort(array)):
        raise InputError("coordinates must be a range or list of distinct numbers from 0")
    common_dimension([dimension, len(array)])
    return array


def _are_distinct_from_0(ascending: Ints) -> bool:
    return bool(ascending[0] >= 0) and not np.count_nonzero(ascending[1:] == ascending[:-1])


def require_room(coordinates: Ints, d: int) -> None:
    if coordinates.max() >= d:
        raise InputError(f"x has {d} coordinates, counted from 0, so no {coordinates.max()}")


def checked_result(result: object, shape: tuple[int, ...], source: str) -> Floats:
    """What a user's code has returned. Broadcasting would accept a wrong shape in silence."""
    array = np.asarray(result)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{source} must return real numbers; does it lack a return?")
    if array.shape != shape:
        raise InputError(f"{source} gave shape {array.shape}, where the points need {shape}")
    return array
