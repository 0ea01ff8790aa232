"""A checksum of what `user(i)` returns, which shows data that it has read from outside its code."""

from mpiprox.common.checksums import data_checksum
from mpiprox.problems.problem import Problem, User

#: Only this many users count, which keeps the cost to a few seconds.
_MOST_USERS = 10_000


class BuiltData:
    """Adds up a number for each user that a rank builds. The ranks' totals are then added too, so
    the checksum does not depend on which rank has which user."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._counted = min(problem.users, _MOST_USERS)
        self._has_tried_twice = False
        #: None if the users hold something that differs from call to call, such as a time.
        self.total: int | None = 0

    def note(self, number: int, user: User) -> None:
        """Call it before the user's operators are used, which may fill their caches."""
        if self.total is None or number >= self._counted:
            return
        own = self._of(number, user)
        self.total += own
        if not self._has_tried_twice:
            self._has_tried_twice = True
            try:
                is_repeatable = self._of(number, self._problem.build(number)) == own
            except Exception:
                is_repeatable = False  # `SecondCalls` has the message for that.
            if not is_repeatable:
                self.total = None

    def _of(self, number: int, user: User) -> int:
        return int(data_checksum((number, user), self._counted)[:16], 16)
