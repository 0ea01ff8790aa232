"""The users' operators, sorted into what the method treats differently.

User i has g_i(x) + Σ_r φ_r(⟨a_r, x⟩) + Σ_b h_b(x). g_i is separable and includes all users' bounds;
the φ_r are slabs and losses; and each h_b is a block, known only by its prox.
"""

from dataclasses import dataclass, field

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.methods.pdhg.blocks import Blocks, Member
from mpiprox.methods.pdhg.bounds import Bounds, Limits
from mpiprox.methods.pdhg.rows import Rows
from mpiprox.methods.pdhg.sums import totals
from mpiprox.methods.pdhg.variables import change_variables, is_worth_whitening
from mpiprox.operators.balls import Balls
from mpiprox.operators.objective import Objective
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.set_stack import BallPiece, CompiledPiece, Piece, PythonPiece, SlabPiece
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.terms import RowTerms, identity, terms_of
from mpiprox.runtime.users import Users


@dataclass
class _Found:
    """What has been found among a rank's users so far."""

    #: By user, the sizes of the linear terms and of the kinks' slopes, before any cancel.
    cost_sizes: Floats
    losses: list[list[RowTerms]] = field(default_factory=list)
    slabs: list[list[RowTerms]] = field(default_factory=list)
    #: For each slab, the number of its set and what its row was divided by.
    numbers: list[Ints] = field(default_factory=lambda: [np.empty(0, np.int64)])
    lengths: list[Floats] = field(default_factory=lambda: [np.empty(0)])
    members: list[Member] = field(default_factory=list)
    limits: list[Limits] = field(default_factory=list)


