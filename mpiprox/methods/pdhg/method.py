"""Reflected Halpern iteration on the primal-dual hybrid gradient map, with restarts."""

import math
from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats
from mpiprox.common.needs import Need
from mpiprox.methods.pdhg import certificates
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.duals import export_duals, import_duals
from mpiprox.methods.pdhg.reductions import totals
from mpiprox.methods.pdhg.scaling import Scaling, Steps
from mpiprox.methods.pdhg.screening import Screen
from mpiprox.methods.pdhg.state import ANCHOR, ATY, IMAGE, POINT, KernelArguments, State, U, X
from mpiprox.methods.pdhg.termination import TerminationCheck
from mpiprox.parallel.gathering import mean_of_total
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.users import Users

#: Restarts are considered only this often, since that takes a network-wide sum. It is PDLP's value.
MAJOR_ITERATION_FREQUENCY = 64
#: PDLP's three criteria for a restart, applied to the fixed-point error. It has fallen to this
#: share of what it was after the last restart;
_SUFFICIENT_REDUCTION = 0.2
#: or it has fallen to this share, and has risen since the last major iteration;
_NECESSARY_REDUCTION = 0.8
#: or this share of all iterations has passed without a restart.
_ARTIFICIAL_RESTART = 0.36
#: How far a restart moves log ω towards its target. Less than all the way damps oscillation.
_PRIMAL_WEIGHT_SMOOTHING = 0.75
#: ω stays within this factor of its first value. On a problem with no solution it would overflow.
_PRIMAL_WEIGHT_RANGE = 1e40
#: A move whose square is below this share of the point's square is taken for rounding.
_NEGLIGIBLE_MOVE = 1e-24
#: At first x may be stuck at its bounds until the duals have grown. ω is then multiplied by this.
_GROWTH_WHILE_STUCK = 10
#: Later than this, an x that stands still is taken to have converged, and larger dual steps would
#: only magnify rounding.
_MOST_ITERATIONS_STUCK = 1024
#: Certificates are sought once in this many termination checks, since they cost as much as one.
_CHECKS_PER_CERTIFICATE = 4


class _SquaredNorms(NamedTuple):
    """Of T(z) − z₀ and of T(z), over all users: Σ x²/τ for the primal part, and Σ u²/σ + Σ y²/σ
    for the dual one."""

    primal_move: float
    dual_move: float
    primal: float
    dual: float


