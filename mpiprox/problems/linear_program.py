"""A linear program from an MPS file."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.separable import Linear
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Slabs
from mpiprox.problems.dealing import Dealing, deal, work
from mpiprox.problems.from_root import ProblemFromRoot, UserData
from mpiprox.problems.problem import DEFAULT_USERS, Problem, User, share_of
from mpiprox.problems.traits import ReadyMade, Traits
from mpiprox.readers.mps import LinearProgram, Sense, read_mps
from mpiprox.readers.once import once

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: `local=true` is worth a hint if it cuts an iteration's work by this factor, and by this much.
_HINT_FACTOR = 2
_HINT_WORK = 50_000


@dataclass(frozen=True)
class _Outline:
    """What every rank knows of a program."""

    rows: int
    columns: int
    entries: int
    maximise: bool
    program: LinearProgram | None = field(default=None, metadata={"root_only": True})


class _Share(NamedTuple):
    """What one user is built from."""

    cost: Floats
    offset: float
    matrix: csr_array
    row_bounds: tuple[Floats, Floats]
    #: Those that the user holds if the problem is local, and otherwise those that it bounds.
    columns: Ints
    column_bounds: tuple[Floats, Floats]


@Traits(distributes_rows=True)
def lp(
    data: Path, users: int = DEFAULT_USERS, sense: Sense | None = None, local: bool = False
) -> Problem:
    """The rows are distributed to the users. The cost is negated if the file maximises.

    With `local`, they go by their sparsity, and a user holds only the columns of its rows.
    """
    import scipy.sparse  # noqa: F401 (the other ranks load it while root reads)

    outline = once(_read, (_Outline,), data, sense)
    d = outline.columns
    program = outline.program
    sharing = _Sharing(outline, users)
    shares = UserData(sharing.by_sparsity if local else sharing.in_order, users)

    def user(i: int) -> User:
        share = _Share(*shares(i))
        return _local_user(share) if local else _user_with_all_of_x(share)

    # Each column that a local user holds has an entry there, or is one of few others.
    width = min(d, 1 + (outline.entries + d) // users) if local else d
    aim = "maximise" if outline.maximise else "minimise"
    return ProblemFromRoot(
        users,
        d,
        ReadyMade(user, is_local=local),
        user_data=shares,
        dealing_checksum=(lambda: sharing.dealing.checksum()) if local else None,
        local_hint=_local_hint(program.matrix, users) if program and not local else None,
        metrics=lambda x: {"objective": float(sharing.program.cost @ x + sharing.program.offset)},
        summary=f"{outline.rows} rows, {d} columns, {aim}",
        bytes_per_user=32 * width + 16 * outline.entries // users,
        names=program.column_names if program else None,
    )


def _read(path: Path, sense: Sense | None) -> _Outline:
    program = read_mps(path, sense)
    rows, columns = program.matrix.shape
    return _Outline(rows, columns, program.matrix.nnz, program.maximise, program)


class _Sharing:
    """On root, the two ways to share a program out among the users."""

    def __init__(self, outline: _Outline, users: int) -> None:
        self._outline = outline
        self._users = users
        self._sign = -1 if outline.maximise else 1

    @property
    def program(self) -> LinearProgram:
        assert self._outline.program, "only root has the program"
        return self._outline.program

    def in_order(self, i: int) -> _Share:
        """Equal shares of the cost, of the rows and of the bounded columns."""
        program = self.program
        rows = slice(*share_of(i, self._users, self._outline.rows))
        columns = self._bounded[slice(*share_of(i, self._users, len(self._bounded)))]
        return _Share(
            self._share_of_cost,
            self._sign * program.offset / self._users,
            program.matrix[rows],
            _taken(program.row_bounds, rows),
            columns,
            _taken(program.column_bounds, columns),
        )

    def by_sparsity(self, i: int) -> _Share:
        """A column's cost and bounds go to its first holder."""
        import scipy.sparse

        program = self.program
        rows = self.dealing.rows[i]
        columns = self.dealing.columns[i]
        is_first = self.dealing.first_holder[columns] == i
        lower, upper = _taken(program.column_bounds, columns)
        wide = program.matrix[rows]
        stored = wide.data, np.searchsorted(columns, wide.indices), wide.indptr
        return _Share(
            np.where(is_first, self._sign * program.cost[columns], 0),
            self._sign * program.offset if i == 0 else 0,
            scipy.sparse.csr_array(stored, shape=(len(rows), len(columns))),
            _taken(program.row_bounds, rows),
            columns,
            (np.where(is_first, lower, -np.inf), np.where(is_first, upper, np.inf)),
        )

    @cached_property
    def dealing(self) -> Dealing:
        return deal(self.program.matrix, self._users)

    @cached_property
    def _bounded(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.program.column_bounds).any(axis=0))

    @cached_property
    def _share_of_cost(self) -> Floats:
        return self._sign * self.program.cost / self._users


def _taken(bounds: tuple[Floats, Floats], places: Ints | slice) -> tuple[Floats, Floats]:
    return bounds[0][places], bounds[1][places]


def _user_with_all_of_x(share: _Share) -> User:
    """Each bounded column is a set of its own."""
    import scipy.sparse

    d = len(share.cost)
    count = len(share.columns)
    stored = np.ones(count), share.columns, np.arange(count + 1)
    unit_rows = scipy.sparse.csr_array(stored, shape=(count, d))
    sets = [Slabs(share.matrix, *share.row_bounds), Slabs(unit_rows, *share.column_bounds)]
    return User(Linear(share.cost, share.offset), sets, start=np.zeros(d))


def _local_user(share: _Share) -> User:
    sets: list[ConvexSet] = [Slabs(share.matrix, *share.row_bounds)]
    if np.isfinite(share.column_bounds).any():
        sets.append(Box(*share.column_bounds))
    start = np.zeros(len(share.columns))
    return User(Linear(share.cost, share.offset), sets, start=start, coordinates=share.columns)


def _local_hint(matrix: csr_array, users: int) -> str | None:
    """It counts the columns that consecutive rows touch. METIS seldom does worse than that."""
    rows, d = matrix.shape
    owner = np.repeat(np.arange(rows) * min(users, rows) // max(rows, 1), np.diff(matrix.indptr))
    unused = d - len(np.unique(matrix.indices))
    held = max(len(np.unique(owner * d + matrix.indices)) + unused, users)
    with_all = work(matrix, users * d)
    with_own = work(matrix, held)
    if with_all < max(_HINT_FACTOR * with_own, with_own + _HINT_WORK):
        return None
    return (
        f"a user's rows touch about {held // users:,} of the {d:,} columns, so "
        "--problem lp local=true should be much faster"
    )
