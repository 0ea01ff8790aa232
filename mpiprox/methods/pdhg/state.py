"""What the method keeps from one iteration to the next."""

from dataclasses import InitVar, dataclass
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Entries, Floats
from mpiprox.methods.pdhg.blocks import Blocks
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.scaling import Steps
from mpiprox.methods.pdhg.screening import Screen
from mpiprox.methods.pdhg.variables import ChangeOfVariables
from mpiprox.runtime.state import stored_as

#: Every variable is kept for three iterates: Halpern's point z, its anchor z₀, and its image T(z).
POINT, ANCHOR, IMAGE = range(3)
#: A user's vectors in an iterate: x, the dual u of agreement, and Aᵀy. Halpern's rule is linear,
#: so applying it to Aᵀy saves a second product with Aᵀ.
X, U, ATY = range(3)


class KernelArguments(NamedTuple):
    """What changes only at a restart, laid out as kernels/pdhg_twins.py describes."""

    steps: Steps
    #: A view of the state's `vectors`.
    vectors: Floats
    primal_coefficients: Floats
    row_coefficients: Floats


class RowDuals:
    """The state of each row of a `RowMatrix`, which can save itself in a checkpoint."""

    def __init__(self, rows: RowMatrix) -> None:
        self._rows = rows
        #: Of shape (rows, iterates).
        self.y = np.zeros((len(rows), 3))
        #: 1 for the rows that the `Screen` skips, and else 0.
        self.is_screened = np.zeros(len(rows))

    def entries(self) -> Entries:
        return Entries(self._rows.labels(), np.column_stack((self.y, self.is_screened)))

    def restore(self, entries: Entries) -> None:
        self.y[...] = entries.values[:, :-1]
        self.is_screened[...] = entries.values[:, -1]


@dataclass
class InEverySample:
    """Saves a part under the label of every sample, though only one is computed. A resumed job
    may split the samples over its ranks differently, and each rank must find its own."""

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
    """The iterates of a rank's users in the canonical form's variables, and what restarts need.

    Checkpoints hold the fields, whose second axis is the one sample. The scalar fields and
    `average` are the same on all ranks, and the other arrays hold only this rank's users. What
    `__post_init__` adds follows from the fields, and is not saved.
    """

    #: Of shape (users, 1, iterates, vectors, d); see `of`.
    vectors: Floats
    #: y, for checkpoints. The code reaches it as `rows.y` here, and as the form's `blocks.y`.
    row_duals: InEverySample
    block_duals: InEverySample
    #: The users' average x at the last major iteration: (1, 1, d).
    average: Floats
    #: The iteration of the last restart.
    restarted_at: int
    #: Whether infeasibility has been proved.
    infeasible: bool
    variables: InitVar[ChangeOfVariables]
    #: For the `Screen`, the centre and then the radius of each user's region: (users, 1, d + 1).
    safe_regions: Floats = stored_as("balls")
    #: ω.
    primal_weight: float = stored_as("balance")
    #: The squared fixed-point error: each user's term of it just after the last restart, of shape
    #: (users, 1, 1); and all of it at the last major iteration, or inf if that restarted.
    first_squared_errors: Floats = stored_as("first_residuals")
    last_squared_error: float = stored_as("last_residual")
    #: The iteration at which a descent ray was found, or 0.
    ray_found_at: int = stored_as("ray_at")

    def __post_init__(self, variables: ChangeOfVariables) -> None:
        self._variables = variables
        assert isinstance(self.row_duals.part, RowDuals)
        self.rows = self.row_duals.part
        #: Room for x̄: (users, 1, d).
        self.message = np.empty(self.vectors[:, :, POINT, X].shape)
        # `update` makes these two when they are None, and so after a checkpoint has been restored.
        self.screen: Screen | None = None
        self.kernel_arguments: KernelArguments | None = None

    @property
    def phase_began_at(self) -> int:
        """The rules count iterations from here. A ray begins the search for a feasible point."""
        return self.ray_found_at

    @classmethod
    def at_start(cls, form: CanonicalForm, x: Floats, primal_weight: float) -> "State":
        """All three iterates have the starting points, moved into the bounds, and zero duals."""
        users, samples, d = x.shape
        vectors = np.zeros((users, 1, 3, 3, d))
        changed = form.variables.from_original(x[:, :1])
        vectors[:, 0, :, X] = np.clip(changed, form.bounds.lower, form.bounds.upper)
        return cls(
            vectors=vectors,
            row_duals=InEverySample(RowDuals(form.rows), samples),
            block_duals=InEverySample(form.blocks, samples),
            average=np.zeros((1, 1, d)),
            safe_regions=np.zeros((users, 1, d + 1)),
            primal_weight=primal_weight,
            first_squared_errors=np.zeros((users, 1, 1)),
            last_squared_error=np.inf,
            ray_found_at=0,
            restarted_at=0,
            infeasible=form.bounds.contradict,
            variables=form.variables,
        )

    def of(self, iterate: int, vector: int) -> Floats:
        """A view of shape (users, d): `of(IMAGE, X)` is x⁺."""
        return self.vectors[:, 0, iterate, vector]

    @property
    def x(self) -> Floats:
        """The estimates that the engine sees: x⁺ in the original variables, in every sample."""
        original = self._variables.to_original(self.of(IMAGE, X))[:, None]
        return original.repeat(self.row_duals.samples, axis=1)
