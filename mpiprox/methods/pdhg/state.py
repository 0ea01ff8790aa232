"""What the method keeps from one iteration to the next."""

from dataclasses import InitVar, dataclass
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Entries, Floats, label_keys
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.layout import Layout
from mpiprox.methods.pdhg.rows import RowMatrix
from mpiprox.methods.pdhg.scaling import Steps
from mpiprox.methods.pdhg.screening import Screen
from mpiprox.runtime.state import OtherState, Saved, stored_as

#: Every variable is kept for three iterates: Halpern's point z, its anchor z₀, and its image T(z).
POINT, ANCHOR, IMAGE = range(3)
#: A user's vectors in an iterate: x, the dual u of agreement, and Aᵀy. Halpern's rule is linear,
#: so applying it to Aᵀy saves a second product with Aᵀ. A layout that averages has no u.
X = 0
U = 1
ATY = -1


class KernelArguments(NamedTuple):
    """What changes only at a restart, laid out as kernels/pdhg_twins.py describes."""

    steps: Steps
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
        labels = Entries.labels_in_order(self._rows.user)
        return Entries(labels, np.column_stack((self.y, self.is_screened)))

    def restore(self, entries: Entries) -> None:
        if len(entries.values) != len(self.y):
            raise OtherState("the problem has been taken apart into other rows")
        self.y[...] = entries.values[:, :-1]
        self.is_screened[...] = entries.values[:, -1]


class SavedVectors:
    """An array whose last axes are a vector by user, or whose only one is by coordinate."""

    def __init__(self, layout: Layout, array: Floats) -> None:
        self._layout = layout
        self.array = array

    def entries(self) -> Entries:
        shape = self._layout.shape
        by_user = np.broadcast_to(self.array, self.array.shape[:-2] + shape)
        return self._layout.as_entries(by_user.reshape(-1, *shape))

    def restore(self, entries: Entries) -> None:
        stored = self._layout.from_entries(entries)
        if self.array.ndim > 1 and stored.size != self.array.size:
            raise OtherState("the problem has been given other variables")
        self.array[...] = stored[0, 0] if self.array.ndim == 1 else stored.reshape(self.array.shape)


class BlockDuals:
    """The active blocks of all widths, and their duals."""

    def __init__(self, form: CanonicalForm) -> None:
        self._groups = form.blocks
        self._width = form.layout.entry_width(3)

    def entries(self) -> Entries:
        return Entries.merged([blocks.entries() for blocks in self._groups], self._width)

    def restore(self, entries: Entries) -> None:
        for blocks in self._groups:
            blocks.restore(entries)


class InEverySample:
    """Saves a part under the label of every sample, though only one is computed. A resumed job
    may split the samples over its ranks differently, and each rank must find its own."""

    def __init__(self, part: Saved, samples: int) -> None:
        self.part = part
        self.samples = samples

    def entries(self) -> Entries:
        labels, values = self.part.entries()
        each = np.concatenate([labels + np.array([0, s, 0]) for s in range(self.samples)])
        order = np.argsort(label_keys(each), kind="stable")
        return Entries(each[order], values[order % max(len(values), 1)])

    def restore(self, entries: Entries) -> None:
        first = entries.labels[:, 1] == 0
        self.part.restore(Entries(entries.labels[first], entries.values[first]))


