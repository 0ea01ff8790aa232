"""Building a rank's own users, and finding out on the way whether any has local variables."""

from mpiprox.engine.study import Study
from mpiprox.problems.built_data import BuiltData
from mpiprox.problems.repeatable import SecondCalls
from mpiprox.problems.user import User


class LocalUserFound(Exception):
    """A user has local variables, so tiles of users that hold all of x will not do."""


class UserBuilder:
    """Builds users in ascending order, and checks each once, even if it is asked for it again."""

    def __init__(self, study: Study, data: BuiltData | None) -> None:
        self._problem = study.problem
        self._second_calls = SecondCalls(study.problem, data)
        self._last_checked = -1
        #: Users that have been built, and not yet handed out.
        self._ahead: dict[int, User] = {}

    def any_is_local(self, numbers: list[int]) -> bool:
        """It keeps these users for when they are asked for."""
        self._ahead = {number: self.build(number) for number in numbers}
        return any(user.is_local for user in self._ahead.values())

    def build(self, number: int) -> User:
        if number in self._ahead:
            return self._ahead.pop(number)
        user = self._problem.build(number)
        if number > self._last_checked:
            self._second_calls.require_same(number, user)
            self._last_checked = number
        return user

    def build_whole(self, number: int) -> User:
        """One that holds all of x, or else `LocalUserFound`."""
        if (user := self.build(number)).is_local:
            self._ahead[number] = user
            raise LocalUserFound
        return user
