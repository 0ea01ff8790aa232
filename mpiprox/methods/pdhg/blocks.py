"""The terms and sets that are known only by a prox or a projection. Each has a vector dual."""

from dataclasses import dataclass

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.operators.balls import Balls
from mpiprox.operators.binding import Binding, binding_of
from mpiprox.operators.checks import checked_result
from mpiprox.operators.convex_set import ConvexSet, project_points
from mpiprox.operators.objective import Objective, batched_objective, unsolved
from mpiprox.operators.simple_sets import L1Ball, Simplex


@dataclass(frozen=True)
class Member:
    user: int
    #: The number of its first set among the user's sets; for an objective, among its terms.
    number: int
    operator: Objective | ConvexSet


def _bound(operator: Objective | ConvexSet, d: int) -> Binding | None:
    if type(operator) is Balls:
        return None
    return (
        binding_of(operator, d)
        if isinstance(operator, ConvexSet)
        else binding_of(operator, "prox", d)
    )


class Blocks:
    """One block for each ball, and for each other member, in order of user.

    Most balls never matter, and each block in use shortens the steps. So a ball is taken into
    use only once it has been its user's most violated one.
    """

    def __init__(self, members: list[Member], users: int, d: int) -> None:
        self.users, self.d = users, d
        balls = [m.operator for m in members if type(m.operator) is Balls]
        self._centres = np.concatenate([np.empty((0, d)), *(part.centres for part in balls)])
        self._radii = np.concatenate([np.empty(0), *(part.radii for part in balls)])
        counts = [
            getattr(m.operator, "count", 1) if type(m.operator) is Balls else 1 for m in members
        ]
        self._members, self._member = members, np.repeat(np.arange(len(members)), counts)
        within = np.arange(len(self._member)) - np.searchsorted(self._member, self._member)
        self.user = np.array([m.user for m in members], np.int64)[self._member]
        self.number = np.array([m.number for m in members], np.int64)[self._member] + within
        self.is_set = np.array([isinstance(m.operator, ConvexSet) for m in members], bool)[
            self._member
        ]
        self._is_ball = np.array([type(m.operator) is Balls for m in members], bool)[self._member]
        self._ball = np.cumsum(self._is_ball) - 1
        self._bound = np.array([_bound(m.operator, d) for m in members], object)[self._member]
        self._in_python = ~self._is_ball & ~self._bound.astype(bool)
        self._first = np.searchsorted(self.user, np.arange(users))
        #: The blocks in use, and their duals: of the point, of the anchor and of the image.
        self.used: Ints = np.flatnonzero(~self._is_ball)
        self.duals = np.zeros((len(self.used), 3, d))

    def __len__(self) -> int:
        return len(self.user)

    def prox(self, blocks: Ints, points: Floats, step: float) -> Floats:
        """Each point's prox under its block, which for a set is the projection."""
        moved, is_ball = points.copy(), self._is_ball[blocks]
        index = np.where(is_ball, self._ball[blocks], -1)
        kernels.project_balls(moved[:, None], index[:, None].copy(), self._centres, self._radii)
        compiled = tuple(self._bound[blocks])
        if any(compiled):
            failed = kernels.compiled.each_prox(compiled, moved[:, None], step)
            if failed is not None:
                raise unsolved(self._operator(blocks[failed]))
        for place in np.flatnonzero(self._in_python[blocks]):
            operator, point = self._operator(blocks[place]), moved[place : place + 1]
            if isinstance(operator, ConvexSet):
                found = project_points(operator, point)
            else:
                found = batched_objective(operator).prox(point, step)
            point[...] = checked_result(
                found, point.shape, f"the prox of {type(operator).__name__}"
            )
        return moved

    def values(self, blocks: Ints, points: Floats) -> Floats:
        """Zero for the sets."""
        values = np.zeros(len(blocks))
        for place in np.flatnonzero(~self.is_set[blocks]):
            operator = self._operator(blocks[place])
            assert isinstance(operator, Objective)
            values[place] = batched_objective(operator).value(points[place : place + 1].copy())[0]
        return values

    def conditions(self, sets: Ints) -> Floats:
        """As a column: by how much each set magnifies the rounding of its data."""
        return np.array([getattr(self._operator(n), "_condition", 1.0) for n in sets])[:, None]

    def _operator(self, block: int) -> Objective | ConvexSet:
        return self._members[self._member[block]].operator

    def outside(self, x: Floats) -> Floats:
        """x less its projection, for every block; zero for the objectives."""
        sets, off = np.flatnonzero(self.is_set), np.zeros((len(self), self.d))
        if len(sets):
            off[sets] = x - self.prox(sets, np.tile(x, (len(sets), 1)), 1)
        return off

    def by_user(self, blocks: Ints, values: Floats) -> Floats:
        sums = np.zeros((self.users, *values.shape[1:]))
        np.add.at(sums, self.user[blocks], values)
        return sums

    def ascend(self, weight: float, message: Floats, sigma: float) -> Floats:
        """Move the duals by Halpern's rule, step them, and return each user's sum of the images."""
        point, anchor, image = self.duals.swapaxes(0, 1)
        point[...] = weight * (2 * image - point) + (1 - weight) * anchor
        pushed = point / sigma + message[self.user[self.used]]
        image[...] = sigma * (pushed - self.prox(self.used, pushed, 1 / sigma))
        return self.by_user(self.used, image)

    def most_violated(self, x: Floats) -> Ints:
        """For each user, the ball not in use that its x lies furthest outside of, if any."""
        if len(self.used) == len(self):
            return self.used[:0]
        unused = np.setdiff1d(np.flatnonzero(self._is_ball), self.used, assume_unique=True)
        ball, user = self._ball[unused], self.user[unused]
        beyond = np.sqrt(((x[user] - self._centres[ball]) ** 2).sum(axis=1)) - self._radii[ball]
        order = np.lexsort((-beyond, user))
        worst = order[np.unique(user[order], return_index=True)[1]]
        return unused[worst[beyond[worst] > 0]]

    def use(self, blocks: Ints) -> None:
        used = np.union1d(self.used, blocks)
        duals = np.zeros((len(used), 3, self.d))
        duals[np.searchsorted(used, self.used)] = self.duals
        self.used, self.duals = used, duals

    def enclosure(self) -> tuple[Floats, Floats]:
        """For each user, lower and upper bounds that its bounded sets imply."""
        lower, upper = np.full((2, self.users, self.d), np.array([-np.inf, np.inf])[:, None, None])
        for member in self._members:
            part, low, high = member.operator, -np.inf, np.inf
            if type(part) is Balls:
                low = (part.centres - part.radii[:, None]).max(axis=0)
                high = (part.centres + part.radii[:, None]).min(axis=0)
            elif type(part) is L1Ball:
                low, high = part.centre - part.radius, part.centre + part.radius  # type: ignore[assignment]
            elif type(part) is Simplex:
                low, high = 0, part.total
            lower[member.user] = np.maximum(lower[member.user], low)
            upper[member.user] = np.minimum(upper[member.user], high)
        return lower, upper

    def labels(self, blocks: Ints, by_number: bool = False) -> Ints:
        """Labels of the first sample, whose key is the place among the user's blocks."""
        user = self.user[blocks]
        key = self.number[blocks] if by_number else blocks - self._first[user]
        return np.stack((user, np.zeros_like(user), key), axis=1)

    def entries(self) -> Entries:
        return Entries(self.labels(self.used), self.duals.reshape(len(self.used), 3 * self.d))

    def restore(self, entries: Entries) -> None:
        self.used = self._first[entries.labels[:, 0]] + entries.labels[:, 2]
        self.duals = entries.values.reshape(-1, 3, self.d).copy()
