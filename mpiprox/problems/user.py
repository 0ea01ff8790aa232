"""One user of a problem."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints, nonnegative_array, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.calculus import Sliced
from mpiprox.operators.checks import checked_coordinates
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.foreign import adopted
from mpiprox.operators.linear_map import MatrixLike
from mpiprox.operators.objective import Objective
from mpiprox.operators.separable import Separable
from mpiprox.operators.set_calculus import SlicedSet
from mpiprox.operators.simple_sets import Box
from mpiprox.problems import cvxpy_variables
from mpiprox.problems.coupling import Contribution

if TYPE_CHECKING:
    from cvxpy import Variable


class User:
    """What one user alone knows: its objective f_i and its constraint sets.

    Args:
        objective: An `Objective`, or a PyProximal operator. The default is f_i = 0.
        sets: A `ConvexSet` or a PyProximal operator, or a list of them. The default is none.
        probabilities: How likely each set is to be drawn, of shape (sets,). `Balls` and slabs
            count as one set for each row. By default all are equally likely.
        start: The first estimate, of shape (d,) or in the problem's `shape`. Without it, each
            sample begins at its own random point of [−2, 2]^d, or at zero with `pdhg`.
        coordinates: The coordinates of x that the user holds, as a range or a list, counted from
            0. Its operators and its start then have that length. By default it holds all of x.
        contribution: Its matrix C_i in the problem's `Coupling`, dense or sparse, with a column
            for each coordinate that it holds. A vector stands for one row.

    >>> User(mp.WeightedL1(), mp.HalfSpaces(np.eye(3), 1)).count
    3
    """

    def __init__(
        self,
        objective: Objective | None = None,
        sets: ConvexSet | Sequence[ConvexSet] = (),
        probabilities: ArrayLike | None = None,
        start: ArrayLike | None = None,
        *,
        coordinates: Sequence[int] | Ints | None = None,
        contribution: MatrixLike | None = None,
    ) -> None:
        listed = sets if isinstance(sets, Sequence) else [sets]
        given = [adopted(part, as_set=True) for part in listed]
        self.objective = Separable() if objective is None else adopted(objective)
        # PyProximal gives a set as its indicator function, so it may come as the objective.
        if isinstance(self.objective, ConvexSet) and self.objective is not objective:
            given.append(self.objective)
            self.objective = Separable()
        if not isinstance(self.objective, Objective):
            raise InputError(f"the objective must be an Objective, not {type(objective).__name__}")
        for convex_set in given:
            if not isinstance(convex_set, ConvexSet):
                raise InputError(f"a set must be a ConvexSet, not {type(convex_set).__name__}")
        self.sets: list[ConvexSet] = [convex_set for convex_set in given if convex_set.count]
        #: The number of sets, where each ball and each slab counts as one.
        self.count = sum(convex_set.count for convex_set in self.sets)
        self.probabilities = None if probabilities is None else self._checked(probabilities)
        self.coordinates = None if coordinates is None else _held(coordinates)
        self.contribution = None if contribution is None else Contribution.of(contribution)
        #: How many further variables its operators take, after its coordinates. They are private,
        #: and no part of x.
        self.auxiliaries = 0
        self.start: Floats | None = None
        #: The shape of x, if the start or a CVXPY variable tells it.
        self.shape: tuple[int, ...] | None = None
        #: The CVXPY variables that make up x, if it came from some.
        self._variables: list[Variable] = []
        #: What else its CVXPY model mentions, until a `Problem` has dealt with that. These are its
        #: auxiliaries; or without `_variables`, what it will hold of x.
        self._mentions: list[cvxpy_variables.Mention] = []
        #: Those of that model, for their multipliers.
        self._constraints: cvxpy_variables.Constraints | None = None
        if start is not None:
            point = checked_point("start", start)
            self.start = point.ravel()
            self.shape = point.shape if point.ndim > 1 else None

    def __setstate__(self, state: dict[str, object]) -> None:
        """A user that an earlier release has pickled lacks some attributes."""
        vars(self).update(vars(User()) | state)

    @property
    def is_local(self) -> bool:
        """Whether its estimate is anything but a copy of x."""
        return self.coordinates is not None or self.auxiliaries > 0

    def held(self, dimension: int) -> Ints:
        """Its coordinates, if x has that many."""
        return np.arange(dimension) if self.coordinates is None else self.coordinates

    def width(self, dimension: int) -> int:
        """The length of the vectors that its operators take, if x has that many coordinates."""
        return self.auxiliaries + (dimension if self.coordinates is None else len(self.coordinates))

    @property
    def _awaits_layout(self) -> bool:
        return bool(self._mentions) and not self._variables

    def _without_mentions(self) -> User:
        if not self._mentions:
            return self
        user = copy.copy(self)
        user._mentions = []
        return user

    def _hold_fixed(self, more: Ints, values: Floats) -> None:
        """Add coordinates on which nothing depends, and a set that fixes them."""
        assert self.coordinates is not None
        own = range(len(self.coordinates))
        self.coordinates = np.append(self.coordinates, more)
        width = len(self.coordinates)
        self.objective = Sliced(self.objective, own)
        self.sets = [SlicedSet(part, own) for part in self.sets]
        self.sets.append(SlicedSet(Box(values, values), range(len(own), width)))
        self.count += 1
        if self.contribution:
            shape = self.contribution.shape[0], width
            self.contribution = replace(self.contribution, shape=shape)

    def _lengths(self) -> list[tuple[str, int]]:
        """The name and the dimension of each part that has one."""
        found = [(type(part).__name__, part.dimension) for part in (*self.sets, self.objective)]
        found.append(("start", None if self.start is None else len(self.start)))
        found.append(("its contribution", self.contribution and self.contribution.shape[1]))
        found.append(
            ("its variable", self.auxiliaries + math.prod(self.shape) if self.shape else None)
        )
        return [(name, length) for name, length in found if length is not None]

    def _shapes(self) -> list[tuple[int, ...]]:
        """The shapes in which its parts take x as a matrix."""
        parts = () if self.auxiliaries else (self.objective, *self.sets)
        found = [self.shape, *(part.matrix_shape for part in parts)]
        return [shape for shape in found if shape is not None and len(shape) > 1]

    def _checked(self, probabilities: ArrayLike) -> Floats:
        given = nonnegative_array("probabilities", probabilities, 1)
        if len(given) != self.count:
            raise InputError(f"{self.count} sets need as many probabilities, not {len(given)}")
        if abs(given.sum() - 1) > 1e-6:
            raise InputError(f"the probabilities add up to {given.sum():.9g}, not to 1")
        return given / given.sum()


def _held(coordinates: Sequence[int] | Ints) -> Ints:
    if hasattr(coordinates, "__len__") and not np.size(coordinates):
        raise InputError("coordinates is empty; a user must hold at least one")
    return checked_coordinates(coordinates, None).astype(np.int64)


def checked_point(name: str, data: ArrayLike) -> Floats:
    """A value of x, flat or in its shape."""
    return real_array(name, data, 1, 2, 3, 4)
