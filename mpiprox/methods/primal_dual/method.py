"""The stochastic primal-dual hybrid gradient method, with agreement and each set as dual blocks.

Chambolle, Ehrhardt, Richtárik and Schönlieb, arXiv 1706.04957.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, aligned_zeros
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Need
from mpiprox.methods.primal_dual import assessment, balancing, handover
from mpiprox.methods.primal_dual.duals import Duals, PooledDuals, SlabDuals, StoredDuals
from mpiprox.methods.primal_dual.favoured_draws import FavouredDraws
from mpiprox.operators.set_stack import SlabPiece
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.state import Tiled
from mpiprox.runtime.tile import Tile, fused
from mpiprox.runtime.users import Users

#: τ (σ_0 ‖I − W‖ + max σ_ij/p_ij), which must be below 1.
BUDGET = 0.99
RENEW_DRAWS_EVERY = 100


@dataclass
class State:
    z: Floats
    #: Each sample has its own τ; all users hold the same ones.
    tau: Floats
    slab_duals: StoredDuals
    vector_duals: StoredDuals
    favoured: FavouredDraws
    milestones: balancing.Milestones | None

    def __post_init__(self) -> None:
        duals = [*self.slab_duals.parts, *self.vector_duals.parts]
        self.duals: dict[object, Duals] = {part.piece: part for part in duals}
        self.steps: tuple[Floats, Floats, Floats] | None = None


@dataclass
class PrimalDual(Method[Tiled]):
    """With j drawn with probability p_ij, and z = y = 0 at first:

        Δu = σ_0 (x_i − v_i)
        Δy = σ_ij (q − P_{X_i^j}(q)) − y_ij,  where q = x_i + y_ij/σ_ij
        y_ij += Δy;  z_i += Δu + Δy;  z̄_i = z_i + Δu + Δy/p_ij
        x_i ← prox_{τ f_i}(x_i − τ z̄_i)

    A given `tau` is kept, which does away with all network-wide sums. From iteration
    `adapt_until` on, τ and the draw probabilities stay as they are.
    """

    needs = (
        Need.SYMMETRIC,
        Need.STEADY,
        Need.EXACT_MESSAGES,
        Need.PROX,
        Need.DRAWS,
        Need.ONE_DRAW,
        Need.EXACT_SETS,
    )
    steps = "none"
    _traits = Traits(tunes_itself=True)
    copies = 20
    tau: float | None = None
    adapt_until: int | None = None

    def __post_init__(self) -> None:
        if self.tau is not None and self.tau <= 0:
            raise InputError(f"tau is {self.tau:g}; it must be positive")

    def start(self, users: Users, x: Floats) -> Tiled:
        norm, self._share, heaviest = users.from_weights(_network_constants)
        # The second term is the variance that failing links add.
        self._agreement_norm = norm + 2 * heaviest * (1 - users.uptime) / users.uptime
        self._boost = 1 / users.uptime
        return Tiled.begin(users.tiles, x, self._start_tile)

    def update(self, users: Users, state: Tiled, k: int) -> Tiled:
        state.x = users.mix_tiles(state.x, self._update_tile, in_place=True)
        done = k + 1
        if done % balancing.FIRST_GAP == 0 and (
            self.adapt_until is None or done < self.adapt_until
        ):
            self._adapt(users, state.x, done)
        return state

    @fused
    def _update_tile(self, tile: Tile, v: Floats, k: int) -> Floats:
        x = tile.x
        state: State = tile.state
        tau, sigma_0, sigma_over_p = state.steps or self._steps(state)
        if k == 0:
            return tile.prox(x - tau[:, None] * state.z, tau)
        # v turns into x − τ z̄, as each dual step adds its part of z̄.
        kernels.ascend_agreement(x, sigma_0, self._boost, tau, state.z, v)
        for piece, index, chance in state.favoured.at(k):
            state.duals[piece].ascend(x, (index, chance, sigma_over_p, tau), state.z, v)
        tile.counters.projections += tile.users_with_sets
        return tile.prox(v, tau)

    def _steps(self, state: State) -> tuple[Floats, Floats, Floats]:
        tau = state.tau[0]
        sigma_0 = BUDGET * self._share / self._agreement_norm / tau
        state.steps = tau, sigma_0, BUDGET * (1 - self._share) / tau
        return state.steps

    def _start_tile(self, tile: Tile) -> State:
        x, pieces = tile.x, tile.sets.pieces
        slabs = [SlabDuals(piece) for piece in pieces if isinstance(piece, SlabPiece)]
        others = [
            PooledDuals(piece, x.shape) for piece in pieces if not isinstance(piece, SlabPiece)
        ]
        duals = StoredDuals(slabs, 1), StoredDuals(others, x.shape[2])
        tau = np.full(x.shape[:2], self.tau or balancing.FIRST_TAU)
        milestones = None if self.tau else balancing.Milestones.at_start(x)
        z = aligned_zeros(x.shape)
        return State(z, tau, *duals, FavouredDraws(tile.draws), milestones)

    def _adapt(self, users: Users, x: Floats, k: int) -> None:
        renews = k % RENEW_DRAWS_EVERY == 0
        balances = not self.tau and balancing.is_due(k)
        if not (renews or balances):
            return
        travel = []
        for tile in users.tiles:
            state: State = tile.state
            sizes = Entries.merged([part.sizes() for part in state.duals.values()], 1)
            if renews:
                state.favoured.favour(sizes.labels)
            if balances and state.milestones:
                own = x[tile.rows]
                outside = tile.sets.project_cyclically(own)[0]
                travel.append(state.milestones.travel(own, state.z, sizes, state.favoured, outside))
        if balances:
            tau = balancing.balanced(state.tau[0], users.sum(np.concatenate(travel))[0].T)
            for tile in users.tiles:
                tile.state.tau[...], tile.state.steps = tau, None

    def assess(self, users: Users, state: Tiled) -> Residuals:
        return assessment.assess(users, state.x)

    def duals(self, users: Users, state: Tiled) -> dict[str, Entries]:
        return handover.duals_of(users)

    def take_duals(self, users: Users, state: Tiled, duals: dict[str, Entries]) -> None:
        handover.take_duals(users, duals, with_tau=not self.tau)

    def own_step(self, state: Tiled) -> float:
        return float(state.state.tiles[0].state.tau[0, 0])


def _network_constants(weights: Callable[[int | None], Any]) -> tuple[float, float, float]:
    matrix = weights(None)
    entries = matrix.tocoo()
    return *balancing.norm_and_share(matrix), entries.data[entries.row != entries.col].max(
        initial=0
    )
