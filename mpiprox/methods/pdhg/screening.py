"""Skipping the rows whose duals cannot change.

Most slabs are slack, and most rows of a kinked loss lie well to one side of their kink. While a
user's x̄ stays in a ball, no level moves by more than its row's length times the radius. A row with
more room than that keeps its dual, so it is set aside, and its pull is added up once.
"""

import numpy as np

from mpiprox.common.arrays import Floats, offsets
from mpiprox.methods.pdhg.rows import Rows

#: With fewer stored numbers, a user's rows take less time than watching its x̄.
FEWEST_ENTRIES = 20_000


class Screen:
    """It works on arrays of the state: `aside` marks rows, and `balls` has each user's centre and
    then its radius. Distances are in the `units` of the columns."""

    def __init__(self, rows: Rows, units: Floats, duals: Floats, aside: Floats) -> None:
        self._rows, self._units, self._duals, self._aside = rows, units, duals, aside
        entries = np.diff(rows.ends)
        can_rest = ~rows.logistic & (rows.is_slab | np.isfinite(rows.most))
        self.users = np.flatnonzero(rows.by_user(entries * can_rest) >= FEWEST_ENTRIES).tolist()
        if self.users:
            self._lengths = np.sqrt(rows.with_values(rows.values**2).times(units**2))
        self.pull = np.zeros((rows.users, rows.d))
        for user in self.users:
            self._add_pull(user)
        self._list_live()

    def follow(self, balls: Floats, message: Floats) -> None:
        """Give a larger ball to each user whose x̄ has left its own."""
        left = self._distances(balls, message) > balls[:, -1]
        for user in (user for user in self.users if left[user]):
            self._screen(user, balls, message, 4 * self._distances(balls, message)[user])
        if left.any():
            self._list_live()

    def renew(self, balls: Floats, message: Floats) -> None:
        """Fit each ball to how far x̄ has lately moved."""
        radii = np.maximum(3 * self._distances(balls, message), balls[:, -1] / 2)
        for user in self.users:
            self._screen(user, balls, message, radii[user])
        self._list_live()

    def _distances(self, balls: Floats, message: Floats) -> Floats:
        distances = np.zeros(len(balls))
        moved = (message[self.users] - balls[self.users, :-1]) / self._units
        distances[self.users] = np.sqrt((moved * moved).sum(axis=1))
        return distances

    def _screen(self, user: int, balls: Floats, message: Floats, radius: float) -> None:
        balls[user, :-1], balls[user, -1] = message[user], radius
        rows, own = self._rows, slice(*self._rows.starts[user : user + 2])
        level, duals = rows.of_user(user).times(message[user])[own], self._duals[own]
        point, anchor, y = duals.T
        # Where the slope of a loss has reached its limit, or inside a slab.
        shifted = level - rows.softness[own] * y
        room = np.where(y == rows.most[own], shifted - rows.high[own], 0)
        room = np.where(y == rows.least[own], rows.low[own] - shifted, room)
        inside = np.minimum(level - rows.low[own], rows.high[own] - level)
        room = np.where(rows.is_slab[own] & (y == 0), inside, room)
        rests = (anchor == y) & (np.abs(point - y) <= 1e-14 * np.abs(y)) & ~rows.logistic[own]
        self._aside[own] = rests & (room > radius * self._lengths[own])
        self._add_pull(user)

    def _add_pull(self, user: int) -> None:
        own, y = slice(*self._rows.starts[user : user + 2]), np.empty(len(self._rows))
        y[own] = self._duals[own, -1] * self._aside[own]
        self.pull[user] = self._rows.of_user(user).combined(y)[0]

    def _list_live(self) -> None:
        rows, live = self._rows, np.flatnonzero(self._aside == 0)
        #: The kernel's arguments: where each user's live rows start in their list, and the list.
        self.live = offsets(np.bincount(rows.user[live], minlength=rows.users)), live
        self.live_slabs = int(np.count_nonzero(rows.is_slab[live]))
        self.live_losses = len(live) - self.live_slabs
