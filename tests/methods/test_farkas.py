"""The multipliers of an infeasible run are a proof that anybody can check."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mpiprox as mp
from tests.helpers.runs import solve

D = 6


def support(y, lower, upper):
    return y[y > 0] @ upper[y > 0] + y[y < 0] @ lower[y < 0]


def assert_proof(y, rows, lower, upper):
    """The weighted sum of lower ≤ rows x ≤ upper says that 0 is at most a negative number."""
    np.testing.assert_allclose(y @ rows, 0, atol=1e-8 * np.abs(y).max())
    assert support(y, lower, upper) < -1e-6 * np.abs(y).max()


def run_and_weights(rows, lower, upper, is_local, **keys):
    """Three users share the rows out."""
    parts = np.array_split(np.arange(len(rows)), 3)
    coordinates = np.arange(rows.shape[1]) if is_local else None
    users = [
        mp.User(mp.Linear(1), mp.Slabs(rows[own], lower[own], upper[own]), coordinates=coordinates)
        for own in parts
    ]
    run = solve(mp.Problem(users, rows.shape[1]), **keys)
    return run, np.concatenate([run.multipliers(user) for user in range(3)])


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_the_multipliers_of_slabs_are_a_farkas_certificate(seed, is_local):
    """Rows with one entry become bounds, and the others imply more bounds."""
    rng = np.random.default_rng(seed)
    rows = np.vstack((np.eye(D), rng.normal(size=(8, D)) * (rng.random((8, D)) < 0.4)))
    rows[np.arange(D, D + 8), rng.integers(0, D, 8)] = 1
    lower, upper = rows @ rng.normal(size=D) + [[-1], [1]] * rng.choice([0, 1, np.inf], (2, D + 8))
    weights = rng.random(D + 8) * np.isfinite(upper)
    assume(weights.any())
    # The last row contradicts a sum of the others.
    lower = np.append(lower, support(weights, lower, upper) + 0.5)
    upper = np.append(upper, np.inf)
    rows = np.vstack((rows, weights @ rows))
    run, y = run_and_weights(rows, lower, upper, is_local)
    assert run.status == "infeasible"
    assert_proof(y, rows, lower, upper)


@pytest.mark.parametrize("is_local", [False, True])
def test_a_proof_by_implied_bounds_names_the_rows_that_imply_them(is_local):
    """x₁ ≤ 1, each next coordinate is at most 2 more, and a mean of the last ones is too large."""
    d = 10
    steps = np.eye(d) - np.eye(d, k=-1)
    rows = np.vstack((steps, np.arange(d) >= d - 3)) * np.logspace(-2, 2, d)
    lower = np.append(np.full(d, -np.inf), 100)
    upper = np.array([1, *[2] * (d - 1), np.inf])
    run, y = run_and_weights(rows, lower, upper, is_local)
    assert run.status == "infeasible"
    assert_proof(y, rows, lower, upper)


def test_bounds_that_cross_are_their_own_proof():
    rows = np.array([[2.0, 0], [1, 1], [-4, 0]])
    lower = np.array([6, 0, -8.0])
    upper = np.full(3, np.inf)
    run, y = run_and_weights(rows, lower, upper, False)
    assert (run.status, y[1]) == ("infeasible", 0)
    assert_proof(y, rows, lower, upper)


@pytest.mark.parametrize("network", [None, "path"])
def test_the_prices_of_a_coupling_that_cannot_hold(network):
    users = [
        mp.User(mp.Linear(1), mp.Box(1, 2), coordinates=[i], contribution=[[i + 1]])
        for i in range(3)
    ]
    run = solve(mp.Problem(users, coupling=mp.Coupling(upper=[5])), network=network)
    assert run.status == "infeasible"
    y = np.concatenate([run.prices, *(run.multipliers(i)[0] for i in range(3))])
    rows = np.vstack(([1, 2, 3], np.eye(3)))
    assert_proof(y, rows, np.array([-np.inf, 1, 1, 1]), np.array([5, 2, 2, 2]))


def test_a_proof_at_the_edge_of_a_cone():
    """exp(x) ≤ t ≤ −1. The weight of the cone's first row tends to 0 only slowly."""
    cone = mp.Cones([[1, 0], [0, 0], [0, 1]], [0, 1, 0], "exponential")
    run = solve(mp.Problem([mp.User(sets=cone), mp.User(sets=mp.HalfSpaces([0, 1], -1))]))
    assert run.status == "infeasible"
    np.testing.assert_allclose([*run.multipliers(0)[0], *run.multipliers(1)], [0, 0, -1, 1])
