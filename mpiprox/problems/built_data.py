"""A checksum of what `user(i)` returns, which shows data that it has read from outside its code."""

from mpiprox.common.checksums import data_checksum
from mpiprox.problems.problem import Problem
from mpiprox.problems.user import User

#: Only this many users count, which keeps the cost to about a second.
_MOST_USERS = 10_000


class BuiltData:
    """Adds up a number for each user that a rank builds. The ranks' totals are then added too, so
    the checksum does not depend on which rank has which user."""

    def __init__(self, problem: Problem) -> None:
        self._counted = min(problem.users, _MOST_USERS)
        self._is_first = True
        #: None if the users hold something that differs from call to call, such as a time.
        self.total: int | None = 0

    def note(self, number: int, user: User, second: User | None) -> None:
        """Call it before the user's operators are used, which may fill their caches. `second` is
        the same user from another call, which a rank's first user always has."""
        if self.total is None or number >= self._counted:
            return
        own = self._of(number, user)
        self.total += own
        if self._is_first and second and self._of(number, second) != own:
            self.total = None
        self._is_first = False

    def _of(self, number: int, user: User) -> int:
        return int(data_checksum((number, user), self._counted)[:16], 16)