@dataclass
class State:
    """The iterates of a rank's users in the canonical form's variables, and what restarts need.

    Checkpoints hold the fields. The numbers are the same on all ranks, and the arrays hold only
    this rank's users. What `__post_init__` adds is not saved, or is a shorter way to a field.
    """

    #: y. The code reaches it as `rows.y` here, and as `y` of each of the form's `blocks`.
    row_duals: InEverySample
    block_duals: InEverySample
    #: w and σ_w, if any user has a quadratic.
    quadratic_duals: InEverySample | None
    quadratic_step: float | None
    #: How the cones are stretched, if there are any. The duals are those of the stretched rows.
    stretches: InEverySample | None
    #: If the layout averages and there are blocks, the mean number of active ones among the holders
    #: of each coordinate. It is kept because working it out takes a round.
    active_blocks: InEverySample | None
    #: The iteration of the last restart.
    restarted_at: int
    #: Whether infeasibility has been proved.
    infeasible: bool
    form: InitVar[CanonicalForm]
    saved_vectors: InEverySample = stored_as("vectors")
    saved_average: InEverySample = stored_as("average")
    #: For the `Screen`, the centre and then the radius of each user's region: (users, 1, d + 1).
    safe_regions: Floats | None = stored_as("balls")
    #: ω.
    primal_weight: float = stored_as("balance")
    #: The squared fixed-point error: each user's term of it just after the last restart, of shape
    #: (users, 1, 1); and all of it at the last major iteration, or inf if that restarted.
    first_squared_errors: Floats = stored_as("first_residuals")
    last_squared_error: float = stored_as("last_residual")
    #: The iteration at which a descent ray was found, or 0.
    ray_found_at: int = stored_as("ray_at")

    def __post_init__(self, form: CanonicalForm) -> None:
        self._form = form
        assert isinstance(self.row_duals.part, RowDuals)
        self.rows = self.row_duals.part
        #: Of shape (iterates, vectors, ...), with a vector by user in each place.
        self.vectors = array_of(self.saved_vectors)
        #: By coordinate, the users' average x at the last major iteration.
        self.average = array_of(self.saved_average)
        #: A view of Aᵀy⁺, and room for x̄.
        self.new_aty = self.vectors[IMAGE, ATY]
        self.message = np.empty(form.layout.shape)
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
        layout = form.layout
        users = form.rows.users
        samples = x.shape[1]
        d = layout.shape[1]

        def saved(array: Floats) -> InEverySample:
            return InEverySample(SavedVectors(layout, array), samples)

        vectors = np.zeros((3, 2 if layout.averages else 3, *layout.shape))
        changed = layout.pooled(form.variables.from_original(layout.from_estimates(x)))
        vectors[:, X] = np.clip(changed, form.bounds_of_sets.lower, form.bounds_of_sets.upper)
        pools_blocks = layout.averages and form.has_blocks
        return cls(
            saved_vectors=saved(vectors),
            saved_average=saved(np.zeros(d)),
            row_duals=InEverySample(RowDuals(form.rows), samples),
            block_duals=InEverySample(BlockDuals(form), samples),
            quadratic_duals=InEverySample(form.quadratics, samples) if form.quadratics else None,
            quadratic_step=1.0 if form.quadratics else None,
            stretches=InEverySample(form.stretches, samples) if form.stretches else None,
            active_blocks=saved(form.count_active_blocks()) if pools_blocks else None,
            safe_regions=np.zeros((users, 1, d + 1)) if form.can_screen else None,
            primal_weight=primal_weight,
            first_squared_errors=np.zeros((users, 1, 1)),
            last_squared_error=np.inf,
            ray_found_at=0,
            restarted_at=0,
            infeasible=form.bounds.contradict,
            form=form,
        )

    def all_duals(self) -> list[Floats]:
        """Those of the rows, the blocks and the quadratics. The second axis has the iterates."""
        of_quadratics = [self._form.quadratics.w] if self._form.quadratics else []
        return [self.rows.y, *(blocks.y for blocks in self._form.blocks), *of_quadratics]

    def with_agreement(self, aty: Floats) -> Floats:
        """By user, Aᵀy + u⁺, which the subgradient of g_i must cancel at a solution."""
        layout = self._form.layout
        return layout.pooled(aty.copy()) if layout.averages else aty + self.vectors[IMAGE, U]

    @property
    def x(self) -> Floats:
        """The estimates that the engine sees: x⁺ in the original variables, in every sample."""
        original = self._form.variables.to_original(self.vectors[IMAGE, X])
        return self._form.layout.as_estimates(original, self.row_duals.samples)


def array_of(field: InEverySample) -> Floats:
    assert isinstance(field.part, SavedVectors)
    return field.part.array
