"""The users' objectives and sets, in the kinds that the method treats."""

import numpy as np

from mpiprox.common.arrays import Floats, Ints, ranges
from mpiprox.methods.pdhg.blocks import blocks_by_width, implied_by_blocks
from mpiprox.methods.pdhg.bounds import Bounds
from mpiprox.methods.pdhg.cone_stretches import ConeStretches
from mpiprox.methods.pdhg.coupling import CouplingTerms
from mpiprox.methods.pdhg.layout import Layout, LiftedLayout, LocalLayout
from mpiprox.methods.pdhg.lifting import Lifted, lifted_parts
from mpiprox.methods.pdhg.memory import bytes_needed
from mpiprox.methods.pdhg.quadratics import Quadratics
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.sorting import Amounts, SortedOperators
from mpiprox.methods.pdhg.variables import change_variables, is_worth_whitening
from mpiprox.runtime.holdings import Holdings
from mpiprox.runtime.memory import require_memory
from mpiprox.runtime.private_holdings import with_private
from mpiprox.runtime.tile import kept_users
from mpiprox.runtime.users import Users


class CanonicalForm:
    """A rank's part of the problem. User i has the function

        g_i(x) + xᵀQ_i x/2 + Σ_r φ_r(⟨a_r, x⟩) + Σ_b h_b(x),   where within `bounds`
        g_i(x) = Σ_j l1_weight_ij |x_j − kink_ij| + linear_ij x_j + square_ij x_j²/2 + constant_i.

    The φ_r are its `rows`: those of its `lifted` parts, and its losses, slabs, cones and rows of
    the coupling, in that order. Slabs and the coupling's rows have unit length. The h_b are its
    `blocks`, and Q_i is in `quadratics`.
    Everything is in the changed `variables`, unless its name says "original". If the `layout`
    averages, all holders of a coordinate have an equal share of its terms in g.

    All ranks build theirs together, and the attributes named "has" or "total" are of the whole
    network. Only what belongs to the method's state changes afterwards.
    """

    def __init__(self, users: Users) -> None:
        own_users = kept_users(users.tiles)
        widths = _widths(users)
        #: By user.
        self.lifted = list(map(lifted_parts, own_users, widths.tolist()))
        self.coupling, self.layout = _coupling_and_layout(users, widths, self.lifted)
        layout = self.layout
        parts = SortedOperators(own_users, self.lifted, layout)
        if layout.averages:
            parts.agree_on_kinks()
        self.bounds = Bounds(layout, parts.bounds)
        l1_weight, totals = layout.totals(parts.l1_weight, numbers=(parts.amounts(),))
        amounts = Amounts(*map(int, totals))
        self.has_lifted = bool(amounts.lifted)
        has_cones = bool(amounts.cones) or self.has_lifted
        #: Without the edges of domains, which must not move the start: a resume compares that.
        self.bounds_of_sets = (
            Bounds(layout, self.bounds.of_sets) if self.has_lifted else self.bounds
        )
        self.has_blocks = bool(amounts.blocks)
        #: Whether there may be sets besides the bounds.
        self.has_sets = bool(self.has_blocks or amounts.slabs or has_cones or self.coupling)
        #: Whether rows may be skipped. Shared rows and cones need the three passes of `ShortRows`.
        self.can_screen = not (layout.is_local or has_cones)
        self.quadratics = (
            Quadratics(parts.take_quadratics(), layout) if amounts.quadratics else None
        )

        # A change of variables is for fitting data. Bounds, blocks and kinks would lose their
        # simple prox if their coordinates became combinations of the new ones, quadratics and cones
        # their sparsity, and local variables would no longer be local.
        d = layout.shape[1]
        is_fixed = bool(self.has_blocks or has_cones or amounts.quadratics or layout.is_local)
        may_change = self.bounds.is_free & (bool(amounts.losses) and not is_fixed)
        whitens = bool(may_change.all()) and is_worth_whitening(
            users.count, amounts.losses + amounts.slabs, d, amounts.entries
        )
        may_be_pivot = may_change & (l1_weight == 0)
        if whitens:
            parts.turn_kinks_into_rows()
            l1_weight = np.zeros(d)

        by_kind = zip(parts.losses, parts.slabs, parts.cones, strict=True)
        terms = [own_losses + own_slabs + own_cones for own_losses, own_slabs, own_cones in by_kind]
        if self.coupling:
            terms = [own + self.coupling.of_user(user) for user, own in enumerate(terms)]
        needed = bytes_needed(terms, parts.blocks, layout, whitens)
        require_memory(users, needed, "pdhg's copies of the users' rows and sets")
        self.blocks = blocks_by_width(parts.blocks, layout)
        #: By user, the lower and upper bounds that its balls and simplices imply.
        self.bounds_of_blocks = implied_by_blocks(self.blocks, layout)
        rows = RowMatrix(terms, layout)

        #: The rows that are the coupling's, in the order of its holdings.
        self.coupling_rows = np.empty(0, np.int64)
        #: By row, the number of its slab among the user's sets, or else −1; and the length that it
        #: was divided by, which is 1 for a loss.
        self.set_numbers = np.full(len(rows), -1)
        self.row_lengths = np.ones(len(rows))
        if self.coupling:
            counts = np.diff(self.coupling.rows.sharing.tree.starts)
            self.coupling_rows = ranges(rows.starts[1:] - counts, counts)
            self.row_lengths[self.coupling_rows] = self.coupling.lengths
            if self.coupling.is_shared:
                rows.share(self.coupling_rows, self.coupling.rows)
        heights = np.array([sum(part.height for part in own) for own in self.lifted])
        self.lifted_rows = ranges(rows.starts[:-1], heights)
        is_set = rows.is_slab.copy()
        is_set[self.lifted_rows] = False
        is_set[self.coupling_rows] = False
        is_set[rows.cones.places] = False
        #: For each row of a cone, the number of its set; −1 if it is lifted.
        self.cone_numbers = np.concatenate(parts.cone_numbers)
        self.set_numbers[is_set] = np.concatenate(parts.slab_numbers)
        self.row_lengths[is_set] = np.concatenate(parts.slab_lengths)

        #: For the certificate of unboundedness, by original coordinate: the sizes of the costs, and
        #: the root of the curvature of the squared losses.
        of_quadratics = self.quadratics.diagonal() if self.quadratics else np.zeros(layout.shape)
        self.original_cost_size, curvature, total_of_quadratics = layout.totals(
            parts.cost_sizes, rows.hessian_diagonals(), of_quadratics
        )
        self.original_root_curvature = np.sqrt(curvature + total_of_quadratics)

        self.variables, self.rows, self.linear, self.square = change_variables(
            users, rows, parts.linear, parts.square, may_be_pivot, whitens
        )
        self.stretches = ConeStretches(self.rows) if has_cones else None
        self.l1_weight = parts.l1_weight
        self.kink = parts.kink
        self.constant = parts.constant
        self.total_l1_weight = l1_weight
        #: The cost's size is Σ_i |linear_i| + l1_weight_i, in which nothing cancels.
        self.total_linear, self.total_cost_size, self.total_square = layout.totals(
            self.linear, np.abs(self.linear) + self.l1_weight, self.square
        )
        #: By coordinate, the second derivative of the squares and the quadratics.
        self.total_curvature = self.total_square + total_of_quadratics
        if layout.averages:
            self.linear[...] = self.total_linear / layout.holders
            self.square[...] = self.total_square / layout.holders
            self.l1_weight[...] = self.total_l1_weight / layout.holders
        #: Whether the g_i of this rank are linear within the bounds.
        self.is_linear = not (self.square.any() or self.l1_weight.any())

    def own_blocks(self, active: bool) -> Ints:
        """By user, how many of its blocks are active, or how many are not."""
        counts = np.zeros(self.rows.users, np.int64)
        for blocks in self.blocks:
            users = blocks.user[blocks.active] if active else np.delete(blocks.user, blocks.active)
            counts += np.bincount(users, minlength=len(counts))
        return counts

    def count_active_blocks(self) -> Floats:
        """As a vector by user. If the layout averages, that takes a round."""
        by_user = self.layout.spread(self.own_blocks(active=True).astype(np.float64))
        return self.layout.pooled(by_user) if self.has_blocks else by_user

    def unstretched(self, y: Floats) -> Floats:
        """The duals of the cones' rows as they were given, with those of the other rows."""
        return self.stretches.duals_after(-self.stretches.logarithms, y) if self.stretches else y

    def separable_values(self, x: Floats) -> Floats:
        """g_i by user, at one x or at each user's own. The bounds are not checked."""
        terms = self.l1_weight * np.abs(x - self.kink) + (self.linear + self.square * x / 2) * x
        return self.layout.sum_by_user(terms) + self.constant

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


def _widths(users: Users) -> Ints:
    widths = np.empty(len(users.numbers), np.int64)
    for tile in users.tiles:
        widths[tile.members] = tile.shape[2]
    return widths


def _coupling_and_layout(
    users: Users, widths: Ints, lifted: list[list[Lifted]]
) -> tuple[CouplingTerms | None, Layout]:
    of_x = users.holdings if isinstance(users.holdings, Holdings) else None
    coupling = (
        CouplingTerms(users.coupling, of_x)
        if users.coupling is not None and of_x is not None
        else None
    )
    auxiliaries = np.array([sum(part.auxiliaries for part in own) for own in lifted])
    holdings = with_private(users, coupling.holdings if coupling else of_x, auxiliaries)
    if holdings is None:
        return None, Layout(users)
    if of_x is None:
        return None, LiftedLayout(users, holdings)
    return coupling, LocalLayout(users, holdings, widths)
