"""The stochastic primal-dual hybrid gradient method, with agreement and each set as dual blocks.

Chambolle, Ehrhardt, Richtárik and Schönlieb, arXiv 1706.04957.
"""

from dataclasses import dataclass

import numpy as np

from mpiprox import kernels
from mpiprox.algorithms import balancing
from mpiprox.algorithms.algorithm import Algorithm, Largest, NetworkSum, Once
from mpiprox.algorithms.duals import Duals, PooledDuals, SlabDuals, StoredDuals
from mpiprox.algorithms.favoured_draws import FavouredDraws
from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Entries, Floats, aligned_zeros, norms
from mpiprox.errors import InputError
from mpiprox.network.network import Network
from mpiprox.network.schedules import Fixed, LinkFailures
from mpiprox.operators.convex_set import ObservedSets
from mpiprox.operators.set_stack import PythonPiece, SlabPiece

#: τ (σ_0 ‖I − W‖ + max σ_ij/p_ij), which must be below 1.
BUDGET = 0.99
RENEW_DRAWS_EVERY = 100


@dataclass
class State:
    z: Floats
    #: Each sample has its own τ; all users hold the same ones.
    tau: Floats
    first_slope: Floats
    slab_duals: StoredDuals
    vector_duals: StoredDuals
    favoured: FavouredDraws
    milestones: balancing.Milestones | None

    def __post_init__(self) -> None:
        duals = [*self.slab_duals.parts, *self.vector_duals.parts]
        self.duals: dict[object, Duals] = {part.piece: part for part in duals}
        self.steps: tuple[Floats, Floats, Floats] | None = None


