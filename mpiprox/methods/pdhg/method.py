"""Reflected Halpern iteration on the primal-dual hybrid gradient map, with restarts.

It follows the LP solvers PDLP (Applegate and others) and cuPDLPx (Lu, Peng and Yang), with
agreement as one more dual block.
"""

import math

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats
from mpiprox.common.needs import Need
from mpiprox.methods.pdhg import certificates, handover
from mpiprox.methods.pdhg.assessment import Judge
from mpiprox.methods.pdhg.form import Form
from mpiprox.methods.pdhg.scaling import Scaling, Steps
from mpiprox.methods.pdhg.screening import Screen
from mpiprox.methods.pdhg.state import (
    ANCHOR,
    IMAGE,
    POINT,
    G,
    InEverySample,
    RowDuals,
    State,
    U,
    X,
)
from mpiprox.methods.pdhg.sums import totals
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.users import Users

REVIEW_EVERY = 64
#: A restart follows if the residual has fallen to the first share; or to the second, and has then
#: risen; or if the third share of all iterations has passed without one.
_SUFFICIENT, _NECESSARY, _OVERDUE = 0.2, 0.8, 0.36
#: How far ω moves, on a log scale, towards the ratio of the distances travelled.
_GAIN = 0.75
#: A squared distance below this share of the squared size is only rounding.
_STILL = 1e-24
_EARLY = 1024


