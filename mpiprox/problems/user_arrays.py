"""Building many users at once, where making an object for each would take most of a run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.operators.balls import Balls
from mpiprox.operators.separable import WeightedL1
from mpiprox.problems.traits import ReadyMade
from mpiprox.problems.user import User


class UserArrays(NamedTuple):
    """Users that each have a weighted L1 objective, and the same number of balls."""

    #: The objectives' weights and centres, both (users, d).
    a: Floats
    b: Floats
    #: The balls: (users, balls, d) and (users, balls).
    centres: Floats
    radii: Floats

    def user(self, place: int) -> User:
        """One of them, on views of these arrays."""
        a, b, centres, radii = (part[place] for part in self)
        return User(WeightedL1(a, b), Balls(centres, radii))


class UsersFromArrays(ReadyMade):
    """A problem's function `user`, which can also give many users at once, as `UserArrays`."""

    def __init__(self, arrays_of: Callable[[Ints], UserArrays]) -> None:
        super().__init__(self._one)
        #: It takes the users' global numbers.
        self.arrays_of = arrays_of

    def _one(self, i: int) -> User:
        return self.arrays_of(np.array([i])).user(0)
