"""A linear or convex quadratic program, given by its arrays, shared out among users."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective
from mpiprox.operators.quadratics import Quadratic
from mpiprox.operators.separable import Linear
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Slabs
from mpiprox.operators.sums import Sum
from mpiprox.problems.dealing import Dealing, deal
from mpiprox.problems.problem import share_of
from mpiprox.problems.user import User

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The lower and the upper ones.
Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Program:
    """Minimise xᵀ hessian x / 2 + ⟨cost, x⟩ + offset, with `matrix` x and x within their bounds."""

    cost: Floats
    offset: float
    #: Symmetric and positive semidefinite, or None in a linear program.
    hessian: csr_array | None
    matrix: csr_array
    row_bounds: Bounds
    column_bounds: Bounds


class Share(NamedTuple):
    """What one user is built from. Root can send it to another rank."""

    cost: Floats
    offset: float
    hessian: csr_array | None
    matrix: csr_array
    row_bounds: Bounds
    #: Those that the user holds if the problem is local, and otherwise those that it bounds.
    columns: Ints
    column_bounds: Bounds

    def user(self, local: bool) -> User:
        return self._local_user() if local else self._user_with_all_of_x()

    def _user_with_all_of_x(self) -> User:
        """Each bounded column is a set of its own."""
        import scipy.sparse

        d = len(self.cost)
        count = len(self.columns)
        stored = np.ones(count), self.columns, np.arange(count + 1)
        unit_rows = scipy.sparse.csr_array(stored, shape=(count, d))
        sets = [Slabs(self.matrix, *self.row_bounds), Slabs(unit_rows, *self.column_bounds)]
        return User(self._objective(), sets, start=np.zeros(d))

    def _local_user(self) -> User:
        sets: list[ConvexSet] = [Slabs(self.matrix, *self.row_bounds)]
        if np.isfinite(self.column_bounds).any():
            sets.append(Box(*self.column_bounds))
        start = np.zeros(len(self.columns))
        return User(self._objective(), sets, start=start, coordinates=self.columns)

    def _objective(self) -> Objective:
        if self.hessian is None:
            return Linear(self.cost, self.offset)
        quadratic = Quadratic(self.hessian, self.cost)
        return Sum([quadratic, Linear(0, self.offset)]) if self.offset else quadratic


def users_of(program: Program, users: int, local: bool) -> list[User]:
    """Users whose objectives add up to the program's, and who have its constraints between them."""
    sharing = ProgramShares(program, users, local)
    return [sharing.share(i).user(local) for i in range(users)]


class ProgramShares:
    """The users' shares of a program. With `local`, a user holds only the columns that it needs."""

    def __init__(self, program: Program, users: int, local: bool) -> None:
        self._program = program
        self._users = users
        self._local = local

    def share(self, i: int) -> Share:
        return self._by_sparsity(i) if self._local else self._in_order(i)

    @cached_property
    def dealing(self) -> Dealing:
        """Who has which rows and columns, with `local`."""
        return deal(self._program.matrix, self._users, self._program.hessian)

    def _in_order(self, i: int) -> Share:
        """Equal shares of the objective, of the rows and of the bounded columns."""
        program = self._program
        rows = slice(*share_of(i, self._users, program.matrix.shape[0]))
        columns = self._bounded[slice(*share_of(i, self._users, len(self._bounded)))]
        return Share(
            self._share_of_cost,
            program.offset / self._users,
            None if program.hessian is None else program.hessian / self._users,
            program.matrix[rows],
            _taken(program.row_bounds, rows),
            columns,
            _taken(program.column_bounds, columns),
        )

    def _by_sparsity(self, i: int) -> Share:
        """A column's cost and bounds go to its first holder."""
        program = self._program
        rows = self.dealing.rows[i]
        columns = self.dealing.columns[i]
        is_first = self.dealing.first_holder[columns] == i
        lower, upper = _taken(program.column_bounds, columns)
        return Share(
            np.where(is_first, program.cost[columns], 0),
            program.offset if i == 0 else 0,
            self._own_blocks(i),
            _narrowed(program.matrix[rows], columns),
            _taken(program.row_bounds, rows),
            columns,
            (np.where(is_first, lower, -np.inf), np.where(is_first, upper, np.inf)),
        )

    def _own_blocks(self, i: int) -> csr_array | None:
        """Whole connected blocks of the Hessian are convex, as other parts of it need not be."""
        if self._program.hessian is None:
            return None
        columns = self.dealing.columns[i]
        wide = self._program.hessian[columns]
        is_others = self.dealing.block_holder[columns] != i
        wide.data[np.repeat(is_others, np.diff(wide.indptr))] = 0
        wide.eliminate_zeros()
        return _narrowed(wide, columns) if wide.nnz else None

    @cached_property
    def _bounded(self) -> Ints:
        return np.flatnonzero(np.isfinite(self._program.column_bounds).any(axis=0))

    @cached_property
    def _share_of_cost(self) -> Floats:
        return self._program.cost / self._users


def _taken(bounds: Bounds, places: Ints | slice) -> Bounds:
    return bounds[0][places], bounds[1][places]


def _narrowed(wide: csr_array, columns: Ints) -> csr_array:
    """Only these ascending columns, which hold all the entries."""
    import scipy.sparse

    stored = wide.data, np.searchsorted(columns, wide.indices), wide.indptr
    return scipy.sparse.csr_array(stored, shape=(wide.shape[0], len(columns)))
