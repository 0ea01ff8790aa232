"""What the primal-dual method keeps for a tile, besides its x."""

from dataclasses import dataclass
from typing import NamedTuple

from mpiprox.common.arrays import Entries, Floats
from mpiprox.methods.primal_dual.favoured_draws import FavouredDraws
from mpiprox.methods.primal_dual.set_duals import (
    SavedDuals,
    SetDuals,
    SlabDuals,
    VectorDuals,
)
from mpiprox.methods.primal_dual.step_rules import PastIterates
from mpiprox.operators.set_stack import Piece
from mpiprox.runtime.state import stored_as


class Steps(NamedTuple):
    """The step sizes, each with an entry for each sample."""

    tau: Floats
    sigma_0: Floats
    #: σ_ij/p_ij, which is the same for all sets.
    sigma_over_p: Floats


@dataclass
class TileState:
    """The duals and steps of a tile's users. Checkpoints hold the fields.

    z is always the dual of agreement plus the duals of all of the user's sets. The first is not
    stored by itself.
    """

    z: Floats
    #: Of shape (users, samples). Each sample has its own τ, and all users hold the same ones.
    tau: Floats
    slab_duals: SavedDuals[SlabDuals]
    vector_duals: SavedDuals[VectorDuals]
    favoured: FavouredDraws
    #: None if τ is given.
    past: PastIterates | None = stored_as("milestones")

    def __post_init__(self) -> None:
        parts = [*self.slab_duals.parts, *self.vector_duals.parts]
        self.duals: dict[Piece, SetDuals] = {part.piece: part for part in parts}
        #: They follow from τ, and are made again when this is None.
        self.steps: Steps | None = None

    def dual_sizes(self) -> Entries:
        """One number for each set whose dual is not zero; see `SetDuals.sizes`."""
        return Entries.merged([part.sizes() for part in self.duals.values()], 1)