class PDHG(Method[State]):
    """The primal-dual hybrid gradient method, sped up as in the LP solvers PDLP and cuPDLPx.

    **The problem.** User i has its own copy x_i of x. In the `CanonicalForm`, the users solve

        minimise Σ_i g_i(x_i) + φ_i(A_i x_i)   subject to   x_i = Σ_j w_ij x_j for all i.

    g_i is separable, and includes the bounds on x. A_i has a row for each of the user's linear
    constraints and losses, and an identity matrix for each *block*, which is any other set or
    term. φ_i is the sum of their functions; that of a set is 0 inside it and infinite outside.
    W = (w_ij) is the network's matrix of weights, so the constraint says that the users agree. For
    an LP with one user, g is cᵀx with the variables' bounds, and φ has the constraints' bounds.

    **The map.** y_i is the dual of A_i x_i, and φ* the convex conjugate of φ. Agreement is the
    constraint (I − W)^½ x = 0. For its multiplier λ the method keeps u = (I − W)^½ λ, so that one
    round suffices and the u_i add up to zero. One step T takes z = (x, u, y) to (x⁺, u⁺, y⁺):

        x⁺ = prox_{τ g}(x − τ (Aᵀy + u))      a user's estimate
        x̄  = 2x⁺ − x                          its message, in one round with its neighbours
        y⁺ = prox_{σ_y φ*}(y + σ_y A x̄)
        u⁺ = u + σ_u (x̄ − W x̄)

    So y has the opposite sign to PDLP's: it is positive at an upper bound. The steps τ, σ_y and σ_u
    are diagonal matrices, which `Scaling` chooses in place of rescaling the problem. There is no
    line search. The *primal weight* ω divides τ and multiplies both σ.

    **The iteration.** The *anchor* z₀ is the point of the last restart. After j steps from there,

        z ← j/(j + 1) (2 T(z) − z) + 1/(j + 1) z₀.

    Every 64th iteration is a *major* one, at which the method may restart: z and z₀ become T(z),
    and ω is updated. It restarts if the *fixed-point error* ‖T(z) − z‖ has fallen far enough, if
    the last restart is long ago, if x is stuck at its bounds, or if a ball has become active.

    **The end.** Estimates, duals and residuals are all read from T(z). The engine calls `assess` at
    the iterations that `next_test` names, and stops once the residuals are within the tolerance.
    T(z) − z₀ may also be a certificate. Its dual part may prove the problem infeasible. If its
    primal part is a ray of descent, a second *phase* starts from zero without the linear cost, and
    a feasible point then proves the problem unbounded.

    **Sources.** The map: Chambolle and Pock, J. Math. Imaging Vis. 40 (2011). Restarts, the primal
    weight and scaling: Applegate and others, arXiv 2106.04756 (PDLP). Reflected Halpern iteration:
    Lu and Yang, arXiv 2407.16144; Lu, Peng and Yang, arXiv 2507.14051 (cuPDLPx).
    """

    needs = Need.SYMMETRIC, Need.FIXED, Need.EXACT_MESSAGES, Need.PROX_OF_TERMS, Need.EXACT_SETS
    steps = "none"
    starts_at_random = False
    copies = 17
    _traits = Traits(is_solver=True, tunes_itself=True, reads_users=True, copies_for_all_samples=17)

    # `start` makes these. They follow from the problem, so no checkpoint holds them.
    _form: CanonicalForm
    _scaling: Scaling
    _termination: TerminationCheck
    #: Lower and upper bounds, (2, d): those in g, and those that all bounded sets imply.
    _bounds: Floats
    _implied_bounds: Floats
    #: How many proxes of g and of blocks an iteration takes on this rank.
    _proxes: int

    def start(self, users: Users, x: Floats) -> State:
        self._form = form = CanonicalForm(users)
        self._scaling = Scaling(users, form)
        self._termination = TerminationCheck(users, form, self._scaling)
        self._bounds = np.array([form.bounds.lower, form.bounds.upper])
        self._implied_bounds = certificates.implied_bounds(users, form)
        self._proxes = len(x) + int(np.count_nonzero(~form.blocks.is_set))
        return State.at_start(form, x, self._scaling.initial_primal_weight)

    def update(self, users: Users, state: State, k: int) -> State:
        """Move z by Halpern's rule, using the T(z) of the last call, and compute the new T(z).

        The kernels do both, a part of z at a time. kernels/pdhg_twins.py has them in NumPy.
        """
        rows = self._form.rows
        blocks = self._form.blocks
        message = state.message
        steps, vectors, primal_coefficients, row_coefficients = (
            state.kernel_arguments or self._make_kernel_arguments(state)
        )
        j = k - state.restarted_at
        halpern_weight = j / (j + 1)

        # x⁺ and x̄, and then W x̄.
        kernels.pdhg_descend(halpern_weight, vectors, primal_coefficients, self._bounds, message)
        mixed = users.mix(message)
        if mixed.shape[1] > 1:
            mixed = mixed[:, :1].copy()  # `mix` repeats our one sample for all.

        screen = state.screen or self._make_screen(state)
        # The screen has no regions to follow until the phase's first major iteration.
        if screen.users and k - state.phase_began_at >= MAJOR_ITERATION_FREQUENCY:
            screen.follow(message[:, 0])

        # u⁺, y⁺ and Aᵀy⁺: first for the rows, and then for the blocks.
        kernels.pdhg_ascend(
            halpern_weight,
            vectors,
            message,
            mixed,
            steps.agreement,
            screen.visited_starts,
            rows.ends,
            rows.columns,
            rows.values,
            screen.visited_rows,
            screen.screened_aty,
            row_coefficients,
            state.rows.y,
        )
        if len(blocks.active):
            state.of(IMAGE, ATY)[...] += blocks.ascend(halpern_weight, message[:, 0], steps.blocks)
            users.counters.projections += int(blocks.is_set[blocks.active].sum())
        users.counters.projections += self._form.bounds.users_with_bounds + screen.visited_slabs
        users.counters.proxes += self._proxes + screen.visited_losses

        if j == 0:
            state.first_squared_errors[:, 0, 0] = self._squared_errors(state, steps)
        if (k + 1) % MAJOR_ITERATION_FREQUENCY == 0:
            self._major_iteration(users, state, steps, k + 1)
        return state

    def _make_screen(self, state: State) -> Screen:
        state.screen = Screen(
            self._form.rows,
            self._scaling.column_units,
            state.rows.y,
            state.rows.is_screened,
            state.safe_regions[:, 0],
        )
        return state.screen

    def _make_kernel_arguments(self, state: State) -> KernelArguments:
        """The steps at the present ω, and the coefficients of the two proxes at those steps."""
        form = self._form
        rows = form.rows
        steps = self._scaling.steps_at(state.primal_weight)
        tau = 1 / steps.inverse_tau
        shrink = 1 / (1 + tau * form.square)
        threshold = tau * form.l1_weight * shrink
        # Once a ray is known, only a feasible point is still sought, so the cost is dropped.
        linear = 0 * form.linear if state.ray_found_at else form.linear
        damping = 1 / (1 + steps.rows * rows.conjugate_curvature)
        bounds = rows.lower, rows.upper, rows.dual_lower, rows.dual_upper
        state.kernel_arguments = KernelArguments(
            steps,
            state.vectors.reshape(len(tau), -1, form.d),
            np.stack((tau, shrink, threshold, form.kink, linear), axis=1),
            np.stack((steps.rows, *bounds, damping, rows.is_logistic), axis=1),
        )
        return state.kernel_arguments

    # Restarts

    def _major_iteration(self, users: Users, state: State, steps: Steps, k: int) -> None:
        """Decide on a restart, from one network-wide sum. Now and then, seek a certificate too."""
        blocks = self._form.blocks
        image = state.vectors[:, 0, IMAGE]
        move = image - state.vectors[:, 0, ANCHOR]
        violated_balls = blocks.most_violated_balls(image[:, X])
        users.counters.projections += len(blocks) - len(blocks.active)
        own_norms = (
            *self._squared_norms(state, steps, move, since=ANCHOR),
            *self._squared_norms(state, steps, image, since=None),
        )
        squared_error, first_squared_error, norms, total_x, total_u, new_blocks = totals(
            users,
            self._squared_errors(state, steps),
            state.first_squared_errors[:, 0, 0],
            np.stack(own_norms, axis=1),
            image[:, X],
            image[:, U],
            np.bincount(blocks.user[violated_balls], minlength=len(image)),
        )
        # `users.mean` would cost a second network-wide sum.
        state.average[...] = mean_of_total(total_x, users.count)

        if k % (_CHECKS_PER_CERTIFICATE * _check_interval(k - 1)) == 0:
            self._seek_certificates(users, state, move[:, X], k)
            if state.ray_found_at == k:
                self._start_again_from_zero(state, k)
                return

        squared_norms = _SquaredNorms(*norms)
        is_stuck = _is_stuck(squared_norms, k - state.phase_began_at)
        is_due = _restart_is_due(state, float(squared_error), float(first_squared_error), k)
        state.last_squared_error = float(squared_error)
        # A new block changes the map T, and so does a new ω. Either needs a new anchor.
        if is_due or is_stuck or new_blocks:
            blocks.activate(violated_balls)
            # The u_i add up to zero but for rounding, which must not pile up.
            image[:, U] -= mean_of_total(total_u, users.count)
            state.primal_weight = self._next_primal_weight(state, squared_norms, is_stuck)
            self._restart(state, k)
        if state.screen and state.screen.users:
            state.screen.refit(state.message[:, 0])

    def _squared_errors(self, state: State, steps: Steps) -> Floats:
        """Each user's term of the squared fixed-point error, in the norm in which T is firmly
        nonexpansive: Δx²/τ + Δu·x̄ + Δy²/σ − 2 Δx·(Δu + AᵀΔy), with Δ = T(z) − z.

        Σ_i Δu_i·x̄_i is σ x̄ᵀ(I − W)x̄, which is the agreement's counterpart of Δy²/σ.
        """
        dx, du, daty = (state.vectors[:, 0, IMAGE] - state.vectors[:, 0, POINT]).swapaxes(0, 1)
        # The Δu_i add up to zero, so subtracting one point from every x̄_i leaves the total as it
        # is. The average makes the terms small, which avoids cancellation.
        centred = state.message[:, 0] - state.average[0]
        terms = steps.inverse_tau * dx * dx + centred * du - 2 * (du + daty) * dx
        return terms.sum(axis=1) + self._squared_y_norms(state, steps, since=POINT)

    def _squared_norms(
        self, state: State, steps: Steps, vectors: Floats, since: int | None
    ) -> tuple[Floats, Floats]:
        """Each user's terms of two `_SquaredNorms`. `vectors` has the x and u that go with y."""
        primal = (steps.inverse_tau * vectors[:, X] ** 2).sum(axis=1)
        agreement = (vectors[:, U] ** 2 / steps.agreement).sum(axis=1)
        return primal, agreement + self._squared_y_norms(state, steps, since)

    def _squared_y_norms(self, state: State, steps: Steps, since: int | None) -> Floats:
        """Each user's Σ (y⁺ − y′)²/σ, where y′ is that of the POINT or the ANCHOR, or else zero."""
        blocks = self._form.blocks
        of_rows = state.rows.y[:, IMAGE]
        of_blocks = blocks.y[:, IMAGE]
        if since is not None:
            of_rows = of_rows - state.rows.y[:, since]
            of_blocks = of_blocks - blocks.y[:, since]
        squares = self._form.rows.sum_by_user(of_rows * of_rows / steps.rows)
        if len(of_blocks):
            by_block = (of_blocks * of_blocks).sum(axis=1) / steps.blocks
            squares += blocks.sum_by_user(blocks.active, by_block)
        return squares

    def _next_primal_weight(self, state: State, squared: _SquaredNorms, is_stuck: bool) -> float:
        """PDLP's update: ω moves, on a log scale, towards ‖(u, y) − (u₀, y₀)‖/‖x − x₀‖."""
        initial = self._scaling.initial_primal_weight
        if is_stuck:
            return state.primal_weight * _GROWTH_WHILE_STUCK
        if (
            squared.primal_move > _NEGLIGIBLE_MOVE * squared.primal
            and squared.dual_move > _NEGLIGIBLE_MOVE * squared.dual
        ):
            # These norms have ω in them, so their ratio is (target/ω)².
            factor = (squared.dual_move / squared.primal_move) ** (_PRIMAL_WEIGHT_SMOOTHING / 2)
            limits = initial * (1 / _PRIMAL_WEIGHT_RANGE), initial * _PRIMAL_WEIGHT_RANGE
            return float(np.clip(state.primal_weight * factor, *limits))
        # A ratio of rounding errors means nothing, so go halfway back to the first value.
        return math.sqrt(state.primal_weight * initial)

    def _restart(self, state: State, k: int) -> None:
        for iterates in state.vectors[:, 0], state.rows.y, self._form.blocks.y:
            iterates[:, POINT] = iterates[:, ANCHOR] = iterates[:, IMAGE]
        state.restarted_at = k
        state.last_squared_error = np.inf
        state.kernel_arguments = None

    # Problems without a solution

    def _seek_certificates(self, users: Users, state: State, primal_move: Floats, k: int) -> None:
        """Notes in the state what it finds. The next termination check then gives the status."""
        form = self._form
        if form.has_sets and not state.infeasible:
            state.infeasible = certificates.proves_infeasibility(
                users, form, self._scaling, state, self._implied_bounds
            )
        if not state.ray_found_at and certificates.is_descent_ray(
            users, form, self._scaling, state, primal_move
        ):
            state.ray_found_at = k

    def _start_again_from_zero(self, state: State, k: int) -> None:
        """A descent ray proves unboundedness only with a feasible point. The iterates have run far
        along the ray, so the search for that point begins afresh."""
        rows = state.rows
        for array in state.vectors, rows.y, rows.is_screened, state.average, state.safe_regions:
            array[...] = 0
        state.of(IMAGE, X)[...] = np.clip(0, *self._bounds)
        state.screen = None
        state.primal_weight = self._scaling.initial_primal_weight
        self._restart(state, k)

    # The rest of the contract with the engine

    def next_test(self, k: int) -> int:
        interval = _check_interval(k)
        return (k // interval + 1) * interval

    def assess(self, users: Users, state: State) -> Residuals:
        return self._termination.residuals(users, state)

    def duals(self, users: Users, state: State) -> dict[str, Entries]:
        return export_duals(users, self._form, self._scaling, state)

    def take_duals(self, users: Users, state: State, duals: dict[str, Entries]) -> None:
        import_duals(self._form, self._scaling, state, duals)
        self._restart(state, 0)

    def own_step(self, state: State) -> float:
        return 1 / state.primal_weight


def _restart_is_due(state: State, squared_error: float, first_squared_error: float, k: int) -> bool:
    reduction = 0.0
    if first_squared_error > 0:
        reduction = math.sqrt(max(squared_error, 0) / first_squared_error)
    return (
        reduction <= _SUFFICIENT_REDUCTION
        or (reduction <= _NECESSARY_REDUCTION and squared_error > state.last_squared_error)
        or k - state.restarted_at >= _ARTIFICIAL_RESTART * (k - state.phase_began_at)
    )


def _is_stuck(squared: _SquaredNorms, iterations: int) -> bool:
    """Whether, early in the run, the duals have moved since the last restart and x has not."""
    duals_have_moved = squared.dual_move > _NEGLIGIBLE_MOVE * squared.dual
    return squared.primal_move == 0 and duals_have_moved and iterations <= _MOST_ITERATIONS_STUCK


def _check_interval(k: int) -> int:
    """The iterations between termination checks: 64 at first, and from k = 1,024 on a power of two
    between k/16 and k/8. So checks cost little, and a run goes on at most an eighth too long."""
    return max(MAJOR_ITERATION_FREQUENCY, 2 ** (k.bit_length() - 4))
