"""A cone program, given by its arrays, shared out among users by its sparsity."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.operators.cone_product import KINDS, PROVING_SHARE, ConeProduct
from mpiprox.operators.cones import Cones
from mpiprox.problems.problem import ListedUsers, Problem
from mpiprox.problems.program_shares import Program, ProgramShares
from mpiprox.problems.user import User

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class ConeProgram:
    """The program `linear`, in which `rows` x + `offset` must also lie in the `cones`.

    No matrix stores a zero. Its multipliers are those of the linear rows and then those of the
    cones' rows, with the signs of `Run.multipliers`.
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

    def contradiction(self, tolerance: float) -> Floats | None:
        """If a constraint fails by more than the tolerance whatever x is, multipliers that say so.

        A set would refuse such a constraint as bad input.
        """
        lower, upper = self.linear.row_bounds
        is_constant = np.diff(self.linear.matrix.indptr) == 0
        is_too_high = (upper == -np.inf) | (is_constant & (upper < -tolerance))
        is_too_low = (lower == np.inf) | (is_constant & (lower > tolerance))
        of_slabs = np.where(is_too_high, 1.0, np.where(is_too_low, -1.0, 0))
        multipliers = np.append(of_slabs, self._residuals_of_empty_cones(tolerance))
        return multipliers if multipliers.any() else None

    def _residuals_of_empty_cones(self, tolerance: float) -> Floats:
        """At x = 0, for each cone that `Cones.project` would find empty there, or that lacks x."""
        residual = self.cones.residual(self.offset)
        normals = self._sums_by_cone(residual) @ self.rows
        doubt = np.where(self._lacks_x(), 0, PROVING_SHARE * self.cones.lengths(self.offset))
        is_missed = self.cones.lengths(residual) > np.maximum(tolerance, doubt)
        is_empty = is_missed & (abs(normals).sum(axis=1) == 0)
        return np.where(is_empty.repeat(self.cones.sizes), residual, 0)

    def with_constant_rows_met(self) -> ConeProgram:
        """Without a `contradiction`, rows and cones that lack x miss by at most the tolerance."""
        lower, upper = self.linear.row_bounds
        is_constant = np.diff(self.linear.matrix.indptr) == 0
        freed = np.where(is_constant, -np.inf, lower), np.where(is_constant, np.inf, upper)
        # Every cone contains 0.
        offset = np.where(self._lacks_x().repeat(self.cones.sizes), 0, self.offset)
        return replace(self, linear=replace(self.linear, row_bounds=freed), offset=offset)

    def cone_patterns(self) -> csr_array:
        """A row for each cone, with an entry in each column that the cone touches."""
        return self._sums_by_cone(np.ones(len(self.offset))) @ abs(self.rows)

    def _lacks_x(self) -> Bools:
        """By cone."""
        return np.diff(self.rows.indptr[self.cones.starts]) == 0

    def _sums_by_cone(self, weights: Floats) -> csr_array:
        """The matrix that adds up each cone's rows with these weights."""
        import scipy.sparse

        stored = weights, np.arange(len(weights)), self.cones.starts
        return scipy.sparse.csr_array(stored, shape=(len(self.cones.sizes), len(weights)))


class SharedConeProgram:
    """Its `problem`, in which a user holds only the columns that it needs, and the way back from
    the users' multipliers to those of the rows."""

    def __init__(self, program: ConeProgram, users: int) -> None:
        self._program = program
        self._slabs = program.linear.matrix.shape[0]
        self._sharing = ProgramShares(_with_a_row_for_each_cone(program), users, local=True)
        listed = ListedUsers([self._user(i) for i in range(users)])
        self.problem = Problem(users, len(program.linear.cost), listed)

    def multipliers(self, by_user: list[list[float | Floats]]) -> Floats:
        """The program's, from each user's `Run.multipliers`. Those of missing users are NaN."""
        joined = np.full(self._slabs + len(self._program.offset), np.nan)
        for i, multipliers in enumerate(by_user):
            slabs = self._slabs_of(i)
            joined[slabs] = multipliers[: len(slabs)]
            cones = self._cones_of(i).values()
            for own, y in zip(cones, multipliers[len(multipliers) - len(cones) :], strict=True):
                joined[self._slabs + self._rows_of(own)] = y
        return joined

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
