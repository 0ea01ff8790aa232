"""Array types, and the check that every array from a user goes through."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiprox.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def real_array(name: str, data: ArrayLike, *ndims: int, infinite: bool = False) -> Floats:
    """`data` as a C-ordered float array with one of the given numbers of axes and no NaN."""
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of real numbers") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim not in ndims:
        wanted = " or ".join(map(str, ndims))
        raise InputError(f"{name} must have {wanted} axes, but has shape {array.shape}")
    array = np.asarray(array, dtype=np.float64, order="C")
    good = ~np.isnan(array) if infinite else np.isfinite(array)
    if not good.all():
        raise InputError(f"{first_entry(name, array, ~good)}; it must be a finite number")
    return array


def nonnegative_array(name: str, data: ArrayLike, *ndims: int) -> Floats:
    array = real_array(name, data, *ndims)
    if (array < 0).any():
        raise InputError(f"{first_entry(name, array, array < 0)}; it must not be negative")
    return array


def first_entry(name: str, array: Floats, where: Bools) -> str:
    """Words for the first marked entry, such as 'radius[3] is -1'."""
    position = tuple(int(axis) for axis in np.argwhere(where)[0])
    value = "NaN" if np.isnan(array[position]) else f"{array[position]:g}"
    return f"{name}{list(position) if position else ''} is {value}"


def offsets(counts: ArrayLike) -> Ints:
    """Where each of several consecutive stretches starts, and where the last one ends."""
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int64)
