"""What the method keeps from one iteration to the next."""

from dataclasses import InitVar, dataclass

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.methods.pdhg.blocks import Blocks
from mpiprox.methods.pdhg.rows import Rows
from mpiprox.methods.pdhg.scaling import Steps
from mpiprox.methods.pdhg.screening import Screen
from mpiprox.methods.pdhg.variables import Variables

#: The three copies of every variable: Halpern's point z, its anchor z₀, and its image T(z).
POINT, ANCHOR, IMAGE = range(3)
#: A user's vectors: x, the agreement's dual u, and the pull g of its rows and blocks.
X, U, G = range(3)


class RowDuals:
    def __init__(self, rows: Rows) -> None:
        self._rows, self.values = rows, np.zeros((len(rows), 3))
        #: 1 for the rows that the screen has set aside.
        self.aside = np.zeros(len(rows))

    def labels(self) -> Ints:
        user = self._rows.user
        place = np.arange(len(user)) - self._rows.starts[user]
        return np.stack((user, np.zeros_like(user), place), axis=1)

    def entries(self) -> Entries:
        return Entries(self.labels(), np.column_stack((self.values, self.aside)))

    def restore(self, entries: Entries) -> None:
        self.values[...], self.aside[...] = entries.values[:, :3], entries.values[:, 3]


@dataclass
class InEverySample:
    """Saves a part of the first sample for all, since a later job may split them differently."""

    part: RowDuals | Blocks
    samples: int

    def entries(self) -> Entries:
        labels, values = self.part.entries()
        each = (Entries(labels + np.array([0, s, 0]), values) for s in range(self.samples))
        return Entries.merged(list(each), values.shape[1])

    def restore(self, entries: Entries) -> None:
        first = entries.labels[:, 1] == 0
        self.part.restore(Entries(entries.labels[first], entries.values[first]))


@dataclass
class State:
    #: Of shape (users, 1, copies, vectors, d).
    vectors: Floats
    row_duals: InEverySample
    block_duals: InEverySample
    #: Each user's term of the squared residual just after the last restart: (users, 1, 1).
    first_residuals: Floats
    #: The users' average at the last review: (1, 1, d).
    average: Floats
    #: The centre and then the radius of each user's ball, for the screen: (users, 1, d + 1).
    balls: Floats
    #: ω, the balance between the primal and the dual steps.
    balance: float
    variables: InitVar[Variables]
    last_residual: float = np.inf
    restarted_at: int = 0
    #: If a direction of endless descent is known, the iteration at which it was found. From then
    #: on the method looks only for a feasible point.
    ray_at: int = 0
    infeasible: bool = False

    def __post_init__(self, variables: Variables) -> None:
        self._variables = variables
        assert isinstance(self.row_duals.part, RowDuals)
        self.rows = self.row_duals.part
        self.screen: Screen | None = None
        #: Room for x̄.
        self.message = np.empty(self.vectors[:, :, 0, 0].shape)
        #: The steps and the kernels' arguments, which follow from the rest.
        self.prepared: tuple[Steps, tuple[Floats, ...]] | None = None

    def of(self, copy: int, vector: int) -> Floats:
        return self.vectors[:, 0, copy, vector]

    @property
    def x(self) -> Floats:
        own = self._variables.to_own(self.of(IMAGE, X))[:, None]
        return own.repeat(self.row_duals.samples, axis=1)
