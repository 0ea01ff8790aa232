"""The stochastic primal-dual hybrid gradient method, with duals for agreement and for each set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, aligned_zeros
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Need
from mpiprox.methods.primal_dual import step_rules, termination
from mpiprox.methods.primal_dual.duals import export_duals, import_duals
from mpiprox.methods.primal_dual.favoured_draws import FavouredDraws
from mpiprox.methods.primal_dual.set_duals import SavedDuals, SlabDuals, VectorDuals
from mpiprox.methods.primal_dual.state import Steps, TileState
from mpiprox.operators.set_stack import SlabPiece
from mpiprox.runtime.memory import require_memory
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.state import Tiled
from mpiprox.runtime.tile import Tile, fused
from mpiprox.runtime.users import Users

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: τ (σ_0 ‖I − W‖ + σ_ij/p_ij), which the proof needs to be below 1.
_STEP_SAFETY_FACTOR = 0.99
#: How often the favoured sets are chosen anew. That looks at every set, so it is done rarely.
_RENEW_DRAWS_EVERY = 100


@dataclass
class PrimalDual(Method[Tiled]):
    """The method of Chambolle, Ehrhardt, Richtárik and Schönlieb, arXiv 1706.04957, on

        minimise Σ_i f_i(x_i)   subject to   x_i ∈ X_i^j for all i and j, and x_i = Σ_j w_ij x_j.

    User i keeps a dual y_ij for each of its sets X_i^j, and z_i, the sum of these and of its dual
    of agreement. All start at zero. It hears v_i = Σ_j w_ij x_j, draws j with probability p_ij, and

        Δu = σ_0 (x_i − v_i)
        Δy = σ_ij (q − P_{X_i^j}(q)) − y_ij,  where q = x_i + y_ij/σ_ij
        y_ij += Δy;  z_i += Δu + Δy;  z̄_i = z_i + Δu + Δy/p_ij
        x_i ← prox_{τ f_i}(x_i − τ z̄_i)

    τ is the primal step, σ_0 and σ_ij are the dual ones, and z̄_i extrapolates z_i. If links are up
    only with probability p, Δu enters z̄_i as Δu/p; step_rules.py derives the steps for that.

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
    copies = 19
    tau: float | None = None
    adapt_until: int | None = None

    def __post_init__(self) -> None:
        if self.tau is not None and self.tau <= 0:
            raise InputError(f"tau is {self.tau:g}; it must be positive")

    def start(self, users: Users, x: Floats) -> Tiled:
        norm, self._agreement_share, largest_weight = users.from_weights(_network_constants)
        # The second term is the variance that failing links add.
        self._agreement_norm = norm + 2 * largest_weight * (1 - users.uptime) / users.uptime
        self._inverse_uptime = 1 / users.uptime
        require_memory(users, _bytes_needed(users), "primal-dual's duals of the users' sets")
        return Tiled.begin(users.tiles, x, self._start_tile)

    def _start_tile(self, tile: Tile) -> TileState:
        x = tile.x
        pieces = tile.sets.pieces
        slabs = [SlabDuals(piece) for piece in pieces if isinstance(piece, SlabPiece)]
        others = [
            VectorDuals(piece, x.shape) for piece in pieces if not isinstance(piece, SlabPiece)
        ]
        return TileState(
            z=aligned_zeros(x.shape),
            tau=np.full(x.shape[:2], self.tau or step_rules.INITIAL_TAU),
            slab_duals=SavedDuals(slabs, 1),
            vector_duals=SavedDuals(others, x.shape[2]),
            favoured=FavouredDraws(tile.draws),
            past=None if self.tau else step_rules.PastIterates.at_start(x),
        )

    def update(self, users: Users, state: Tiled, k: int) -> Tiled:
        state.x = users.mix_tiles(state.x, self._update_tile, in_place=True)
        done = k + 1
        if done % step_rules.SHORTEST_INTERVAL == 0 and (
            self.adapt_until is None or done < self.adapt_until
        ):
            self._adapt(users, state.x, done)
        return state

    @fused
    def _update_tile(self, tile: Tile, v: Floats, k: int) -> Floats:
        x = tile.x
        state: TileState = tile.state
        tau, sigma_0, sigma_over_p = state.steps or self._make_steps(state)
        if k == 0:
            # The method begins with a primal step. z is zero here, except after a warm start.
            return tile.prox(x - tau[:, None] * state.z, tau)
        # v turns into x − τ z̄, as each dual step adds its part of z̄.
        kernels.ascend_agreement(x, sigma_0, self._inverse_uptime, tau, state.z, v)
        for piece, index, probability in state.favoured.at(k):
            state.duals[piece].ascend(x, (index, probability, sigma_over_p, tau), state.z, v)
        tile.meter.charge(tile._work_of_one_projection)
        return tile.prox(v, tau)

    def _make_steps(self, state: TileState) -> Steps:
        """The agreement and the sets share the bound on the steps."""
        tau = state.tau[0]
        sigma_0 = _STEP_SAFETY_FACTOR * self._agreement_share / self._agreement_norm / tau
        sigma_over_p = _STEP_SAFETY_FACTOR * (1 - self._agreement_share) / tau
        state.steps = Steps(tau, sigma_0, sigma_over_p)
        return state.steps

    def _adapt(self, users: Users, x: Floats, k: int) -> None:
        """Choose the favoured sets and τ anew, if it is time for either."""
        renews_draws = k % _RENEW_DRAWS_EVERY == 0
        updates_tau = not self.tau and step_rules.is_due(k)
        if not (renews_draws or updates_tau):
            return
        distances = []
        for tile in users.tiles:
            state: TileState = tile.state
            sizes = state.dual_sizes()
            if renews_draws:
                state.favoured.favour(sizes.labels)
            if updates_tau and state.past:
                own = x[tile.rows]
                violation = tile.sets.project_cyclically(own)[0]
                distances.append(state.past.measure(own, state.z, sizes, state.favoured, violation))
        if updates_tau:
            tau = step_rules.next_tau(state.tau[0], users.sum(np.concatenate(distances))[0].T)
            for tile in users.tiles:
                tile.state.tau[...] = tau
                tile.state.steps = None

    def assess(self, users: Users, state: Tiled) -> Residuals:
        return termination.residuals(users, state.x)

    def duals(self, users: Users, state: Tiled) -> dict[str, Entries]:
        return export_duals(users)

    def take_duals(self, users: Users, state: Tiled, duals: dict[str, Entries]) -> None:
        import_duals(users, duals)

    def own_step(self, state: Tiled) -> float:
        return float(state.state.tiles[0].state.tau[0, 0])


def _network_constants(weights: Callable[[int | None], csr_array]) -> tuple[float, float, float]:
    """A bound on ‖I − W‖, the agreement's share of the steps, and the largest weight of a link."""
    matrix = weights(None)
    entries = matrix.tocoo()
    largest_weight = entries.data[entries.row != entries.col].max(initial=0)
    return *step_rules.norm_and_share(matrix), largest_weight


def _bytes_needed(users: Users) -> int:
    """A lower bound on what `start` allocates. It leaves out the vector duals, since nobody knows
    in advance how many sets will be violated."""
    count, samples, d = users.shape
    sets = sum(int(tile.sets.counts.sum()) for tile in users.tiles)
    # A set has a probability, and in each sample a dual or its slot, and a mark if it is favoured.
    # A point has z, and the two buffers of its estimate.
    return sets * (8 + 9 * samples) + 8 * 3 * count * samples * d