@dataclass
class PrimalDual(Algorithm):
    """With j drawn with probability p_ij, and z = y = 0 at first:

        Δu = σ_0 (x_i − v_i)
        Δy = σ_ij (q − P_{X_i^j}(q)) − y_ij,  where q = x_i + y_ij/σ_ij
        y_ij += Δy;  z_i += Δu + Δy;  z̄_i = z_i + Δu + Δy/p_ij
        x_i ← prox_{τ f_i}(x_i − τ z̄_i)

    A given `tau` is kept, which does away with all network-wide sums. From iteration
    `adapt_until` on, τ and the draw probabilities stay as they are.
    """

    takes_steps = False
    only_calls_kernels = True
    state_blocks = 7
    tau: float | None = None
    adapt_until: int | None = None

    def __post_init__(self) -> None:
        if self.tau is not None and self.tau <= 0:
            raise InputError(f"tau is {self.tau:g}; it must be positive")

    def update(self, users: Tile, v: Floats, k: int) -> Floats:
        x, state = users.x, users.state
        tau, sigma_0, sigma_over_p = state.steps or self._steps(state)
        if k == 0:
            return users.prox(x.copy(), tau)
        # v turns into x − τ z̄, as each dual step adds its part of z̄.
        kernels.ascend_agreement(x, sigma_0, self._boost, tau, state.z, v)
        for piece, index, chance in state.favoured.at(k):
            state.duals[piece].ascend(x, (index, chance, sigma_over_p, tau), state.z, v)
        return users.prox(v, tau)

    def _steps(self, state: State) -> tuple[Floats, Floats, Floats]:
        tau = state.tau[0]
        sigma_0 = BUDGET * self._share / self._agreement_norm / tau
        state.steps = tau, sigma_0, BUDGET * (1 - self._share) / tau
        return state.steps

    def start(self, users: Tile) -> State:
        x, pieces = users.x, users.sets.pieces
        slabs = [SlabDuals(piece) for piece in pieces if isinstance(piece, SlabPiece)]
        others = [
            PooledDuals(piece, x.shape) for piece in pieces if not isinstance(piece, SlabPiece)
        ]
        duals = StoredDuals(slabs, 1), StoredDuals(others, x.shape[2])
        tau = np.full(x.shape[:2], self.tau or balancing.FIRST_TAU)
        milestones = None if self.tau else balancing.Milestones.at_start(x)
        z = aligned_zeros(x.shape)
        first_slope = _slope(users, z, np.full(x.shape[1], balancing.FIRST_TAU))
        return State(z, tau, first_slope, *duals, FavouredDraws(users.draws), milestones)

    def next_review(self, k: int) -> int | None:
        due = (k // RENEW_DRAWS_EVERY + 1) * RENEW_DRAWS_EVERY
        if not self.tau:
            due = min(due, balancing.next_balance(k))
        return due if self.adapt_until is None or due < self.adapt_until else None

    def review(self, tiles: list[Tile], k: int, total: NetworkSum) -> None:
        states: list[State] = [tile.state for tile in tiles]
        sizes = [Entries.merged([part.sizes() for part in s.duals.values()], 1) for s in states]
        if k % RENEW_DRAWS_EVERY == 0:
            for state, nonzero in zip(states, sizes, strict=True):
                state.favoured.favour(nonzero.labels)
        if self.tau or balancing.next_balance(k - 1) != k:
            return
        travel = [
            state.milestones.travel(tile.x, state.z, nonzero, state.favoured)
            for tile, state, nonzero in zip(tiles, states, sizes, strict=True)
            if state.milestones
        ]
        tau = balancing.balanced(states[0].tau[0], np.concatenate(travel), total)
        for state in states:
            state.tau[...], state.steps = tau, None

    def is_optimal(self, tiles: list[Tile], tolerance: float, largest: Largest) -> bool:
        """With all agreed, x is optimal if −z_i ∈ ∂f_i(x) and each y_ij is normal to its set at x.

        The first is judged against the problem's own slopes, so the units of f do not matter.
        """
        measures = []
        for users in tiles:
            x, z, tau = users.x, users.state.z, users.state.tau[0]
            # With a tiny τ, rounding alone could hide the slope.
            slope = _slope(users, z, tau) + 1e-16 * norms(x)[..., 0] / tau
            misfit = np.max(
                [(slope * tau).max(), *(part.misfit(x) for part in users.state.duals.values())]
            )
            measures.append((slope.max(), misfit, users.state.first_slope.max(), norms(z).max()))
        slope, misfit, at_start, now = largest(*np.nan_to_num(np.max(measures, axis=0), nan=np.inf))
        return misfit <= tolerance and slope <= tolerance * max(at_start or 1, now)

    def first_step(self, users: Tile) -> float:
        return float(users.state.tau[0, 0])

    def accept_network(self, network: Network, once: Once) -> None:
        weights, schedule = network.base.weights, network.schedule
        independent = isinstance(schedule, LinkFailures) and schedule.burst == 1
        if not (isinstance(schedule, Fixed) or independent):
            raise _refusal("a fixed network, or links that fail independently (burst = 1)")
        if not weights.symmetric:
            raise _refusal("an undirected network with symmetric weights, not a directed one")
        if network.faults:
            raise _refusal("exact messages, with no faults")
        up = 1 - schedule.probability if isinstance(schedule, LinkFailures) else 1.0
        heaviest = weights.weight[~weights.on_diagonal].max(initial=0)
        norm, self._share = once(lambda: balancing.norm_and_share(weights))
        # The second term is the variance that failing links add.
        self._agreement_norm = norm + 2 * heaviest * (1 - up) / up
        self._boost = 1 / up

    def accept_users(self, users: Tile) -> None:
        users.objective.require("prox")
        if users.projections > 1:
            raise _refusal("one projection in an iteration")
        for piece in users.sets.pieces:
            for convex_set in piece.sets if isinstance(piece, PythonPiece) else ():
                if isinstance(convex_set, ObservedSets):
                    raise _refusal("stored sets, to keep a dual for each, not observed ones")
                if not convex_set.exact:
                    raise _refusal(f"true projections, which {type(convex_set).__name__} lacks")


def _slope(users: Tile, z: Floats, tau: Floats) -> Floats:
    """How steeply f_i + ⟨z_i, ·⟩ falls from x_i."""
    return norms(users.x - users.prox(users.x - tau[:, None] * z, tau))[..., 0] / tau


def _refusal(need: str) -> InputError:
    return InputError(f"the primal-dual method needs {need}; use the proximal or subgradient one")
