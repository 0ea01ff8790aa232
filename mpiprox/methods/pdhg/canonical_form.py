"""The users' objectives and sets, sorted into the three kinds that the method treats."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets
from mpiprox.methods.pdhg.blocks import Blocks, BlockSource
from mpiprox.methods.pdhg.bounds import Bounds, GivenBounds
from mpiprox.methods.pdhg.memory import bytes_needed
from mpiprox.methods.pdhg.reductions import totals
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.variables import change_variables, is_worth_whitening
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Slabs
from mpiprox.operators.terms import RowTerms, identity, terms_of
from mpiprox.problems.problem import User
from mpiprox.runtime.memory import require_memory
from mpiprox.runtime.tile import kept_users
from mpiprox.runtime.users import Users

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class CanonicalForm:
    """A rank's part of the problem. User i has the function

        g_i(x) + Σ_r φ_r(⟨a_r, x⟩) + Σ_b h_b(x),   where within `bounds`
        g_i(x) = Σ_j l1_weight_ij |x_j − kink_ij| + linear_ij x_j + square_ij x_j²/2 + constant_i.

    The φ_r are its `rows`: first its losses, and then its slabs, scaled to unit length. The h_b are
    its `blocks`. Everything is in the changed `variables`, unless its name says "original".

    All ranks build theirs together, and the attributes named "has" or "total" are of the whole
    network. Only the blocks' duals change afterwards.
    """

    def __init__(self, users: Users) -> None:
        self.d = d = users.shape[2]
        parts = _SortedOperators(kept_users(users.tiles), d)
        self.bounds = Bounds(users, parts.bounds)
        blocks, losses, slabs, entries, l1_weight = totals(users, *parts.counts(), parts.l1_weight)
        self.has_blocks = bool(blocks)
        #: Whether there may be sets besides the bounds.
        self.has_sets = bool(blocks or slabs)

        # A change of variables is for fitting data. Bounds, blocks and kinks would lose their
        # simple prox if their coordinates became combinations of the new ones.
        may_change = self.bounds.is_free & bool(losses and not blocks)
        whitens = bool(may_change.all()) and is_worth_whitening(
            users.count, int(losses + slabs), d, int(entries)
        )
        may_be_pivot = may_change & (l1_weight == 0)
        if whitens:
            parts.turn_kinks_into_rows()
            l1_weight = np.zeros(d)

        terms = [own + more for own, more in zip(parts.losses, parts.slabs, strict=True)]
        needed = bytes_needed(terms, parts.blocks, d, whitens)
        require_memory(users, needed, "pdhg's copies of the users' rows and sets")
        self.blocks = Blocks(parts.blocks, len(terms), d)
        rows = RowMatrix(terms, d)
        #: By row, the number of its slab among the user's sets, and the length that it was divided
        #: by. A loss has −1 and 1.
        self.set_numbers = np.full(len(rows), -1)
        self.set_numbers[rows.is_slab] = np.concatenate(parts.slab_numbers)
        self.row_lengths = np.ones(len(rows))
        self.row_lengths[rows.is_slab] = np.concatenate(parts.slab_lengths)

        #: For the certificate of unboundedness, by original coordinate: the sizes of the costs, and
        #: the root of the curvature of the squared losses.
        self.original_cost_size, curvature = totals(
            users, parts.cost_sizes, rows.hessian_diagonals()
        )
        self.original_root_curvature = np.sqrt(curvature)

        self.variables, self.rows, self.linear, self.square = change_variables(
            users, rows, parts.linear, parts.square, may_be_pivot, whitens
        )
        self.l1_weight = parts.l1_weight
        self.kink = parts.kink
        self.constant = parts.constant
        self.total_l1_weight = l1_weight
        #: The cost's size is Σ_i |linear_i| + l1_weight_i, in which nothing cancels.
        self.total_linear, self.total_cost_size, self.total_square = totals(
            users, self.linear, np.abs(self.linear) + self.l1_weight, self.square
        )

    def separable_values(self, x: Floats) -> Floats:
        """g_i by user, at one x or at each user's own. The bounds are not checked."""
        terms = self.l1_weight * np.abs(x - self.kink) + (self.linear + self.square * x / 2) * x
        return terms.sum(axis=1) + self.constant

    def nearest_subgradients(self, x: Floats, target: Floats) -> tuple[Floats, Floats]:
        """By user, the subgradient of g_i at x_i that is nearest to `target`. It comes in two
        parts: that of the objective, and a normal to the bounds."""
        gradient = self.linear + self.square * x
        lowest = gradient + np.where(x > self.kink, self.l1_weight, -self.l1_weight)
        highest = gradient + np.where(x < self.kink, -self.l1_weight, self.l1_weight)
        subgradient = np.clip(target, lowest, highest)
        rest = target - subgradient
        is_at_bound = np.where(rest > 0, x >= self.bounds.upper, x <= self.bounds.lower)
        return subgradient, rest * is_at_bound


