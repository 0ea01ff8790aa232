"""Array types, and the check that every array from a user goes through."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiprox.common.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


class Entries(NamedTuple):
    """Part of a run's state as a table that does not depend on the partition, for checkpoints.

    Row n has `labels[n]` = (user, sample, key) and `values[n]`. The key tells apart a user's
    several entries in one sample, such as those of its links or its sets.
    """

    labels: Ints
    values: Floats

    @classmethod
    def merged(cls, parts: "Sequence[Entries]", width: int) -> "Entries":
        """All the entries, sorted by label."""
        labels = np.concatenate([np.empty((0, 3), np.int64), *(part.labels for part in parts)])
        values = np.concatenate([np.empty((0, width)), *(part.values for part in parts)])
        order = np.argsort(label_keys(labels), kind="stable")
        return cls(labels[order], values[order])

    @classmethod
    def of(cls, points: Floats) -> "Entries":
        """One entry for each point of an array of shape (users, samples, ...)."""
        labels = np.zeros((points.shape[0] * points.shape[1], 3), dtype=np.int64)
        labels[:, 0], labels[:, 1] = np.divmod(np.arange(len(labels)), points.shape[1])
        return cls(labels, points.reshape(len(labels), -1))

    @staticmethod
    def labels_in_order(user: Ints) -> Ints:
        """For entries in order of user: sample 0, and as the key the place among the user's."""
        place = np.arange(len(user)) - np.searchsorted(user, user)
        return np.stack((user, np.zeros_like(user), place), axis=1)

    def at(self, labels: Ints) -> Floats:
        """The values under these labels, or zeros where there is none. `self` must be sorted."""
        keys = label_keys(np.concatenate((self.labels, labels)))
        # The −1 matches nothing, and is what a label beyond the last entry finds.
        known = np.append(keys[: len(self.labels)], -1)
        wanted = keys[len(self.labels) :]
        place = np.searchsorted(known[:-1], wanted)
        found = known[place] == wanted
        values = np.zeros((len(labels), self.values.shape[1]))
        values[found] = self.values[place[found]]
        return values


def label_keys(labels: Ints) -> Ints:
    """One integer for each label, in the labels' lexicographic order."""
    user, sample, key = labels.T
    return (user * (sample.max(initial=0) + 1) + sample) * (key.max(initial=0) + 1) + key


def real_array(name: str, data: ArrayLike, *ndims: int, infinite: bool = False) -> Floats:
    """`data` as a C-ordered float array with one of the given numbers of axes and no NaN."""
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of real numbers") from None
    if array.dtype.kind not in "biuf":
        shown = repr(data) if not array.ndim else array.dtype
        raise InputError(f"{name} must hold real numbers, not {shown}")
    if array.ndim not in ndims:
        wanted = " or ".join(map(str, ndims))
        advice = "; for a matrix variable, give its .ravel()" if ndims == (0, 1) else ""
        raise InputError(f"{name} must have {wanted} axes, but has shape {array.shape}{advice}")
    array = np.asarray(array, dtype=np.float64, order="C")
    good = ~np.isnan(array) if infinite else np.isfinite(array)
    # On the small arrays of many users, this is several times as fast as `good.all()`.
    if np.count_nonzero(good) < array.size:
        raise InputError(f"{first_entry(name, array, ~good)}; it must be a finite number")
    return array


def nonnegative_array(name: str, data: ArrayLike, *ndims: int) -> Floats:
    array = real_array(name, data, *ndims)
    if np.count_nonzero(array < 0):
        raise InputError(f"{first_entry(name, array, array < 0)}; it must not be negative")
    return array


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    lengths = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else ()
    if not lengths or not all(hasattr(n, "__index__") and n >= 1 for n in lengths):
        raise InputError(f"shape is {shape!r}; it must be whole numbers from 1, such as (3, 4)")
    return tuple(map(int, lengths))


def first_entry(name: str, array: Floats, where: Bools) -> str:
    """Words for the first marked entry, such as 'radius[3] is -1'."""
    position = tuple(int(axis) for axis in np.argwhere(where)[0])
    value = "NaN" if np.isnan(array[position]) else f"{array[position]:g}"
    return f"{name}{list(position) if position else ''} is {value}"


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size].reshape(shape)


def as_one_user(x: Floats) -> Floats:
    """A copy of any number of points, as the samples of one user."""
    return np.array(x, dtype=np.float64, order="C").reshape(1, -1, x.shape[-1])


def point_by_point(function: Callable[..., ArrayLike], x: Floats, *more: Floats) -> Floats:
    """The function of a copy of each point, and of that point's entry in any further arrays."""
    points = x.reshape(-1, x.shape[-1]).astype(np.float64)
    results = np.array([function(*arguments) for arguments in zip(points, *more, strict=True)])
    return results.reshape(x.shape[:-1] + results.shape[1:])


def norms(x: Floats) -> Floats:
    """The Euclidean norm of each point, keeping the last axis."""
    return np.sqrt((x * x).sum(axis=-1, keepdims=True))


def relative_to(size: ArrayLike) -> float:
    """The denominator of a relative error: `size`, or 1 if that is within a solver's error of 0."""
    length = float(np.asarray(size))
    return length if length > 1e-8 else 1.0


def sums_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The values added up by group, in order. np.bincount gives integers if there are none."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def offsets(counts: ArrayLike) -> Ints:
    """Where consecutive parts of these lengths start, and where the last ends: CSR's `indptr`."""
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int64)


def ranges(firsts: Ints, counts: Ints) -> Ints:
    """counts[n] consecutive numbers from firsts[n] on, for each n in turn."""
    ends = offsets(counts)
    return np.repeat(firsts - ends[:-1], counts) + np.arange(ends[-1])
