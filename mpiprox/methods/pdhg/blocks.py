"""The terms and sets that are known only by a prox or a projection. Each has a vector dual."""

from dataclasses import dataclass

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, Ints, sums_by
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.operators.balls import Balls
from mpiprox.operators.binding import Binding, binding_of
from mpiprox.operators.checks import checked_result
from mpiprox.operators.convex_set import ConvexSet, project_points
from mpiprox.operators.objective import Objective, batched_objective, unsolved
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.simple_sets import L1Ball, Simplex


@dataclass(frozen=True)
class BlockSource:
    """An operator of one user that becomes a block; or `Balls`, which become one each."""

    user: int
    #: The number of its first set among the user's sets; for an objective, among its terms.
    number: int
    operator: Objective | ConvexSet

    @property
    def count(self) -> int:
        return self.operator.count if is_plain(self.operator, Balls) else 1


class Blocks:
    """The blocks of those of a rank's users that have one width d, in order, with their duals.

    A block is a function h(x), or a set, whose part of A is the identity. Only *active* blocks have
    a dual and take part in an iteration. Each of them shortens the primal step, and most balls
    never matter. So a ball becomes active only once it has been its user's most violated one at a
    major iteration, and then stays so. All other blocks are always active.

    `active` and `y` are part of the method's state; everything else is constant. An argument
    `blocks` holds places in the list of all blocks.
    """

    def __init__(self, sources: list[BlockSource], layout: Layout, d: int) -> None:
        self._layout = layout
        self.users = len(layout.widths)
        self.d = d
        self._sources = sources
        # All arrays from here on have an entry for each block.
        self._source = source = np.repeat(np.arange(len(sources)), [s.count for s in sources])
        operators = [s.operator for s in sources]
        place_in_source = np.arange(len(source)) - np.searchsorted(source, source)
        self.user = np.array([s.user for s in sources], np.int64)[source]
        self.number = np.array([s.number for s in sources], np.int64)[source] + place_in_source
        self.is_set = np.array([isinstance(part, ConvexSet) for part in operators], bool)[source]
        self._is_ball = np.array([is_plain(part, Balls) for part in operators], bool)[source]
        self._compiled = np.array([_compiled(part, d) for part in operators], object)[source]
        self._in_python = ~self._is_ball & ~self._compiled.astype(bool)
        #: For a ball, its row in the table of centres and radii.
        self._ball_row = np.cumsum(self._is_ball) - 1

        balls = [part for part in operators if is_plain(part, Balls)]
        self._centres = np.concatenate([np.empty((0, d)), *(part.centres for part in balls)])
        self._radii = np.concatenate([np.empty(0), *(part.radii for part in balls)])
        self._place_in_user = np.arange(len(self)) - np.searchsorted(self.user, self.user)
        self.active: Ints = np.flatnonzero(~self._is_ball)
        #: Of shape (active blocks, iterates, d).
        self.y = np.zeros((len(self.active), 3, d))

    def __len__(self) -> int:
        return len(self.user)

    def prox(self, blocks: Ints, points: Floats, step: float) -> Floats:
        """The prox of each block at its own point. For a set that is the projection."""
        moved = points.copy()
        ball_rows = np.where(self._is_ball[blocks], self._ball_row[blocks], -1)
        kernels.project_balls(moved[:, None], ball_rows[:, None].copy(), self._centres, self._radii)
        compiled = tuple(self._compiled[blocks])
        if any(compiled):
            failed = kernels.compiled.each_prox(compiled, moved[:, None], step)
            if failed is not None:
                raise unsolved(self._operator(blocks[failed]))
        for place in np.flatnonzero(self._in_python[blocks]):
            operator = self._operator(blocks[place])
            point = moved[place : place + 1]
            if isinstance(operator, ConvexSet):
                found = project_points(operator, point)
            else:
                found = batched_objective(operator).prox(point, step)
            source = f"the prox of {type(operator).__name__}"
            point[...] = checked_result(found, point.shape, source)
        return moved

    def values(self, blocks: Ints, points: Floats) -> Floats:
        """The value of each block at its own point, with zero for the sets."""
        values = np.zeros(len(blocks))
        for place in np.flatnonzero(~self.is_set[blocks]):
            operator = self._operator(blocks[place])
            assert isinstance(operator, Objective)
            values[place] = batched_objective(operator).value(points[place : place + 1].copy())[0]
        return values

    def condition_numbers(self, sets: Ints) -> Floats:
        """As a column: by how much each set's projection magnifies the rounding of its data."""
        return np.array([getattr(self._operator(n), "_condition", 1.0) for n in sets])[:, None]

    def _operator(self, block: int) -> Objective | ConvexSet:
        return self._sources[self._source[block]].operator

    def points(self, blocks: Ints, x: Floats) -> Floats:
        """What each block's user has of a vector by user or by coordinate."""
        return self._layout.take(x, self.user[blocks], self.d)

    def violations(self, x: Floats) -> Floats:
        """x minus its projection, for every block, active or not; zero for the objectives."""
        sets = np.flatnonzero(self.is_set)
        violations = np.zeros((len(self), self.d))
        if len(sets):
            points = self.points(sets, x)
            violations[sets] = points - self.prox(sets, points, 1)
        return violations

    def sum_by_user(self, blocks: Ints, numbers: Floats) -> Floats:
        return sums_by(self.user[blocks], numbers, self.users)

    def add_to(self, vector: Floats, blocks: Ints, values: Floats) -> None:
        """Add the sum of each user's values, of shape (blocks, d), to a vector by user. The
        blocks must be in order."""
        if not len(blocks):
            return
        user = self.user[blocks]
        starts = np.append(np.flatnonzero(np.diff(user, prepend=-1)), len(user))
        terms = np.ascontiguousarray(values)
        sums = np.empty((len(starts) - 1, self.d))
        kernels.combine_nodes(terms, terms[:0], starts, np.arange(len(user)), None, False, sums)
        self._layout.add(vector, user[starts[:-1]], sums)

    def ascend(self, halpern_weight: float, message: Floats, sigma: float, aty: Floats) -> None:
        """Move y by Halpern's rule, compute y⁺, and add the blocks' part of Aᵀy⁺ to `aty`."""
        point, anchor, image = self.y.swapaxes(0, 1)
        point[...] = halpern_weight * (2 * image - point) + (1 - halpern_weight) * anchor
        # Moreau's identity gives the prox of h* from that of h.
        shifted = point / sigma + self.points(self.active, message)
        image[...] = sigma * (shifted - self.prox(self.active, shifted, 1 / sigma))
        self.add_to(aty, self.active, image)

    def most_violated_balls(self, x: Floats) -> Ints:
        """For each user, the inactive ball that its x lies furthest outside of, if there is one."""
        if len(self.active) == len(self):
            return self.active[:0]
        inactive = np.setdiff1d(np.flatnonzero(self._is_ball), self.active, assume_unique=True)
        row = self._ball_row[inactive]
        user = self.user[inactive]
        from_centres = self.points(inactive, x) - self._centres[row]
        violation = np.sqrt((from_centres**2).sum(axis=1)) - self._radii[row]
        order = np.lexsort((-violation, user))
        worst = order[np.unique(user[order], return_index=True)[1]]
        return inactive[worst[violation[worst] > 0]]

    def activate(self, blocks: Ints) -> None:
        """Those that were not active get duals of zero."""
        active = np.union1d(self.active, blocks)
        y = np.zeros((len(active), 3, self.d))
        y[np.searchsorted(active, self.active)] = self.y
        self.active = active
        self.y = y

    def tighten(self, lower: Floats, upper: Floats) -> None:
        """Narrow two vectors by user to the bounds that each one's balls and simplices imply."""
        for source in self._sources:
            own_lower, own_upper = _bounding_box(source.operator)
            lowest = self._layout.of_user(lower, source.user)
            highest = self._layout.of_user(upper, source.user)
            np.maximum(lowest, own_lower, out=lowest)
            np.minimum(highest, own_upper, out=highest)

    def labels(self, blocks: Ints, by_number: bool = False) -> Ints:
        """Their labels for `Entries`: the user, sample 0, and the place among the user's blocks or
        else the `number`."""
        user = self.user[blocks]
        key = self.number[blocks] if by_number else self._place_in_user[blocks]
        return np.stack((user, np.zeros_like(user), key), axis=1)

    def entries(self) -> Entries:
        return self._layout.parts_as_entries(self.labels(self.active), self.y)

    def restore(self, entries: Entries) -> None:
        """From the entries of all the rank's blocks."""
        labels = self._layout.labels_of_parts(entries)
        labels = labels[np.isin(labels[:, 0], self.user)]
        self.active = np.searchsorted(self.user, labels[:, 0]) + labels[:, 2]
        self.y = self._layout.parts_at(entries, labels, self.d).copy()


