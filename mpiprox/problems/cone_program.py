"""A cone program, given by its arrays, shared out among users by its sparsity."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.operators.cone_product import KINDS, ConeProduct
from mpiprox.operators.cones import Cones
from mpiprox.problems.problem import ListedUsers, Problem
from mpiprox.problems.program_shares import Program, ProgramShares
from mpiprox.problems.user import User

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class ConeProgram:
    """The program `linear`, in which `rows` x + `offset` must also lie in the `cones`.

    No matrix stores a zero.
    """

    linear: Program
    rows: csr_array
    offset: Floats
    cones: ConeProduct

    def checksum(self) -> int:
        linear = self.linear
        parts: list[Floats | Ints] = [linear.cost, *linear.row_bounds, *linear.column_bounds]
        parts += [self.offset, self.cones.kinds, self.cones.sizes, self.cones.powers]
        for matrix in linear.matrix, linear.hessian, self.rows:
            if matrix is not None:
                parts += [matrix.indptr, matrix.indices, matrix.data]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
        return checksum

    def with_constant_rows_met(self, tolerance: float) -> ConeProgram | None:
        """None if a constraint fails whatever x is, which a set would refuse as bad input.

        A row or cone without x that misses by no more than the tolerance is changed to be met.
        """
        lower, upper = self.linear.row_bounds
        for low, high in (lower, upper), self.linear.column_bounds:
            if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
                return None
        is_constant = np.diff(self.linear.matrix.indptr) == 0
        if (np.maximum(lower, -upper)[is_constant] > tolerance).any():
            return None
        freed = np.where(is_constant, -np.inf, lower), np.where(is_constant, np.inf, upper)

        nearest = self.offset.copy()
        self.cones.project(nearest)
        in_constant_cone = np.repeat(np.diff(self.cone_patterns().indptr) == 0, self.cones.sizes)
        offset = np.where(in_constant_cone, nearest, self.offset)
        if (abs(offset - self.offset) > tolerance).any():
            return None
        return replace(self, linear=replace(self.linear, row_bounds=freed), offset=offset)

    def cone_patterns(self) -> csr_array:
        """A row for each cone, with an entry in each column that the cone touches."""
        import scipy.sparse

        count = len(self.offset)
        stored = np.ones(count), np.arange(count), self.cones.starts
        members = scipy.sparse.csr_array(stored, shape=(len(self.cones.sizes), count))
        return members @ abs(self.rows)


class SharedConeProgram:
    """Its `problem`, in which a user holds only the columns that it needs, and the way back from
    the users' multipliers to those of the rows."""

    def __init__(self, program: ConeProgram, users: int) -> None:
        self._program = program
        self._slabs = program.linear.matrix.shape[0]
        self._sharing = ProgramShares(_with_a_row_for_each_cone(program), users, local=True)
        listed = ListedUsers([self._user(i) for i in range(users)])
        self.problem = Problem(users, len(program.linear.cost), listed)

    def row_multipliers(self, by_user: list[list[float | Floats]]) -> tuple[Floats, Floats]:
        """Those of the linear rows and of the cones' rows, from each user's `Run.multipliers`."""
        of_slabs = np.full(self._slabs, np.nan)
        of_cones = np.full(len(self._program.offset), np.nan)
        for i, multipliers in enumerate(by_user):
            slabs = self._slabs_of(i)
            of_slabs[slabs] = multipliers[: len(slabs)]
            cones = self._cones_of(i).values()
            for own, y in zip(cones, multipliers[len(multipliers) - len(cones) :], strict=True):
                of_cones[self._rows_of(own)] = y
        return of_slabs, of_cones

    def _user(self, i: int) -> User:
        """Its slabs are its first sets, and its cones the last."""
        share = self._sharing.share(i)
        slabs = slice(len(self._slabs_of(i)))
        lower, upper = share.row_bounds
        share = share._replace(matrix=share.matrix[slabs], row_bounds=(lower[slabs], upper[slabs]))
        user = share.user(local=True)
        cones = [self._set(kind, own, share.columns) for kind, own in self._cones_of(i).items()]
        return User(user.objective, user.sets + cones, start=user.start, coordinates=share.columns)

    def _set(self, kind: str, cones: Ints, columns: Ints) -> Cones:
        program = self._program
        rows = self._rows_of(cones)
        matrix = program.rows[rows][:, columns]
        powers = program.cones.powers[cones] if kind == "power" else None
        return Cones(matrix, program.offset[rows], kind, program.cones.sizes[cones], powers)

    def _slabs_of(self, user: int) -> Ints:
        dealt = self._sharing.dealing.rows[user]
        return dealt[dealt < self._slabs]

    def _cones_of(self, user: int) -> dict[str, Ints]:
        """By kind, for the kinds that it has."""
        dealt = self._sharing.dealing.rows[user]
        cones = dealt[dealt >= self._slabs] - self._slabs
        kinds = self._program.cones.kinds[cones]
        return {name: cones[kinds == kind] for name, kind in KINDS.items() if kind in kinds}

    def _rows_of(self, cones: Ints) -> Ints:
        starts = self._program.cones.starts
        return np.concatenate([np.arange(starts[cone], starts[cone + 1]) for cone in cones])


def _with_a_row_for_each_cone(program: ConeProgram) -> Program:
    """A cone is dealt like one row with an entry in each of its columns, so it is never split."""
    import scipy.sparse

    linear = program.linear
    matrix = scipy.sparse.vstack([linear.matrix, program.cone_patterns()], format="csr")
    no_bound = np.full(len(program.cones.sizes), np.inf)
    lower, upper = linear.row_bounds
    bounds = np.append(lower, -no_bound), np.append(upper, no_bound)
    return replace(linear, matrix=matrix, row_bounds=bounds)
