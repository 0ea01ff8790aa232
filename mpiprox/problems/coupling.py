"""Constraints on a sum over all users: lower ≤ Σ_i C_i x_i ≤ upper."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Bools, Floats, Ints, offsets, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.linear_map import LinearMap, MatrixLike

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Coupling:
    """The constraint lower ≤ Σ_i C_i x_i ≤ upper, where C_i is the `contribution` of user i.

    A run gives the multipliers of its rows as `prices`.

    Args:
        lower: A bound for each row, or one number for all. It may be −inf.
        upper: The same; it may be inf.
        names: A name for each row, for `Run.named_prices`.

    >>> gains = [3, 2]
    >>> users = [
    ...     mp.User(mp.Linear(-gain), mp.Box(0, 1), coordinates=[i], contribution=[1])
    ...     for i, gain in enumerate(gains)
    ... ]
    >>> problem = mp.Problem(users, coupling=Coupling(upper=1.5))
    >>> run = mp.Experiment(problem, algorithm="pdhg", tolerance=1e-8).run()["pdhg"]
    >>> run.solution.round(6), run.prices.round(6)
    (array([1. , 0.5]), array([2.]))
    """

    def __init__(
        self,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        names: Sequence[str] | None = None,
    ) -> None:
        self.lower = real_array("the coupling's lower bound", lower, 0, 1, infinite=True).copy()
        self.upper = real_array("the coupling's upper bound", upper, 0, 1, infinite=True).copy()
        if isinstance(names, str):
            raise InputError("the coupling's names must be a list, with one for each row")
        self.names = None if names is None else tuple(map(str, names))
        sides = {"lower bounds": self.lower, "upper bounds": self.upper}
        lengths = {name: len(side) for name, side in sides.items() if side.ndim}
        if self.names is not None:
            lengths["names"] = len(self.names)
        if len(set(lengths.values())) > 1:
            counts = " and ".join(f"{length} {name}" for name, length in lengths.items())
            raise InputError(f"the coupling has {counts}")
        #: None if only the contributions tell.
        self.rows = next(iter(lengths.values()), None)
        if self.rows == 0:
            raise InputError("the coupling has no rows; leave it out")
        lowest, highest = self.bounds(self.rows or 1)
        if (is_empty := (lowest > highest) | (lowest == np.inf) | (highest == -np.inf)).any():
            raise self._unsatisfiable(int(is_empty.argmax()), "the sum")

    def bounds(self, rows: int) -> tuple[Floats, Floats]:
        """The lower and the upper bound of each of that many rows."""
        return np.full(rows, self.lower), np.full(rows, self.upper)

    def _count_rows(self, heights: Ints) -> int:
        """`heights` has the number of rows of each user's contribution, or 0 if it has none."""
        contributors = np.flatnonzero(heights)
        if not len(contributors):
            raise InputError("the problem has a coupling, but no user has a contribution")
        first = contributors[0]
        if len(others := contributors[heights[contributors] != heights[first]]):
            raise InputError(
                f"the contribution of user {others[0] + 1} has {heights[others[0]]} rows, and "
                f"that of user {first + 1} has {heights[first]}"
            )
        return int(heights[first])

    def _require_zero_allowed(self, is_unused: Bools) -> None:
        """A row to which nobody contributes is 0."""
        lower, upper = self.bounds(len(is_unused))
        if (is_broken := is_unused & ((lower > 0) | (upper < 0))).any():
            raise self._unsatisfiable(int(is_broken.argmax()), "0 (no user contributes to it)")

    def _unsatisfiable(self, row: int, middle: str) -> InputError:
        lower, upper = self.bounds(self.rows or row + 1)
        name = repr(self.names[row]) if self.names else row
        return InputError(
            f"no point satisfies row {name} of the coupling: "
            f"{lower[row]:g} ≤ {middle} ≤ {upper[row]:g}"
        )


@dataclass(frozen=True)
class Contribution:
    """One user's term C_i x_i + constants of the coupling. Only its rows that are not zero are
    kept, so a user that takes part in few rows of a large coupling stays small."""

    #: That of C_i: the coupling's rows, and the coordinates that the user holds.
    shape: tuple[int, int]
    #: The rows that are kept, ascending. The next four arrays hold them in compressed form.
    rows: Ints
    ends: Ints
    columns: Ints
    values: Floats
    constants: Floats

    @classmethod
    def of(cls, matrix: MatrixLike, constants: Floats | None = None) -> Contribution:
        """`constants` has a number for each row of the matrix; a CVXPY expression may have them."""
        if hasattr(matrix, "tocsr"):
            matrix = matrix.reshape(-1, matrix.shape[-1])  # type: ignore[union-attr]
        given = LinearMap(matrix, "contribution")
        if not given.rows:
            raise InputError("the contribution has no rows; leave it out")
        if given.sparse:
            given.matrix.sum_duplicates()
            given.matrix.eliminate_zeros()
            counts = np.diff(given.matrix.indptr)
            columns = given.matrix.indices.astype(np.int64)
            values = given.matrix.data
        else:
            row, columns = np.nonzero(given.matrix)
            counts = np.bincount(row, minlength=given.rows)
            values = given.matrix[row, columns]
        constants = np.zeros(given.rows) if constants is None else constants
        rows = np.flatnonzero((counts > 0) | (constants != 0))
        shape = given.rows, given.columns
        return cls(shape, rows, offsets(counts[rows]), columns, values, constants[rows])

    def matrix(self) -> csr_array:
        """The rows that are kept."""
        import scipy.sparse

        stored = self.values, self.columns, self.ends
        return scipy.sparse.csr_array(stored, shape=(len(self.rows), self.shape[1]))
