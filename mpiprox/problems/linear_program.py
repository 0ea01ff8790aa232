"""A linear program from an MPS file."""

from pathlib import Path

import numpy as np

from mpiprox.operators.separable import Linear
from mpiprox.operators.slabs import Slabs
from mpiprox.problems.problem import DEFAULT_USERS, Problem, User, share_of
from mpiprox.problems.traits import ReadyMade, Traits
from mpiprox.readers.mps import Sense, read_mps


@Traits(distributes_rows=True)
def lp(data: Path, users: int = DEFAULT_USERS, sense: Sense | None = None) -> Problem:
    """The rows are distributed to the users, and so are the bounds, as a set for each column.

    Every user has an equal share of the cost, negated if the file maximises.
    """
    import scipy.sparse

    program = read_mps(data, sense)
    rows, d = program.matrix.shape
    sign = -1 if program.maximise else 1
    objective = Linear(sign * program.cost / users, sign * program.offset / users)
    bounded = np.flatnonzero(np.isfinite(program.column_bounds).any(axis=0))
    identity = scipy.sparse.eye_array(d, format="csr")

    def user(i: int) -> User:
        own = slice(*share_of(i, users, rows))
        columns = bounded[slice(*share_of(i, users, len(bounded)))]
        sets = [
            Slabs(program.matrix[own], *(side[own] for side in program.row_bounds)),
            Slabs(identity[columns], *(side[columns] for side in program.column_bounds)),
        ]
        return User(objective, sets, start=np.zeros(d))

    cost = program.cost
    offset = program.offset
    return Problem(
        users,
        d,
        ReadyMade(user),
        metrics=lambda x: {"objective": float(cost @ x + offset)},
        summary=f"{rows} rows, {d} columns, {'maximise' if program.maximise else 'minimise'}",
        bytes_per_user=32 * d + 16 * program.matrix.nnz // users,
        names=program.column_names,
    )
