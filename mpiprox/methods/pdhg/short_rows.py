"""A faster dual step for users whose rows are short, as those of linear programs are.

Going row by row, most of the time is spent on mispredicted branches and on waiting for scattered
writes. So for such users the step is three passes without either: Ax̄, the new duals, and Aᵀy⁺. Each
sum keeps its order. That also leaves room for the round in which the shared rows are added up,
and for the projection onto the cones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiprox import kernels
from mpiprox.common.arrays import Bools, Floats, Ints, offsets
from mpiprox.common.errors import InputError
from mpiprox.kernels.pdhg_twins import SLICE_HEIGHT
from mpiprox.methods.pdhg.rows import RowMatrix

#: A user's rows are short if they have at most this many entries on average.
_MOST_ENTRIES = 32
#: With fewer rows on a rank, the two further calls cost more than they save.
_FEWEST_ROWS = 200
#: Rows are sorted by length only within windows of this many, so that a pass stays in the cache.
_WINDOW = 4096


class SlicedMatrix(NamedTuple):
    """A sparse matrix in the sliced ELLPACK format, which kernels/pdhg_twins.py describes."""

    lengths: Ints
    targets: NDArray[np.int32]
    sources: NDArray[np.int32]
    values: Floats

    @classmethod
    def of(cls, targets: Ints, counts: Ints, sources: Ints, values: Floats) -> "SlicedMatrix":
        """From compressed rows, of which the n-th has counts[n] entries and fills targets[n]."""
        order = np.lexsort((counts, np.arange(len(counts)) // _WINDOW))
        # The last slice is filled up with repeats of its last row.
        order = np.append(order, order[-1:].repeat(-len(order) % SLICE_HEIGHT))
        by_slice = order.reshape(-1, SLICE_HEIGHT)
        lengths = counts[by_slice].max(axis=1)
        rows = by_slice.repeat(lengths, axis=0)
        step = (np.arange(len(rows)) - offsets(lengths)[:-1].repeat(lengths))[:, None]
        is_entry = step < counts[rows]
        entry = np.where(is_entry, offsets(counts)[rows] + step, 0)
        return cls(
            lengths,
            targets[by_slice].astype(np.int32),
            sources[entry].astype(np.int32),
            np.where(is_entry, values[entry], 0.0),
        )


class ShortRows:
    """The short rows of a rank in both directions, and a list of its other rows."""

    def __init__(self, rows: RowMatrix, is_short: Bools) -> None:
        self._shared = rows.shared
        self._cones = rows.cones
        short = np.flatnonzero(is_short)
        row, place = rows.positions()
        entries = np.flatnonzero(is_short[row])
        row = row[entries]
        place = place[entries]
        values = rows.values[entries]
        self._forward = SlicedMatrix.of(short, np.diff(rows.ends)[short], place, values)
        by_place = np.argsort(place, kind="stable")
        counts = np.bincount(place, minlength=rows.firsts[-1])
        self._transposed = SlicedMatrix.of(
            np.arange(len(counts)), counts, row[by_place], values[by_place]
        )
        #: The short rows as spans, each by its first row and its end.
        self._spans = np.flatnonzero(np.diff(is_short, prepend=False, append=False)).reshape(-1, 2)
        #: By row, Ax̄ and then y⁺.
        self._by_row = np.zeros(len(rows))
        #: The other rows, and where each user's begin among them.
        self.others = np.flatnonzero(~is_short)
        self.starts_of_others = offsets(np.bincount(rows.user[self.others], minlength=rows.users))

    def ascend(
        self, halpern_weight: float, message: Floats, coefficients: Floats, y: Floats, aty: Floats
    ) -> None:
        """Move their y by Halpern's rule, compute y⁺, and set `aty` to their part of Aᵀy⁺."""
        by_row = self._by_row
        kernels.sliced_times(*self._forward, message.reshape(-1), by_row)
        if self._shared:
            places, holdings = self._shared
            by_row[places] = holdings.sum(by_row[places][:, None], in_place=True)[:, 0]
        kernels.pdhg_step_duals(halpern_weight, self._spans, coefficients, y, by_row)
        if cones := self._cones:
            _, _, image = y.T
            image[cones.places] = cones.to_polar(by_row)[cones.places]
        kernels.sliced_times(*self._transposed, by_row, aty.reshape(-1))


def short_rows(rows: RowMatrix, is_required: bool) -> ShortRows | None:
    """None if all rows are best taken one by one.

    The other kernel adds a row that has all its user's coordinates in another order. Where both
    must give the same bits, a user that has such a row is left to it. If the three passes are
    required, the choice depends on each user alone, and shared rows and cones count as short.
    """
    lengths = np.diff(rows.ends)
    entries = np.bincount(rows.user, lengths, rows.users)
    has_short_rows = entries <= _MOST_ENTRIES * np.diff(rows.starts)
    if not is_required:
        has_short_rows[rows.user[lengths == rows.d]] = False
    is_short = has_short_rows[rows.user]
    is_short[rows.cones.places] = True
    if rows.shared:
        is_short[rows.shared.places] = True
    elif np.count_nonzero(is_short) < (1 if is_required else _FEWEST_ROWS):
        return None
    if max(len(rows), rows.firsts[-1]) > np.iinfo(np.int32).max:
        raise InputError("pdhg takes at most 2^31 rows and coordinates on a rank; use more ranks")
    return ShortRows(rows, is_short)
