"""Safe screening: skipping the rows whose duals provably cannot change.

Most slabs are slack, and most rows of a kinked loss lie well to one side of their kink. While a
user's x̄ stays in a ball, its *safe region*, no activity moves by more than the row's length times
the radius. A row with more slack than that keeps its dual. So it is skipped, and its part of Aᵀy is
added up once. That changes the iterates only by rounding.
"""

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets
from mpiprox.methods.pdhg.rows import RowMatrix

#: With fewer stored numbers, a user's rows take less time than watching its x̄.
FEWEST_ENTRIES = 20_000
#: A new radius is this many times the distance that x̄ has moved from the old centre, so that it
#: lasts a while: after x̄ has left its region, and at a major iteration.
_GROWTH_ON_LEAVING = 4
_GROWTH_ON_REFIT = 3
#: A dual that Halpern's rule has changed by no more than this share counts as unchanged.
_ROUNDING = 1e-14


class Screen:
    """Divides the rows into *screened* ones, which an iteration skips, and *visited* ones.

    It changes two arrays of the state in place: `is_screened`, and the `regions`, which have each
    user's centre and then its radius. Its own attributes follow from the state, so a new screen on
    a restored state goes on with the same bits. Distances are in the `units` of the columns.

    With local variables or cones there are no regions, and nothing is screened.
    """

    def __init__(
        self, rows: RowMatrix, units: Floats, y: Floats, is_screened: Floats, regions: Floats | None
    ) -> None:
        self._rows = rows
        self._units = units
        self._y = y
        self._is_screened = is_screened
        #: The users whose rows are screened at all.
        self.users = [] if regions is None else worth_screening(rows)
        self._centres = np.empty(0) if regions is None else regions[:, :-1]
        self._radii = np.empty(0) if regions is None else regions[:, -1]
        self._row_lengths = np.empty(0)
        if self.users:
            self._row_lengths = np.sqrt(rows.with_values(rows.values**2).activities(units**2))
        #: By user, the screened rows' part of Aᵀy; None if nobody's are screened.
        self.screened_aty = np.zeros(rows.shape) if self.users else None
        for user in self.users:
            self._sum_screened_rows(user)
        #: The visited rows, where each user's begin among them, and how many are of each kind.
        self.visited_rows: Ints = np.empty(0, np.int64)
        self.visited_starts: Ints = np.empty(0, np.int64)
        self.visited_slabs = 0
        self.visited_losses = 0
        self._list_visited_rows()

    def follow(self, message: Floats) -> None:
        """Give a larger region to each user whose x̄ has left its own."""
        distances = self._distances(message)
        has_left = distances > self._radii
        if has_left.any():
            for user in np.flatnonzero(has_left).tolist():
                self._screen(user, message[user], _GROWTH_ON_LEAVING * distances[user])
            self._list_visited_rows()

    def refit(self, message: Floats) -> None:
        """Fit each region to how far x̄ has lately moved. A radius shrinks by half at most."""
        radii = np.maximum(_GROWTH_ON_REFIT * self._distances(message), self._radii / 2)
        for user in self.users:
            self._screen(user, message[user], radii[user])
        self._list_visited_rows()

    def _distances(self, message: Floats) -> Floats:
        """From each centre to x̄; zero for the users that are not screened."""
        distances = np.zeros(len(message))
        moved = (message[self.users] - self._centres[self.users]) / self._units
        distances[self.users] = np.sqrt((moved * moved).sum(axis=1))
        return distances

    def _screen(self, user: int, centre: Floats, radius: float) -> None:
        self._centres[user] = centre
        self._radii[user] = radius
        rows = self._rows
        own = slice(*rows.starts[user : user + 2])
        lower, upper = rows.lower[own], rows.upper[own]
        activity = rows.of_user(user).activities(centre)[own]
        point, anchor, y = self._y[own].T

        # The slack is how far the activity can move before the dual does. It is positive where a
        # loss's dual is at one of its bounds, and where a slab's is zero.
        shifted = activity - rows.conjugate_curvature[own] * y
        slack = np.where(y == rows.dual_upper[own], shifted - upper, 0)
        slack = np.where(y == rows.dual_lower[own], lower - shifted, slack)
        inside = np.minimum(activity - lower, upper - activity)
        slack = np.where(rows.is_slab[own] & (y == 0), inside, slack)
        # Halpern's rule, too, leaves a dual as it is only if it is the same in all three iterates.
        is_settled = (anchor == y) & (np.abs(point - y) <= _ROUNDING * np.abs(y))
        is_safe = slack > radius * self._row_lengths[own]
        self._is_screened[own] = is_settled & is_safe & ~rows.is_logistic[own]
        self._sum_screened_rows(user)

    def _sum_screened_rows(self, user: int) -> None:
        own = slice(*self._rows.starts[user : user + 2])
        y = np.empty(len(self._rows))
        _, _, image = self._y[own].T
        y[own] = image * self._is_screened[own]
        assert self.screened_aty is not None
        self.screened_aty[user] = self._rows.of_user(user).aty(y)

    def _list_visited_rows(self) -> None:
        rows = self._rows
        self.visited_rows = visited = np.flatnonzero(self._is_screened == 0)
        self.visited_starts = offsets(np.bincount(rows.user[visited], minlength=rows.users))
        self.visited_slabs = int(np.count_nonzero(rows.is_slab[visited]))
        self.visited_losses = len(visited) - self.visited_slabs


def worth_screening(rows: RowMatrix) -> list[int]:
    """The users that have many rows which might be skipped."""
    # The dual of a squared or a logistic loss changes whenever its activity does.
    can_skip = ~rows.is_logistic & (rows.is_slab | np.isfinite(rows.dual_upper))
    has_many = rows.sum_by_user(np.diff(rows.ends) * can_skip) >= FEWEST_ENTRIES
    # An equation has no slack, so a user with nothing else would be watched in vain.
    is_equation = rows.is_slab & (rows.lower == rows.upper)
    return np.flatnonzero(has_many & (rows.sum_by_user(can_skip & ~is_equation) > 0)).tolist()
