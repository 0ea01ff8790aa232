"""Models from CVXPY with rounded, large or missing numbers, and those that are refused."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.operators.objective import batched_objective
from mpiprox.operators.objective_stack import stack_objectives
from tests.helpers.cvxpy_data import A, B, C, W, X, solved, value_at, x

FAR = 1.7e9
HOLED = np.where(np.arange(6) == 4, np.nan, 1)


def test_bounds_that_meet_and_variables_in_another_order():
    (box,) = mp.from_cvxpy(x, None, [x >= 3, 0.1 * x <= 0.3]).sets
    assert box.project(C).tolist() == [3] * 6
    with pytest.raises(mp.InputError, match="different places in x"):
        mp.Problem([mp.from_cvxpy([x, X]), mp.from_cvxpy([X, x])])


@given(st.integers(0, 2**32))
def test_bounds_meet_if_only_rounding_parts_them_and_not_otherwise(seed):
    rng = np.random.default_rng(seed)
    point, offsets, factors = rng.normal(size=(3, 6)) * 10.0 ** rng.integers(-4, 5, (3, 6))
    through = cp.multiply(factors, x + offsets)
    (box,) = mp.from_cvxpy(x, None, [x == point, through == factors * (point + offsets)]).sets
    np.testing.assert_allclose(box.project(C), point, rtol=1e-12)
    # Large numbers in the other entries are no excuse.
    apart = point + 1e-11 * (abs(point) + abs(offsets)) * np.eye(6)[seed % 6]
    with pytest.raises(mp.InputError, match=rf"empty set: .* x\[{seed % 6}\]"):
        mp.from_cvxpy(x, None, [x == point, through == factors * (apart + offsets)])


@pytest.mark.parametrize(
    ("constraints", "first"),
    [
        ([x[0] >= 0.1, x[0] + 100 <= 100.1], 0.1),
        ([x[0] >= 0.1, x[0] <= 100.1 - 100], 0.1),
        ([cp.abs(x[0] - 1) + 0.1 + 0.2 <= 0.3], 1),
        ([cp.norm(x - 1) + 0.1 + 0.2 <= 0.3], 1),
        ([np.zeros(6) @ x + 0.1 + 0.2 == 0.3], C[0]),
        ([scipy.sparse.csr_array((2, 6)) @ x + 0.1 + 0.2 <= 0.3], C[0]),
    ],
)
def test_constraints_that_hold_up_to_rounding(constraints, first):
    (own,) = mp.from_cvxpy(x, None, constraints).sets
    assert own.project(C)[0] == pytest.approx(first, rel=1e-13)


@pytest.mark.parametrize(
    ("expression", "centre"),
    [
        (cp.sum_squares(x - FAR), FAR),
        (
            3 * cp.sum_squares(x - FAR) + cp.sum_squares(2 * x - 2 * FAR - W) + cp.norm1(x - FAR),
            FAR,
        ),
        (cp.sum_squares(x[[0, 0, 1]] - FAR - W[:3]), FAR),
        (cp.quad_form(x - FAR, np.diag(W)), FAR),
        (cp.quad_form(x - FAR, A.T @ A), FAR),
        (cp.norm(x - FAR) ** 2 + cp.sum(cp.huber(x - FAR)), FAR),
        (cp.sum_squares(x) + W @ cp.pos(x - 1e15), 0),
        (W @ cp.maximum(x, [-1e15, 0, 1, -1e15, 0, 1]) - cp.sum(cp.minimum(1e15, A @ x)), 0),
    ],
)
def test_large_constants_do_not_take_the_digits_of_a_value(expression, centre):
    f, point = mp.from_cvxpy(x, expression).objective, centre + C
    expected = pytest.approx(value_at(expression, x, point), rel=1e-6)
    assert batched_objective(f).value(point) == expected
    assert stack_objectives([f], 6).value(point[None, None]).item() == expected
    assert value_at(f.conic(x), x, point) == expected


def test_a_prox_by_cvxpy_far_from_the_origin():
    near, far = (mp.from_cvxpy(x, cp.norm(A @ (x - c) - B)).objective for c in (0, FAR))
    np.testing.assert_allclose(far.prox(FAR + C, 1) - FAR, near.prox(C, 1), atol=1e-4)


def test_four_clocks_agree_on_the_time_and_know_their_spread():
    time = cp.Variable(1)
    users = [mp.from_cvxpy(time, cp.sum_squares(time - FAR - k)) for k in (0, 1, 2, 5)]
    assert solved(users, tolerance=1e-6).solution_value == pytest.approx(14, rel=1e-8)
    assert mp.solve_centrally(mp.Problem(users)).value == pytest.approx(14, rel=1e-8)


@pytest.mark.parametrize(
    ("objective", "constraints", "words"),
    [
        (None, [x >= 0, x[0] <= np.nan], "constraint 1 holds a NaN"),
        (None, [x == np.full(6, np.nan)], "constraint 0 holds a NaN"),
        (None, [x <= HOLED], r"NaN, in entry \[4\]"),
        (None, [scipy.sparse.diags_array(HOLED) @ x <= 1], r"NaN, in entry \[4, 4\]"),
        (None, [cp.norm(x) <= np.nan], "NaN"),
        (None, [cp.exp(x) <= HOLED], "NaN"),
        (None, [cp.exp(x) <= cp.sqrt(cp.Constant(-1))], "NaN"),
        (None, [x + np.inf <= np.inf], "NaN"),
        (None, [x / 0 <= 1], "NaN"),
        (np.nan, [], "the objective holds a NaN"),
        (np.nan * cp.norm(x), [], "the objective holds a NaN"),
        (cp.log_sum_exp(x - HOLED), [], "the objective holds a NaN"),
        (cp.sum(cp.maximum(x, np.nan)), [], "the objective holds a NaN"),
    ],
)
def test_a_nan_is_named(objective, constraints, words):
    with pytest.raises(mp.InputError, match=words):
        mp.from_cvxpy(x, objective, constraints)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((2 * x,), "needs a cvxpy.Variable"),
        (([x, x],), "same variable twice"),
        ((cp.Variable(2, integer=True),), "is `integer`"),
        ((x, -cp.norm(x)), "not convex"),
        ((x, cp.abs(x)), "one number"),
        ((x, cp.Parameter(6) @ x), "has no value"),
        ((x, None, [cp.norm(x) >= 1]), "not convex"),
        ((x, None, [True]), "must be CVXPY's"),
        ((x, None, [cp.norm(x) <= -1]), "no point"),
        ((x, None, [cp.FiniteSet(x, [0, 1])]), "not convex"),
        ((x, cp.transforms.indicator([x >= 0])), "cannot take indicator"),
        ((x, cp.quad_form(x, np.diag(C), assume_PSD=True)), "not convex"),
        ((x, None, [x <= -np.inf]), "empty"),
        ((x, None, [x >= 1, x <= 0]), "empty"),
    ],
)
def test_what_is_refused(arguments, words):
    with pytest.raises(mp.InputError, match=words):
        mp.from_cvxpy(*arguments)