class PDHG(Method[State]):
    """The map T takes z = (x, u, y) to

        x⁺ = prox_{τ g}(x − τ (Aᵀy + u));   x̄ = 2x⁺ − x is the message, and x⁺ the estimate
        y⁺ = prox_{σ φ*}(y + σ A x̄);        u⁺ = u + σ (x̄ − W x̄)

    and j iterations after a restart at z₀, z ← (j (2 T(z) − z) + z₀) / (j + 1).
    """

    needs = Need.SYMMETRIC, Need.FIXED, Need.EXACT_MESSAGES, Need.PROX_OF_TERMS, Need.EXACT_SETS
    steps = "none"
    starts_at_random = False
    copies = 17
    _traits = Traits(is_solver=True, tunes_itself=True, copies_for_all_samples=17)

    def start(self, users: Users, x: Floats) -> State:
        self._form = form = Form(users)
        self._scaling = Scaling(users, form)
        self._judge = Judge(users, form, self._scaling)
        self._enclosure = certificates.enclosure(users, form)
        self._bounds = np.array([form.bounds.lower, form.bounds.upper])
        count, samples, d = x.shape
        self._proxes = count + int(np.count_nonzero(~form.blocks.is_set))
        vectors = np.zeros((count, 1, 3, 3, d))
        vectors[:, 0, :, X] = np.clip(form.variables.from_own(x[:, :1]), *self._bounds)
        return State(
            vectors,
            InEverySample(RowDuals(form.rows), samples),
            InEverySample(form.blocks, samples),
            np.zeros((count, 1, 1)),
            np.zeros((1, 1, d)),
            np.zeros((count, 1, d + 1)),
            self._scaling.first_balance,
            form.variables,
            infeasible=form.bounds.contradict,
        )

    def update(self, users: Users, state: State, k: int) -> State:
        steps, (vectors, by_user, by_row) = state.prepared or self._prepare(state)
        message, rows, blocks = state.message, self._form.rows, self._form.blocks
        j = k - state.restarted_at
        weight = j / (j + 1)
        kernels.pdhg_descend(weight, vectors, by_user, self._bounds, message)
        mixed = users.mix(message)
        if mixed.shape[1] > 1:
            mixed = mixed[:, :1].copy()
        screen = state.screen or self._screen(state)
        if screen.users and k - state.ray_at >= REVIEW_EVERY:
            screen.follow(state.balls[:, 0], message[:, 0])
        (starts, live), duals = screen.live, state.rows.values
        live_rows = starts, rows.ends, rows.columns, rows.values, live, screen.pull
        kernels.pdhg_ascend(
            weight, vectors, message, mixed, steps.agreement, *live_rows, by_row, duals
        )
        if len(blocks.used):
            state.of(IMAGE, G)[...] += blocks.ascend(weight, message[:, 0], steps.blocks)
            users.counters.projections += int(blocks.is_set[blocks.used].sum())
        users.counters.projections += self._form.bounds.holders + screen.live_slabs
        users.counters.proxes += self._proxes + screen.live_losses
        if j == 0:
            state.first_residuals[:, 0, 0] = self._residuals(state, steps)
        if (k + 1) % REVIEW_EVERY == 0:
            self._review(users, state, steps, k + 1)
        return state

    def _screen(self, state: State) -> Screen:
        rows, units = self._form.rows, self._scaling.column_units
        state.screen = Screen(rows, units, state.rows.values, state.rows.aside)
        return state.screen

    def _prepare(self, state: State) -> tuple[Steps, tuple[Floats, ...]]:
        form, rows, steps = self._form, self._form.rows, self._scaling.at(state.balance)
        tau = 1 / steps.stiffness
        shrink = 1 / (1 + tau * form.square)
        # Once a ray is known, only a feasible point is still sought.
        linear = 0 * form.linear if state.ray_at else form.linear
        by_user = np.stack((tau, shrink, tau * form.weight * shrink, form.kink, linear), axis=1)
        damping = 1 / (1 + steps.rows * rows.softness)
        sides = rows.low, rows.high, rows.least, rows.most
        by_row = np.stack((steps.rows, *sides, damping, rows.logistic), axis=1)
        state.prepared = steps, (state.vectors.reshape(len(tau), 9, -1), by_user, by_row)
        return state.prepared

    def _residuals(self, state: State, steps: Steps) -> Floats:
        """Each user's term of ‖T(z) − z‖², in the norm in which T is firmly nonexpansive."""
        dx, du, dg = (state.vectors[:, 0, IMAGE] - state.vectors[:, 0, POINT]).swapaxes(0, 1)
        # The Δu add up to zero, so any common point may be taken from x̄. That avoids cancellation.
        apart = state.message[:, 0] - state.average[0]
        terms = steps.stiffness * dx * dx + apart * du - 2 * (du + dg) * dx
        return terms.sum(axis=1) + self._dual_squares(state, steps, POINT)

    def _dual_squares(self, state: State, steps: Steps, since: int | None) -> Floats:
        """Each user's Σ (Δy)²/σ over its rows and blocks, from another copy, or from zero."""
        rows, blocks = self._form.rows, self._form.blocks
        dy, dh = state.rows.values[:, IMAGE], blocks.duals[:, IMAGE]
        if since is not None:
            dy, dh = dy - state.rows.values[:, since], dh - blocks.duals[:, since]
        squares = rows.by_user(dy * dy / steps.rows)
        if len(dh):
            squares += blocks.by_user(blocks.used, (dh * dh).sum(axis=1) / steps.blocks)
        return squares

    def _review(self, users: Users, state: State, steps: Steps, k: int) -> None:
        """One network-wide sum decides on a restart."""
        blocks, image = self._form.blocks, state.vectors[:, 0, IMAGE]
        moved = image - state.vectors[:, 0, ANCHOR]
        violated = blocks.most_violated(image[:, X])
        users.counters.projections += len(blocks) - len(blocks.used)
        squares = np.empty((len(image), 4))
        for n, (z, since) in enumerate(((moved, ANCHOR), (image, None))):
            squares[:, 2 * n] = (steps.stiffness * z[:, X] ** 2).sum(axis=1)
            squares[:, 2 * n + 1] = (z[:, U] ** 2 / steps.agreement).sum(axis=1)
            squares[:, 2 * n + 1] += self._dual_squares(state, steps, since)
        residual, first, squares, (x, u), newcomers = totals(
            users,
            self._residuals(state, steps),
            state.first_residuals[:, 0, 0],
            squares,
            image[:, :G],
            np.bincount(blocks.user[violated], minlength=len(image)),
        )
        state.average[...] = x / users.count
        if k % (4 * _test_gap(k - 1)) == 0 and self._finds_ray(users, state, moved[:, X]):
            state.ray_at = k
            self._begin_again(state, k)
            return
        fallen = math.sqrt(max(residual, 0) / first) if first > 0 else 0
        has_risen, state.last_residual = residual > state.last_residual, float(residual)
        overdue = k - state.restarted_at >= _OVERDUE * (k - state.ray_at)
        dx, dy, x_size, y_size = squares
        # At first x may be held at its bounds until the duals have grown. Later, an x that stands
        # still has converged, and larger dual steps would only magnify rounding.
        is_held = dx == 0 and dy > _STILL * y_size and k - state.ray_at <= _EARLY
        has_fallen = fallen <= _SUFFICIENT or (fallen <= _NECESSARY and has_risen)
        if has_fallen or overdue or newcomers or is_held:
            blocks.use(violated)
            # Only rounding keeps the u_i from adding up to zero.
            image[:, U] -= u / users.count
            if is_held:
                state.balance *= 10
            elif dx > _STILL * x_size and dy > _STILL * y_size:
                # The squared distances are in the norms of the steps, which hold ω already.
                state.balance = self._within_reason(state.balance * (dy / dx) ** (_GAIN / 2))
            else:
                state.balance = math.sqrt(state.balance * self._scaling.first_balance)
            self._restart(state, k)
        if state.screen and state.screen.users:
            state.screen.renew(state.balls[:, 0], state.message[:, 0])

    def _finds_ray(self, users: Users, state: State, moved: Floats) -> bool:
        """Whether it finds a new direction of endless descent. It also tests for infeasibility."""
        form, scaling = self._form, self._scaling
        if form.has_sets and not state.infeasible:
            state.infeasible = certificates.is_infeasible(
                users, form, scaling, state, self._enclosure
            )
        if state.ray_at:
            return False
        return certificates.descends_for_ever(users, form, scaling, state, moved)

    def _within_reason(self, balance: float) -> float:
        """On a problem with no solution ω would overflow."""
        first = self._scaling.first_balance
        return float(np.clip(balance, 1e-40 * first, 1e40 * first))

    def _restart(self, state: State, k: int) -> None:
        for copies in state.vectors[:, 0], state.rows.values, self._form.blocks.duals:
            copies[:, POINT] = copies[:, ANCHOR] = copies[:, IMAGE]
        state.restarted_at, state.last_residual, state.prepared = k, np.inf, None

    def _begin_again(self, state: State, k: int) -> None:
        state.vectors[...], state.rows.values[...], state.average[...] = 0, 0, 0
        state.balls[...], state.rows.aside[...], state.screen = 0, 0, None
        state.of(IMAGE, X)[...] = np.clip(0, *self._bounds)
        state.balance = self._scaling.first_balance
        self._restart(state, k)

    def next_test(self, k: int) -> int:
        gap = _test_gap(k)
        return (k // gap + 1) * gap

    def assess(self, users: Users, state: State) -> Residuals:
        return self._judge.residuals(users, state)

    def duals(self, users: Users, state: State) -> dict[str, Entries]:
        return handover.duals_of(users, self._form, self._scaling, state)

    def take_duals(self, users: Users, state: State, duals: dict[str, Entries]) -> None:
        handover.take_duals(self._form, self._scaling, state, duals)
        self._restart(state, 0)

    def own_step(self, state: State) -> float:
        return 1 / state.balance


def _test_gap(k: int) -> int:
    """Every review up to 1,024, and then at most an eighth of k."""
    return max(REVIEW_EVERY, 2 ** (k.bit_length() - 4))