class _SortedOperators:
    """The parts of the canonical form in the original variables, as each user finds them among its
    own operators, without any message."""

    def __init__(self, users: list[User], d: int) -> None:
        self._d = d
        self.l1_weight, self.kink, self.linear, self.square = np.zeros((4, len(users), d))
        self.constant = np.zeros(len(users))
        #: By user, Σ |linear| + l1_weight over its separable terms, before any of them cancel.
        self.cost_sizes = np.zeros((len(users), d))
        self.losses: list[list[RowTerms]] = [[] for _ in users]
        self.slabs: list[list[RowTerms]] = [[] for _ in users]
        self.slab_numbers: list[Ints] = [np.empty(0, np.int64)]
        self.slab_lengths: list[Floats] = [np.empty(0)]
        self.blocks: list[BlockSource] = []
        self.bounds: list[GivenBounds] = []
        for place, user in enumerate(users):
            self._add_objective(place, user.objective)
            self._add_sets(place, user.sets)

    def counts(self) -> Ints:
        """Four arrays by user: how many sources of blocks, losses, slabs and entries it has."""
        counts = np.zeros((4, len(self.losses)), np.int64)
        for source in self.blocks:
            counts[0, source.user] += 1
        for user, (losses, slabs) in enumerate(zip(self.losses, self.slabs, strict=True)):
            counts[1, user] = sum(terms.matrix.shape[0] for terms in losses)
            counts[2, user] = sum(terms.matrix.shape[0] for terms in slabs)
            counts[3, user] = sum(terms.matrix.size for terms in losses + slabs)
        return counts

    def turn_kinks_into_rows(self) -> None:
        for user, losses in enumerate(self.losses):
            losses += _kinks_as_rows(self.l1_weight[user], self.kink[user])
        self.l1_weight[...] = 0
        self.kink[...] = 0

    def _add_objective(self, user: int, objective: Objective) -> None:
        terms = terms_of(objective, self._d)
        for g in terms.separable:
            self.linear[user] += g.linear
            self.square[user] += g.square
            self.constant[user] += g.constant
            self.cost_sizes[user] += np.abs(g.linear) + g.a
            weight = np.full(self._d, g.a)
            kink = np.full(self._d, g.b)
            # g_i has room for one kink in a coordinate, so a second one becomes a row.
            is_second = (weight > 0) & (self.l1_weight[user] > 0) & (kink != self.kink[user])
            self.losses[user] += _kinks_as_rows(weight * is_second, kink)
            fits = (weight > 0) & ~is_second
            self.l1_weight[user, fits] += weight[fits]
            self.kink[user, fits] = kink[fits]
        self.losses[user] += terms.rows
        self.blocks += [BlockSource(user, n, term) for n, term in enumerate(terms.opaque)]

    def _add_sets(self, user: int, sets: list[ConvexSet]) -> None:
        number = 0
        slabs = []
        slab_numbers = []
        for part in sets:
            if is_plain(part, Slabs):
                slabs.append(part)
                slab_numbers.append(number + np.arange(part.count))
            elif is_plain(part, Box):
                lower, upper = np.full(self._d, part.lower), np.full(self._d, part.upper)
                self.bounds.append(GivenBounds(user, np.arange(self._d), lower, upper, number))
            else:
                self.blocks.append(BlockSource(user, number, part))
            number += part.count
        if slabs:
            self._add_slabs(user, slabs, np.concatenate(slab_numbers))

    def _add_slabs(self, user: int, slabs: list[Slabs], numbers: Ints) -> None:
        """Those with a single entry become bounds, and the others rows."""
        matrix = _unit_normals(slabs, self._d)
        lengths = np.concatenate([part.lengths for part in slabs])
        lower, upper = np.concatenate([part.bounds for part in slabs]).T
        is_single = np.diff(matrix.indptr) == 1
        if is_single.any():
            entry = matrix.indptr[:-1][is_single]
            # Dividing by a negative entry swaps the two bounds.
            bounds = np.sort([lower[is_single], upper[is_single]] / matrix.data[entry], axis=0)
            as_given = matrix.data[entry] * lengths[is_single]
            self.bounds.append(
                GivenBounds(
                    user, matrix.indices[entry], bounds[0], bounds[1], numbers[is_single], as_given
                )
            )
            matrix = matrix[~is_single]
        if count := matrix.shape[0]:
            kept = ~is_single
            infinite = np.full(count, np.inf)
            self.slabs[user].append(
                RowTerms(matrix, lower[kept], upper[kept], -infinite, infinite, np.zeros(count))
            )
            self.slab_numbers.append(numbers[kept])
            self.slab_lengths.append(lengths[kept])


def _kinks_as_rows(weight: Floats, kink: Floats) -> list[RowTerms]:
    """Σ_j weight_j |x_j − kink_j| as losses with one entry each."""
    if not (has_kink := weight > 0).any():
        return []
    matrix = identity(len(weight))[has_kink] * weight[has_kink, None]
    return [RowTerms.around(matrix.tocsr(), (weight * kink)[has_kink], -1, 1)]


def _unit_normals(slabs: list[Slabs], d: int) -> csr_array:
    """The rows of all the slabs, without stored zeros."""
    import scipy.sparse

    matrices = []
    # A user may list thousands of single slabs, and SciPy is slow to make a matrix of each.
    for is_dense, group in itertools.groupby(slabs, lambda part: part.columns is None):
        parts = list(group)
        values = np.concatenate([part.normals for part in parts])
        if is_dense:
            matrices.append(scipy.sparse.csr_array(values.reshape(-1, d)))
        else:
            columns = np.concatenate([part.columns for part in parts if part.columns is not None])
            ends = offsets(np.concatenate([np.diff(part.ends) for part in parts]))
            matrices.append(scipy.sparse.csr_array((values, columns, ends), (len(ends) - 1, d)))
    matrix = matrices[0] if len(matrices) == 1 else scipy.sparse.vstack(matrices, format="csr")
    matrix.eliminate_zeros()
    return matrix
