"""Reflected Halpern iteration on the primal-dual hybrid gradient map, with restarts."""

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats
from mpiprox.common.needs import Need
from mpiprox.methods.pdhg import certificates, restarts
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.duals import Multipliers, export_duals, import_duals, present_multipliers
from mpiprox.methods.pdhg.propagation import ImpliedBounds
from mpiprox.methods.pdhg.scaling import Steps
from mpiprox.methods.pdhg.screening import Screen
from mpiprox.methods.pdhg.setup import Setup
from mpiprox.methods.pdhg.state import ANCHOR, IMAGE, POINT, State, U, X, array_of
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.users import Users

#: Restarts are considered only this often, since that takes a network-wide sum. It is PDLP's value.
MAJOR_ITERATION_FREQUENCY = 64
#: Certificates are sought once in this many termination checks, since they cost as much as one.
_CHECKS_PER_CERTIFICATE = 4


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

    **Cones and quadratics** fit into this form, as cone_rows.py and quadratics.py explain. Now
    and then the cones are stretched; see cone_stretches.py.

    **Local variables.** x_i is then what user i holds, and each coordinate has a W of its own over
    its holders. If any two holders can talk to each other, there is no u: in one round they replace
    their Aᵀy⁺ by its mean. They then take the same step, which is that of the central method. The
    `CouplingTerms` explain the rows of a coupling.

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

    needs = (
        Need.SYMMETRIC,
        Need.FIXED,
        Need.EXACT_MESSAGES,
        Need.PROX_OF_TERMS,
        Need.EXACT_SETS,
        Need.CONES_AS_ROWS,
    )
    handles = "coordinates", "coupling"
    steps = "none"
    starts_at_random = False
    copies = 17
    _traits = Traits(is_solver=True, tunes_itself=True, reads_users=True, copies_for_all_samples=17)

    # `start` makes these. They follow from the problem, so no checkpoint holds them.
    _setup: Setup
    #: The lower and upper bounds in g, by coordinate.
    _bounds: Floats
    _implied_bounds: ImpliedBounds
    #: How many proxes of g and of blocks an iteration takes on this rank.
    _proxes: int

    def start(self, users: Users, x: Floats) -> State:
        form = CanonicalForm(users)
        self._setup = Setup(users, form)
        self._bounds = np.array([form.bounds.lower, form.bounds.upper])
        self._implied_bounds = ImpliedBounds(form)
        terms = sum(int(np.count_nonzero(~blocks.is_set)) for blocks in form.blocks)
        self._proxes = form.rows.users + terms
        return State.at_start(form, x, self._setup.scaling.initial_primal_weight)

    def update(self, users: Users, state: State, k: int) -> State:
        """Move z by Halpern's rule, using the T(z) of the last call, and compute the new T(z).

        The kernels do both, a part of z at a time. kernels/pdhg_twins.py has them in NumPy.
        """
        form = self._setup.form
        layout = form.layout
        rows = form.rows
        message = state.message
        steps, primal_coefficients, row_coefficients = (
            state.kernel_arguments or self._setup.make_kernel_arguments(state)
        )
        j = k - state.restarted_at
        weight = j / (j + 1)

        # x⁺ and x̄, and then u⁺.
        kernels.pdhg_descend(weight, state.vectors, primal_coefficients, self._bounds, message)
        if not layout.averages:
            kernels.pdhg_agree(state.vectors, message, layout.mixed(message), steps.agreement)

        screen = state.screen or self._make_screen(state)
        # The screen has no regions to follow until the phase's first major iteration.
        if screen.users and k - state.phase_began_at >= MAJOR_ITERATION_FREQUENCY:
            screen.follow(message)

        # y⁺ and Aᵀy⁺: for the short rows, for the other rows, and for the blocks.
        aty = state.new_aty
        if short := self._setup.short_rows:
            short.ascend(weight, message, row_coefficients, state.rows.y, aty)
        visited = short.others if short else screen.visited_rows
        if not short or len(visited):
            kernels.pdhg_ascend(
                weight,
                short.starts_of_others if short else screen.visited_starts,
                rows.firsts,
                rows.ends,
                rows.columns,
                rows.values,
                visited,
                message,
                row_coefficients,
                state.rows.y,
                aty if short else screen.screened_aty,
                aty,
            )
        if form.quadratics:
            form.quadratics.ascend(weight, message, steps.quadratics, aty)
        for blocks in form.blocks:
            blocks.ascend(weight, message, steps.blocks, aty)
            users.counters.projections += int(blocks.is_set[blocks.active].sum())
        if clock := users._context.clock:
            rows_and_blocks = np.diff(screen.visited_starts) + form.own_blocks(active=True)
            clock.compute(np.maximum(rows_and_blocks, 1))
        if layout.averages:
            layout.pooled(aty)
        users.counters.projections += form.bounds.users_with_bounds + screen.visited_slabs
        users.counters.proxes += self._proxes + screen.visited_losses

        if j == 0:
            state.first_squared_errors[:, 0, 0] = restarts.squared_errors(form, state, steps)
        if (k + 1) % MAJOR_ITERATION_FREQUENCY == 0:
            self._major_iteration(users, state, steps, k + 1)
        return state

    def _make_screen(self, state: State) -> Screen:
        state.screen = Screen(
            self._setup.form.rows,
            self._setup.scaling.column_units,
            state.rows.y,
            state.rows.is_screened,
            None if state.safe_regions is None else state.safe_regions[:, 0],
        )
        return state.screen

    # Restarts

    def _major_iteration(self, users: Users, state: State, steps: Steps, k: int) -> None:
        """Decide on a restart, from one network-wide sum. Now and then, seek a certificate too."""
        form = self._setup.form
        layout = form.layout
        image = state.vectors[IMAGE]
        violated_balls = [blocks.most_violated_balls(image[X]) for blocks in form.blocks]
        if clock := users._context.clock:
            clock.compute(form.own_blocks(active=False))
        own_new_blocks = np.zeros(form.rows.users)
        for blocks, violated in zip(form.blocks, violated_balls, strict=True):
            users.counters.projections += len(blocks) - len(blocks.active)
            own_new_blocks[blocks.user[violated]] = 1
        *of_x_and_u, squared_error, first_squared_error, norms, new_blocks = layout.totals(
            *([] if layout.averages else [image[X], image[U]]),
            numbers=(
                restarts.squared_errors(form, state, steps),
                state.first_squared_errors[:, 0, 0],
                restarts.squared_norms(form, state, steps),
                own_new_blocks,
            ),
        )
        state.average[...] = image[X, 0] if layout.averages else of_x_and_u[X] / layout.holders

        if k % (_CHECKS_PER_CERTIFICATE * _check_interval(k - 1)) == 0:
            self._seek_certificates(state, image[X] - state.vectors[ANCHOR, X], k)
            if state.infeasible:
                return  # A restart would erase the move that is the proof.
            if state.ray_found_at == k:
                self._start_again_from_zero(state, k)
                return

        squared_norms = restarts.SquaredNorms(*norms)
        is_stuck = restarts.is_stuck(squared_norms, k - state.phase_began_at)
        is_due = restarts.is_due(state, float(squared_error), float(first_squared_error), k)
        state.last_squared_error = float(squared_error)
        # A new block changes the map T, and so does a new ω. Either needs a new anchor.
        if is_due or is_stuck or new_blocks:
            if new_blocks:
                for blocks, violated in zip(form.blocks, violated_balls, strict=True):
                    blocks.activate(violated)
                self._recount_blocks(state)
            if not layout.averages:
                # The u_i add up to zero but for rounding, which must not pile up.
                image[U] -= of_x_and_u[U] / layout.holders
            initial = self._setup.scaling.initial_primal_weight
            state.primal_weight = restarts.next_primal_weight(
                state.primal_weight, initial, squared_norms, is_stuck
            )
            if state.quadratic_step:
                state.quadratic_step = restarts.next_quadratic_step(
                    state.quadratic_step, squared_norms
                )
            self._restart(state, k)
        if self._setup.stretch_cones(users, state, k):
            self._restart(state, k)
        if state.screen and state.screen.users:
            state.screen.refit(state.message)

    def _recount_blocks(self, state: State) -> None:
        if state.active_blocks:
            array_of(state.active_blocks)[...] = self._setup.form.count_active_blocks()

    def _restart(self, state: State, k: int) -> None:
        state.vectors[POINT] = state.vectors[ANCHOR] = state.vectors[IMAGE]
        for y in state.all_duals():
            y[:, POINT] = y[:, ANCHOR] = y[:, IMAGE]
        state.restarted_at = k
        state.last_squared_error = np.inf
        state.kernel_arguments = None

    # Problems without a solution

    def _seek_certificates(self, state: State, primal_move: Floats, k: int) -> None:
        """Notes in the state what it finds. The next termination check then gives the status."""
        form = self._setup.form
        if form.has_sets and not state.infeasible:
            state.infeasible = self._infeasibility_proof(state) is not None
        if not state.ray_found_at and certificates.is_descent_ray(
            form, self._setup.scaling, state, primal_move
        ):
            state.ray_found_at = k

    def _infeasibility_proof(self, state: State) -> Multipliers | None:
        return certificates.infeasibility_proof(
            self._setup.form, self._setup.scaling, state, self._implied_bounds
        )

    def _start_again_from_zero(self, state: State, k: int) -> None:
        """A descent ray proves unboundedness only with a feasible point. The iterates have run far
        along the ray, so the search for that point begins afresh."""
        of_screen = state.rows.is_screened, state.safe_regions
        for array in state.vectors, state.average, *state.all_duals(), *of_screen:
            if array is not None:
                array[...] = 0
        state.vectors[IMAGE, X] = np.clip(0, *self._bounds)
        state.screen = None
        state.primal_weight = self._setup.scaling.initial_primal_weight
        self._restart(state, k)

    # The rest of the contract with the engine

    def next_test(self, k: int) -> int:
        interval = _check_interval(k)
        return (k // interval + 1) * interval

    def assess(self, users: Users, state: State) -> Residuals:
        return self._setup.residuals(users, state)

    def duals(self, users: Users, state: State) -> dict[str, Entries]:
        proof = self._infeasibility_proof(state) if state.infeasible else None
        multipliers = proof or present_multipliers(self._setup.form, state)
        return export_duals(self._setup.form, self._setup.scaling, state, multipliers)

    def take_duals(self, users: Users, state: State, duals: dict[str, Entries]) -> None:
        if (stretches := self._setup.form.stretches) and "stretches" in duals:
            stretches.restore(duals["stretches"])
            self._setup.follow_stretches(users)
        import_duals(self._setup.form, self._setup.scaling, state, duals)
        self._recount_blocks(state)
        self._restart(state, 0)

    def _follow_restored(self, users: Users) -> None:
        self._setup.follow_stretches(users)

    def own_step(self, state: State) -> float:
        return 1 / state.primal_weight


def _check_interval(k: int) -> int:
    """The iterations between termination checks: 64 at first, and from k = 1,024 on a power of two
    between k/16 and k/8. So checks cost little, and a run goes on at most an eighth too long."""
    return max(MAJOR_ITERATION_FREQUENCY, 2 ** (k.bit_length() - 4))