class Form:
    """g_i(x) = Σ_j weight |x_j − kink| + linear x_j + square x_j²/2, plus a constant.

    Everything is in the changed variables, which `variables` maps back.
    """

    def __init__(self, users: Users) -> None:
        count, _, self.d = users.shape
        self.weight, self.kink, self.linear, self.square = np.zeros((4, count, self.d))
        self.constant = np.zeros(count)
        found = _Found(np.zeros((count, self.d)))
        for tile in users.tiles:
            for place, f in enumerate(tile.objective.objectives()):
                user = tile.rows.start + place
                found.losses.append([])
                found.slabs.append([])
                self._add_objective(found, user, f)
                for piece in tile.sets.pieces:
                    if piece.counts[place]:
                        self._add_sets(found, user, piece, place)
        self.bounds = Bounds(users, found.limits)
        self.blocks = Blocks(found.members, count, self.d)
        blocks = np.bincount(self.blocks.user, minlength=count)
        sizes = np.array([_sizes(*own) for own in zip(found.losses, found.slabs, strict=True)])
        blocks, (losses, slabs, entries), weight = totals(users, blocks, sizes, self.weight)
        #: Whether any user has blocks; and whether any may have sets besides bounds.
        self.has_blocks, self.has_sets = bool(blocks), bool(blocks or slabs)

        may_mix = self.bounds.is_free & bool(losses and not blocks)
        whitens = may_mix.all() and is_worth_whitening(users.count, losses + slabs, self.d, entries)
        untouched = may_mix & (weight == 0)
        if whitens:
            # A kink cannot stay in the prox once its coordinate is a mixture.
            for user, own in enumerate(found.losses):
                own += self._kinks_as_rows(self.weight[user], self.kink[user])
            self.weight[...], self.kink[...], weight = 0, 0, 0 * weight
        rows = Rows([a + b for a, b in zip(found.losses, found.slabs, strict=True)], self.d)
        #: For each row, the number of its set and what it was divided by; −1 and 1 for a loss.
        self.set_numbers, self.lengths = np.full(len(rows), -1), np.ones(len(rows))
        self.set_numbers[rows.is_slab] = np.concatenate(found.numbers)
        self.lengths[rows.is_slab] = np.concatenate(found.lengths)
        #: Sums over all users, by coordinate before the change of variables.
        self.own_cost_size, curvature = totals(users, found.cost_sizes, rows.curvatures())
        self.own_root_curvature = np.sqrt(curvature)
        self.variables, self.rows, self.linear, self.square = change_variables(
            users, rows, self.linear, self.square, untouched, whitens
        )
        #: Sums over all users.
        self.total_weight = weight
        self.cost, self.cost_size, self.total_square = totals(
            users, self.linear, np.abs(self.linear) + self.weight, self.square
        )

    def _add_objective(self, found: _Found, user: int, f: Objective) -> None:
        terms = terms_of(f, self.d)
        for g in terms.separable:
            self.linear[user] += g.linear
            found.cost_sizes[user] += np.abs(g.linear) + g.a
            self.square[user] += g.square
            self.constant[user] += g.constant
            weight, kink = np.full(self.d, g.a), np.full(self.d, g.b)
            # The prox has room for one kink in a coordinate; a second one becomes a row.
            clashes = (weight > 0) & (self.weight[user] > 0) & (kink != self.kink[user])
            found.losses[user] += self._kinks_as_rows(weight * clashes, kink)
            fits = (weight > 0) & ~clashes
            self.weight[user, fits] += weight[fits]
            self.kink[user, fits] = kink[fits]
        found.losses[user] += terms.rows
        found.members += [Member(user, n, term) for n, term in enumerate(terms.opaque)]

    def _kinks_as_rows(self, weight: Floats, kink: Floats) -> list[RowTerms]:
        if not (kinked := weight > 0).any():
            return []
        matrix = identity(self.d)[kinked] * weight[kinked, None]
        return [RowTerms.around(matrix.tocsr(), (weight * kink)[kinked], -1, 1)]

    def _add_sets(self, found: _Found, user: int, piece: Piece, place: int) -> None:
        own, first = slice(*piece.starts[place : place + 2]), int(piece.first[place])
        if isinstance(piece, SlabPiece):
            self._add_slabs(found, user, piece, own, first)
        elif isinstance(piece, BallPiece):
            found.members.append(Member(user, first, Balls(piece.centres[own], piece.radii[own])))
        elif isinstance(piece, CompiledPiece | PythonPiece):
            for number, part in enumerate(piece.sets[own], first):
                if is_plain(part, Box):
                    sides = np.full(self.d, part.lower), np.full(self.d, part.upper)
                    found.limits.append(Limits(user, np.arange(self.d), *sides, number))
                else:
                    found.members.append(Member(user, number, part))

    def _add_slabs(
        self, found: _Found, user: int, piece: SlabPiece, own: slice, first: int
    ) -> None:
        matrix, lengths = piece.matrix(own, self.d), piece.lengths[own]
        *_, bounds = piece.stored
        lower, upper = bounds[own].T
        numbers = first + np.arange(len(lengths))
        single = np.diff(matrix.indptr) == 1
        if single.any():
            entry = matrix.indptr[:-1][single]
            low, high = np.sort([lower[single], upper[single]] / matrix.data[entry], axis=0)
            given = matrix.data[entry] * lengths[single]
            found.limits.append(
                Limits(user, matrix.indices[entry], low, high, numbers[single], given)
            )
        if not single.all():
            kept = ~single
            limitless = np.full(kept.sum(), np.inf)
            slabs = matrix[kept] if single.any() else matrix, lower[kept], upper[kept]
            found.slabs[user].append(
                RowTerms(*slabs, -limitless, limitless, np.zeros(len(limitless)))
            )
            found.numbers.append(numbers[kept])
            found.lengths.append(lengths[kept])

    def separable_values(self, x: Floats) -> Floats:
        """g_i for each user, at one x or at each user's own."""
        terms = self.weight * np.abs(x - self.kink) + (self.linear + self.square * x / 2) * x
        return terms.sum(axis=1) + self.constant

    def nearest_subgradients(self, x: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        """The subgradient of g_i at x_i that is nearest to `wanted`, as the objective's part and
        the bounds' normal."""
        smooth = self.linear + self.square * x
        least = smooth + np.where(x > self.kink, self.weight, -self.weight)
        most = smooth + np.where(x < self.kink, -self.weight, self.weight)
        slope = np.clip(wanted, least, most)
        rest = wanted - slope
        is_held = np.where(rest > 0, x >= self.bounds.upper, x <= self.bounds.lower)
        return slope, rest * is_held


def _sizes(losses: list[RowTerms], slabs: list[RowTerms]) -> tuple[int, int, int]:
    """The numbers of a user's rows of each kind, and of their stored entries."""
    entries = sum(terms.matrix.size for terms in losses + slabs)
    return sum(len(terms.low) for terms in losses), sum(len(terms.low) for terms in slabs), entries
