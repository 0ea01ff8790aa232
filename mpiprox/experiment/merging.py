"""The operators of users that hold few coordinates, merged into a few that take the whole of z.

CVXPY takes milliseconds for each expression, and work in proportion to z for each mention of z.
One sparse matrix for all users' rows costs it no more than one user does.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets, sums_by
from mpiprox.operators.balls import Balls
from mpiprox.operators.calculus import Sliced
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Separable
from mpiprox.operators.set_calculus import SlicedSet
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Slabs
from mpiprox.operators.terms import RowTerms, Terms, identity, terms_of
from mpiprox.problems.gathered import GatheredProblem

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Unmerged(NamedTuple):
    """What is left of one user, and the entries of z that it takes."""

    places: Ints
    objectives: list[Objective]
    sets: list[ConvexSet]


class MergedUsers:
    """All users as `terms`, `sets` and `balls` in z, and the `unmerged` rest."""

    def __init__(self, problem: GatheredProblem) -> None:
        self._size = problem.size
        self._separable: list[tuple[Separable, Ints]] = []
        self._rows: list[tuple[RowTerms, Ints]] = []
        self._quadratics: list[tuple[Floats | csr_array, Ints]] = []
        self._slabs: list[tuple[Slabs, Ints]] = []
        self._lower = np.full(self._size, -np.inf)
        self._upper = np.full(self._size, np.inf)
        #: Single balls with their places, by their dimension.
        self.balls: dict[int, list[tuple[Balls, Ints]]] = {}
        self.unmerged: list[Unmerged] = []
        for index, user in enumerate(problem.users):
            self._add(user.objective, user.sets, problem.places(index))
        separable, further_kinks = self._merged_separable()
        rows = [*self._merged_rows(), *further_kinks]
        self.terms = Terms([separable], rows, quadratics=self._merged_quadratics())
        # Two boxes, since one would refuse bounds that cross. The solver reports those.
        self.sets: list[ConvexSet] = [Box(lower=self._lower), Box(upper=self._upper)]
        if self._slabs:
            self.sets.append(self._merged_slabs())

    def all_terms(self) -> Terms:
        """With the unmerged objectives."""
        opaque: list[Objective] = [
            Sliced(f, user.places.tolist()) for user in self.unmerged for f in user.objectives
        ]
        return Terms(self.terms.separable, self.terms.rows, opaque, self.terms.quadratics)

    def all_sets(self) -> list[ConvexSet]:
        """With the balls and the unmerged sets."""
        balls = [SlicedSet(*placed) for alike in self.balls.values() for placed in alike]
        rest = [SlicedSet(part, user.places) for user in self.unmerged for part in user.sets]
        return [*self.sets, *balls, *rest]

    def _add(self, objective: Objective, sets: list[ConvexSet], places: Ints) -> None:
        terms = terms_of(objective, len(places))
        self._quadratics += [(matrix, places) for matrix in terms.quadratics]
        self._separable += [(g, places) for g in terms.separable]
        self._rows += [(rows, places) for rows in terms.rows]
        other_sets = []
        for part in sets:
            if is_plain(part, Box, "conic"):
                self._lower[places] = np.maximum(self._lower[places], part.lower)
                self._upper[places] = np.minimum(self._upper[places], part.upper)
            elif is_plain(part, Slabs, "conic"):
                self._slabs.append((part, places))
            elif is_plain(part, Balls, "conic") and part.count == 1:
                self.balls.setdefault(len(places), []).append((part, places))
            else:
                other_sets.append(part)
        if terms.opaque or other_sets:
            self.unmerged.append(Unmerged(places, terms.opaque, other_sets))

    def _merged_separable(self) -> tuple[Separable, list[RowTerms]]:
        """A `Separable` has one kink in each coordinate, so any further ones become rows."""
        ends = offsets([len(own) for _, own in self._separable])
        places = np.empty(ends[-1], np.int64)
        a, b, linear, square = np.empty((4, ends[-1]))
        for (g, own), start, end in zip(self._separable, ends, ends[1:], strict=False):
            places[start:end] = own
            a[start:end] = g.a
            b[start:end] = g.b
            linear[start:end] = g.linear
            square[start:end] = g.square
        distinct, group = np.unique(np.stack([places, b])[:, a > 0], axis=1, return_inverse=True)
        kinked = distinct[0].astype(np.int64)
        kinks = distinct[1]
        weights = sums_by(group.ravel(), a[a > 0], len(kinks))
        is_first = np.diff(kinked, prepend=-1) > 0
        merged = Separable(
            sums_by(kinked[is_first], weights[is_first], self._size),
            sums_by(kinked[is_first], kinks[is_first], self._size),
            sums_by(places, linear, self._size),
            sums_by(places, square, self._size),
            sum(g.constant for g, _ in self._separable),
        )
        if is_first.all():
            return merged, []
        rows = identity(self._size)[kinked[~is_first]]
        slopes = weights[~is_first]
        return merged, [RowTerms.around(rows, kinks[~is_first], -slopes, slopes)]

    def _merged_rows(self) -> list[RowTerms]:
        """One for the logistic losses, and one for all others."""
        merged = []
        vectors = [own.name for own in fields(RowTerms) if own.name not in ("matrix", "logistic")]
        for logistic in False, True:
            parts = [(rows, places) for rows, places in self._rows if rows.logistic == logistic]
            if parts:
                matrix = self._stacked([(rows.matrix, places) for rows, places in parts])
                joined = {
                    name: np.concatenate([getattr(rows, name) for rows, _ in parts])
                    for name in vectors
                }
                merged.append(RowTerms(matrix, **joined, logistic=logistic))
        return merged

    def _merged_quadratics(self) -> list["csr_array"]:
        if not self._quadratics:
            return []
        selection = identity(self._size)[np.concatenate([own for _, own in self._quadratics])]
        return [(selection.T @ self._stacked(self._quadratics)).tocsr()]

    def _merged_slabs(self) -> Slabs:
        matrix = self._stacked([(slabs.matrix(), places) for slabs, places in self._slabs])
        return Slabs(matrix, *np.concatenate([slabs.bounds for slabs, _ in self._slabs]).T)

    def _stacked(self, parts: "list[tuple[Floats | csr_array, Ints]]") -> "csr_array":
        """The matrices one below the other, each with its columns at its places."""
        import scipy.sparse

        counts = []
        columns = []
        values = []
        for matrix, places in parts:
            if isinstance(matrix, np.ndarray):
                row, column = np.nonzero(matrix)
                counts.append(np.bincount(row, minlength=len(matrix)))
                values.append(matrix[row, column])
            else:
                compressed = matrix.tocsr()
                column = compressed.indices
                counts.append(np.diff(compressed.indptr))
                values.append(compressed.data)
            columns.append(places[column])
        ends = offsets(np.concatenate(counts))
        stored = np.concatenate(values), np.concatenate(columns), ends
        return scipy.sparse.csr_array(stored, shape=(len(ends) - 1, self._size))
