"""The users' terms xᵀQx/2, of which only products with Q are ever taken.

Such a term is the squared loss of the rows Q^½. Their dual y has the form Q^½ w, so the method
keeps w, and needs no root. With the dual step σ_w, the step on y becomes

    w⁺ = (w + σ_w x̄)/(1 + σ_w),     and the term's part of Aᵀy⁺ is Q w⁺.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, sums_by
from mpiprox.kernels import streams
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.methods.pdhg.norms import largest_eigenvalues
from mpiprox.methods.pdhg.reductions import positive_or_one
from mpiprox.methods.pdhg.short_rows import SlicedMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Quadratics:
    """One Q for each of some of a rank's users, on the coordinates where it is not zero.

    A *compact* vector has an entry for each of those, in order of user. `w` is part of the method's
    state; everything else is constant.
    """

    def __init__(self, matrices: dict[int, csr_array], layout: Layout) -> None:
        import scipy.sparse

        self._layout = layout
        self._users = len(layout.widths)
        used = {user: np.flatnonzero(np.diff(q.indptr)) for user, q in matrices.items()}
        self._user = np.repeat(np.array([*used], np.int64), [len(own) for own in used.values()])
        self._coordinate = np.concatenate([np.empty(0, np.int64), *used.values()])
        #: Where a compact vector's entries lie in a flattened vector by user.
        self._places = layout.firsts[self._user] + self._coordinate
        blocks = [matrices[user][own][:, own] for user, own in used.items()]
        self._matrix = scipy.sparse.block_diag([*blocks, np.empty((0, 0))], format="csr")
        self._matrix.sort_indices()
        self._absolute = abs(self._matrix)
        counts = np.diff(self._matrix.indptr).astype(np.int64)
        stored = counts, self._matrix.indices, self._matrix.data
        self._sliced = SlicedMatrix.of(np.arange(len(self._user)), *stored)
        #: Of shape (compact, iterates).
        self.w = np.zeros((len(self._user), 3))

    def compact(self, x: Floats) -> Floats:
        """From a vector by user or by coordinate."""
        return np.broadcast_to(x, self._layout.shape).reshape(-1)[self._places]

    def expanded(self, compact: Floats) -> Floats:
        """As a vector by user."""
        vector = np.zeros(self._layout.shape)
        vector.reshape(-1)[self._places] = compact
        return vector

    def sum_by_user(self, compact: Floats) -> Floats:
        return sums_by(self._user, compact, self._users)

    def times(self, compact: Floats) -> Floats:
        product = np.empty(len(compact))
        kernels.sliced_times(*self._sliced, np.ascontiguousarray(compact), product)
        return product

    def sizes(self, compact: Floats) -> Floats:
        """|Q| |compact|."""
        return self._absolute @ np.abs(compact)

    def squares(self, compact: Floats) -> Floats:
        """compactᵀ Q compact, by user."""
        return self.sum_by_user(compact * self.times(compact))

    def diagonal(self) -> Floats:
        """As a vector by user."""
        return self.expanded(self._matrix.diagonal())

    def diagonal_bound(self) -> Floats:
        """As a vector by user, a diagonal matrix that is at least Q, up to an estimated norm.

        It is Gershgorin's bound for Q with its diagonal scaled to 1, so units do not matter.
        """
        units = 1 / np.sqrt(positive_or_one(self._matrix.diagonal()))
        bound = self.sizes(units) / units
        root = np.sqrt(bound)
        start = streams.uniform(0, "trial", 0, count=int(self._coordinate.max(initial=0)) + 1)
        shortening = largest_eigenvalues(
            lambda x: self.times(x / root) / root,
            start[self._coordinate] - 0.3,
            self.sum_by_user,
            lambda by_user: by_user[self._user],
        )
        return self.expanded(bound * shortening[self._user])

    def ascend(self, halpern_weight: float, message: Floats, sigma: float, aty: Floats) -> None:
        """Move w by Halpern's rule, compute w⁺, and add Q w⁺ to `aty`."""
        point, anchor, image = self.w.T
        point[...] = halpern_weight * (2 * image - point) + (1 - halpern_weight) * anchor
        image[...] = new_w = (point + sigma * message.reshape(-1)[self._places]) / (1 + sigma)
        aty.reshape(-1)[self._places] += self.times(new_w)

    def entries(self) -> Entries:
        labels = np.stack((self._user, np.zeros_like(self._user), self._coordinate), axis=1)
        return Entries(labels, self.w)

    def restore(self, entries: Entries) -> None:
        self.w[...] = entries.values
