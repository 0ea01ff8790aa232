"""When to restart, and the primal weight to restart with. Both follow from a few norms."""

import math
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.scaling import Steps
from mpiprox.methods.pdhg.state import ANCHOR, ATY, IMAGE, POINT, State, U, X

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
#: At first x may be stuck at its bounds until the duals have grown. ω is then multiplied by this,
#: and it is divided by it if the duals are stuck.
_GROWTH_WHILE_STUCK = 10
#: Later than this, an x that stands still is taken to have converged, and larger dual steps would
#: only magnify rounding.
_MOST_ITERATIONS_STUCK = 1024
#: σ_w is at most 1. This least value suits a condition number of 1e12.
_LEAST_QUADRATIC_STEP = 1e-6


class SquaredNorms(NamedTuple):
    """Of T(z) − z₀ and of T(z), over all users: Σ x²/τ for the primal part, and Σ u²/σ + Σ y²/σ
    for the dual one."""

    primal_move: float
    dual_move: float
    primal: float
    dual: float
    #: The two moves again, by the quadratics' part of 1/τ and as wᵀQw/σ_w.
    primal_move_of_quadratics: float
    move_of_quadratics: float


def squared_errors(form: CanonicalForm, state: State, steps: Steps) -> Floats:
    """Each user's term of the squared fixed-point error, in the norm in which T is firmly
    nonexpansive: Δx²/τ + Δu·x̄ + Δy²/σ − 2 Δx·(Δu + AᵀΔy), with Δ = T(z) − z.

    Σ_i Δu_i·x̄_i is σ x̄ᵀ(I − W)x̄, which is the agreement's counterpart of Δy²/σ.
    """
    change = state.vectors[IMAGE] - state.vectors[POINT]
    dx = change[X]
    if form.layout.averages:
        terms = (steps.inverse_tau * dx - 2 * change[ATY]) * dx
    else:
        # The Δu_i add up to zero, so subtracting one point from every x̄_i leaves the total as it
        # is. The average makes the terms small, which avoids cancellation.
        centred = state.message - state.average
        du = change[U]
        terms = steps.inverse_tau * dx * dx + centred * du - 2 * (du + change[ATY]) * dx
    errors = form.layout.sum_by_user(terms) + _squared_y_norms(form, state, steps, since=POINT)
    if quadratics := form.quadratics:
        errors += (
            quadratics.squares(quadratics.w[:, IMAGE] - quadratics.w[:, POINT]) / steps.quadratics
        )
    return errors


def squared_norms(form: CanonicalForm, state: State, steps: Steps) -> Floats:
    """Each user's terms of the `SquaredNorms`: (users, 6)."""
    layout = form.layout
    image = state.vectors[IMAGE, :ATY]
    found = []
    for vectors, since in (image - state.vectors[ANCHOR, :ATY], ANCHOR), (image, None):
        found.append(layout.sum_by_user(steps.weighted_inverse_tau * vectors[X] ** 2))
        found.append(_squared_y_norms(form, state, steps, since))
        if not layout.averages:
            found[-1] += layout.sum_by_user(vectors[U] ** 2 / steps.agreement)
    if quadratics := form.quadratics:
        move = image[X] - state.vectors[ANCHOR, X]
        found.append(layout.sum_by_user((steps.inverse_tau - steps.weighted_inverse_tau) * move**2))
        move = quadratics.w[:, IMAGE] - quadratics.w[:, ANCHOR]
        found.append(quadratics.squares(move) / steps.quadratics)
    else:
        found += [np.zeros(form.rows.users)] * 2
    return np.stack(found, axis=1)


def _squared_y_norms(form: CanonicalForm, state: State, steps: Steps, since: int | None) -> Floats:
    """Each user's Σ (y⁺ − y′)²/σ, where y′ is that of the POINT or the ANCHOR, or else zero."""

    def moved(y: Floats) -> Floats:
        return y[:, IMAGE] if since is None else y[:, IMAGE] - y[:, since]

    of_rows = moved(state.rows.y)
    squares = form.rows.sum_by_user(of_rows * of_rows / steps.rows)
    for blocks in form.blocks:
        of_blocks = moved(blocks.y)
        by_block = (of_blocks * of_blocks).sum(axis=1) / steps.blocks
        squares += blocks.sum_by_user(blocks.active, by_block)
    return squares


def is_due(state: State, squared_error: float, first_squared_error: float, k: int) -> bool:
    reduction = 0.0
    if first_squared_error > 0:
        reduction = math.sqrt(max(squared_error, 0) / first_squared_error)
    return (
        reduction <= _SUFFICIENT_REDUCTION
        or (reduction <= _NECESSARY_REDUCTION and squared_error > state.last_squared_error)
        or k - state.restarted_at >= _ARTIFICIAL_RESTART * (k - state.phase_began_at)
    )


def is_stuck(squared: SquaredNorms, iterations: int) -> bool:
    """Whether, early in the run, the duals have moved since the last restart and x has not."""
    duals_have_moved = squared.dual_move > _NEGLIGIBLE_MOVE * squared.dual
    return squared.primal_move == 0 and duals_have_moved and iterations <= _MOST_ITERATIONS_STUCK


def next_primal_weight(present: float, initial: float, squared: SquaredNorms, stuck: bool) -> float:
    """PDLP's update: ω moves, on a log scale, towards ‖(u, y) − (u₀, y₀)‖/‖x − x₀‖."""
    if stuck:
        return present * _GROWTH_WHILE_STUCK
    if (
        squared.primal_move > _NEGLIGIBLE_MOVE * squared.primal
        and squared.dual_move > _NEGLIGIBLE_MOVE * squared.dual
    ):
        # These norms have ω in them, so their ratio is (target/ω)².
        factor = (squared.dual_move / squared.primal_move) ** (_PRIMAL_WEIGHT_SMOOTHING / 2)
        limits = initial * (1 / _PRIMAL_WEIGHT_RANGE), initial * _PRIMAL_WEIGHT_RANGE
        return float(np.clip(present * factor, *limits))
    if squared.dual_move == 0 and squared.primal_move > _NEGLIGIBLE_MOVE * squared.primal:
        # No constraint holds x back, so it can take longer steps.
        return max(present / _GROWTH_WHILE_STUCK, initial / _PRIMAL_WEIGHT_RANGE)
    # A ratio of rounding errors means nothing, so go halfway back to the first value.
    return math.sqrt(present * initial)


def next_quadratic_step(present: float, squared: SquaredNorms) -> float:
    """The same update for σ_w. Since w follows x, the target is about the root of the curvature
    along the move, as a share of Q's largest. So an ill-conditioned Q gets long steps in x."""
    if squared.primal_move_of_quadratics <= 0 or squared.move_of_quadratics <= 0:
        return present
    ratio = squared.move_of_quadratics / squared.primal_move_of_quadratics
    return float(
        np.clip(present * ratio ** (_PRIMAL_WEIGHT_SMOOTHING / 2), _LEAST_QUADRATIC_STEP, 1)
    )
