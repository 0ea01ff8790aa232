"""Cones that are touched near an edge, against solutions that are known in closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from tests.helpers.runs import OPTIMAL, first_steps, solve

ROOT_2 = math.sqrt(2)
#: For each kind, a cone in (x, t) that says t ≥ h(x); and h and its derivative.
EPIGRAPHS = {
    "second-order": ([[0, 1], [0, 1], [2, 0]], [1, -1, 0], lambda x: (x**2, 2 * x)),
    "exponential": (
        [[1e-2, 0], [0, 0], [0, 1]],
        [0, 1, 0],
        lambda x: math.exp(x / 100) / np.array([1, 100]),
    ),
    "power": ([[0, 1], [0, 0], [1, 0]], [0, 1, 0], lambda x: (x**3, 3 * x**2)),
    "semidefinite": ([[0, 1], [ROOT_2, 0], [0, 0]], [0, 0, 1], lambda x: (x**2, 2 * x)),
}


def epigraph(kind):
    rows, offset, _ = EPIGRAPHS[kind]
    return mp.Cones(rows, offset, kind, powers=1 / 3 if kind == "power" else None)


def least_t(kind, x, **holding):
    at_least_x = mp.User(mp.Linear([0, 1]), mp.HalfSpaces([-1, 0], -x), **holding)
    return mp.Problem([at_least_x, mp.User(sets=epigraph(kind), **holding)], 2)


@pytest.mark.parametrize("holding", [{}, {"coordinates": [0, 1]}])
@pytest.mark.parametrize("kind", EPIGRAPHS)
def test_the_solution_and_the_duals_are_those_of_the_given_rows(kind, holding):
    rows, _, h = EPIGRAPHS[kind]
    t, slope = h(1000)
    run = solve(least_t(kind, 1000, **holding), iterations=5000)
    assert run.status == OPTIMAL
    assert run.solution == pytest.approx([1000, t], rel=1e-5)
    assert run.multipliers(0) == pytest.approx([slope], rel=1e-5)
    assert run.multipliers(1)[0] @ np.array(rows) == pytest.approx([slope, -1], rel=1e-5)


@pytest.mark.parametrize("kind", EPIGRAPHS)
def test_a_warm_start_takes_over_the_stretches(kind):
    first = mp.Experiment(least_t(kind, 1000), algorithm="pdhg", samples=1, iterations=3000).run()
    run = solve(least_t(kind, 990), start_from=first)
    assert run.status == OPTIMAL
    assert run.solution_value == pytest.approx(EPIGRAPHS[kind][2](990)[0], rel=1e-5)
    assert run.iterations <= solve(least_t(kind, 990)).iterations / 2


def test_a_cone_that_is_touched_at_its_very_edge_does_not_hold_the_run_up():
    """min Σ t_j over t_j ≥ exp(x_j) and x_j ≥ −40 j, where most t_j are all but 0."""
    n = 10
    rows = np.kron(np.eye(n), [[1, 0], [0, 0], [0, 1]])
    cones = mp.Cones(rows, [0, 1, 0] * n, "exponential")
    lower = np.column_stack((-40.0 * np.arange(n), np.full(n, -np.inf))).ravel()
    run = solve(mp.Problem([mp.User(mp.Linear([0, 1] * n), [cones, mp.Box(lower)])]))
    assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(1, rel=1e-5))


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_any_stretch_keeps_the_points_of_the_cones_and_what_the_duals_stand_for(seed):
    rng = np.random.default_rng(seed)
    not_rotated = mp.Cones(rng.normal(size=(3, 2)), [2, 0, 0], "second-order")
    sets = [*map(epigraph, EPIGRAPHS), not_rotated]
    form, _ = first_steps(mp.Problem([mp.User(sets=sets)]))
    given_rows = form.rows
    form.stretches.logarithms[...] = rng.normal(size=15)
    rows = form.stretches.rows()
    for x in rng.normal(size=(20, 2)):
        misses = [
            own.cones.max(np.abs(own.excess(own.activities(x)))) for own in (rows, given_rows)
        ]
        np.testing.assert_array_equal(misses[0] > 1e-12, misses[1] > 1e-12)
    y = given_rows.feasible_duals(rng.normal(size=15))
    stretched = form.stretches.duals_after(form.stretches.logarithms, y)
    np.testing.assert_allclose(rows.aty(stretched), given_rows.aty(y), atol=1e-10)
    assert stretched @ rows.lower == pytest.approx(y @ given_rows.lower)
    np.testing.assert_allclose(rows.feasible_duals(stretched.copy()), stretched, atol=1e-10)


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_a_small_row_of_a_cone_is_not_violated_unseen(size):
    """diag(size (x₁ + x₂), (x₁ − x₂)/size) ⪰ 0 needs x₁ ≥ x₂, whatever the size."""
    cone = mp.Cones([[size, size], [0, 0], [1 / size, -1 / size]], 0, "semidefinite")
    user = mp.User(sets=[cone, mp.HalfSpaces(np.eye(2) + 0.1, 9)], start=[1, 1.5])
    assert solve(mp.Problem([user]), iterations=0).primal_residual > 1e-3