def blocks_by_width(sources: list[BlockSource], layout: Layout) -> list[Blocks]:
    by_width: dict[int, list[BlockSource]] = {}
    for source in sources:
        by_width.setdefault(int(layout.widths[source.user]), []).append(source)
    return [Blocks(own, layout, width) for width, own in by_width.items()]


def implied_by_blocks(groups: list[Blocks], layout: Layout) -> tuple[Floats, Floats]:
    """By user, the lower and upper bounds on x that its balls and simplices imply."""
    lower = np.full(layout.shape, -np.inf)
    upper = np.full(layout.shape, np.inf)
    for blocks in groups:
        blocks.tighten(lower, upper)
    return lower, upper


def _compiled(operator: Objective | ConvexSet, d: int) -> Binding | None:
    """The operator's prox in the kernels, if it has one. Balls have a kernel of their own."""
    if is_plain(operator, Balls):
        return None
    if isinstance(operator, ConvexSet):
        return binding_of(operator, d)
    return binding_of(operator, "prox", d)


def _bounding_box(operator: Objective | ConvexSet) -> tuple[Floats | float, Floats | float]:
    if is_plain(operator, Balls):
        radii = operator.radii[:, None]
        return (operator.centres - radii).max(axis=0), (operator.centres + radii).min(axis=0)
    if is_plain(operator, L1Ball):
        return operator.centre - operator.radius, operator.centre + operator.radius
    if is_plain(operator, Simplex):
        return 0, operator.total
    return -np.inf, np.inf
