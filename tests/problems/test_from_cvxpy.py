"""The operators that models from CVXPY become, against CVXPY's own values and proxes."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.common.checksums import checksum
from mpiprox.operators.binding import binding_of
from mpiprox.operators.conic import solve
from mpiprox.operators.objective import batched_objective
from mpiprox.operators.sums import leaves
from tests.helpers.cvxpy_data import SPARSE, SQUARE, A, B, C, M, S, W, X, Y, solved, value_at, x

# Each expression, and the operators that it must become.
OBJECTIVES = {
    "linear": (C @ x + 2 - cp.sum(A @ x) / 3, "Separable"),
    "trace": (cp.trace(M.T @ X) + X[1, 0], "Separable"),
    "squares": (cp.sum_squares(A @ x - B) / 2, "LeastSquares"),
    "sparse squares": (cp.sum((SPARSE @ x - B) ** 2), "LeastSquares"),
    "squared norm": (3 * cp.norm(A @ x - B) ** 2 + cp.sum_squares(x), "LeastSquares Separable"),
    "entries": (cp.sum_squares(X[[0, 1, 1], [2, 0, 0]] - [1, 2, 3]), "Separable"),
    "matrix squares": (cp.norm(A[:, :2] @ X - A[:, 3:], "fro") ** 2, "LeastSquares"),
    "form": (cp.quad_form(x - C, A.T @ A) + C @ x, "LeastSquares Separable"),
    "diagonal form": (cp.quad_form(x, np.diag(W)), "Separable"),
    "concave form": (-cp.quad_form(2 * x, -A[:2].T @ A[:2]), "LeastSquares"),
    "l1": (W @ cp.abs(2 * x - C) + cp.sum_squares(x[1:]), "Separable"),
    "two kinks": (cp.norm1(x) + cp.norm1(x - C), "AbsoluteDeviation Separable"),
    "by column": (cp.norm1(X - M, axis=0) @ W[:3], "Separable"),
    "deviation": (cp.mean(cp.abs(A @ x - B)), "AbsoluteDeviation"),
    "hinge": (2 * cp.sum(cp.pos(1 - cp.multiply(Y, A @ x))), "PositiveParts"),
    "negative part": (W @ cp.neg(3 * x - C), "Separable"),
    "larger": (cp.sum(cp.maximum(A @ x, x[0])), "PositiveParts Separable"),
    "smaller": (-cp.sum(cp.minimum(2, A @ x)), "PositiveParts Separable"),
    "logistic": ((Y + 2) @ cp.logistic(-cp.multiply(Y, A @ x)), "Logistic"),
    "huber": (cp.sum(cp.huber(C[:4] - 3 * x[2:], 0.7)) / 5, "Huber"),
    "norm": (2 * cp.norm(C - 3 * x), "EuclideanNorm"),
    "groups": (cp.norm(x[:2]) + 3 * cp.norm(x[[5, 3]]), "GroupLasso"),
    "moved groups": (cp.norm(x[:2] - 1) + cp.norm(x[3:]) + x[0], "EuclideanNorm Separable"),
    "rows": (cp.mixed_norm(X, 2, 1), "GroupLasso"),
    "columns": (W[:3] @ cp.norm(X, 2, axis=0), "GroupLasso"),
    "variation": (0.8 * cp.tv(x[1:]), "TotalVariation"),
    "nuclear": (cp.normNuc(M.T - 2 * X.T), "NuclearNorm"),
    "fused": (cp.tv(x) + cp.norm1(x), "Separable TotalVariation"),
    "softmax": (cp.log_sum_exp(A @ x) + cp.sum_squares(x), "LeftoverObjective Separable"),
    "norm of rows": (cp.norm(A @ x - B), "LeftoverObjective"),
    "huber of rows": (cp.sum(cp.huber(A @ x - B)), "HuberLoss"),
    "hubers": (W @ cp.huber(x - C, 2) + (Y + 1) @ cp.huber(SPARSE @ x, 0.3), "HuberLoss"),
    "logs": (-W @ cp.log(x + 9) - cp.log(x[2] + 9), "LogUtility"),
    "scaled logs": (
        -cp.log1p(x[4] / 8) - cp.sum(cp.log(2 * x[[0, 0]] + 9)),
        "LogUtility Separable",
    ),
    "two edges": (-cp.log(x[1] + 9) - cp.log(x[1] + 8), "LeftoverObjective LogUtility"),
    "two edges at once": (-cp.sum(cp.log(x[[1, 1]] + [8, 9])), "LeftoverObjective"),
    "falling log": (-cp.sum(cp.log(9 - x)), "LeftoverObjective"),
    "log of rows": (-cp.sum(cp.log(A @ x + 30)), "LeftoverObjective"),
    "offset": (cp.sum(cp.logistic(A @ x + B)), "LeftoverObjective"),
    "signs": (cp.normNuc(cp.multiply(np.sign(M), X)), "LeftoverObjective"),
    "squared hinge": (cp.sum_squares(cp.pos(A @ x)), "LeftoverObjective"),
}
CONSTRAINTS = {
    "bounds": ([x >= -W, 2 * x[1:3] <= 0.1, x[4] == 0.2], "Box"),
    "rows": ([A[:4] @ x <= B[:4], cp.sum(x) == 1, cp.NonNeg(x[0] - x[1])], "Slabs"),
    "transposed": ([X.T >= M.T, cp.sum(X, axis=0) <= 9], "Box Slabs"),
    "largest": ([cp.norm_inf(x - C) <= 1, cp.max(A @ x) <= 9, cp.min(x) >= -1], "Box Slabs"),
    "each": ([cp.abs(A @ x) <= 1, cp.maximum(x, -2 * x) <= W], "Box Slabs"),
    "ball": ([2 * cp.norm(x - C) + 1 <= 2], "Balls"),
    "squared ball": ([cp.sum_squares(3 * x[:3] - 1) <= 2], "SlicedSet"),
    "balls": ([cp.norm(X, 2, axis=1) <= [0.5, 1]], "SlicedSet"),
    "l1 ball": ([cp.norm1(C - 2 * x) <= 1], "L1Ball"),
    "cone": ([cp.norm(x[1:] - 1) <= x[0] - 0.5], "SlicedSet"),
    "soc": ([cp.SOC(x[-1], x[:-1])], "SecondOrderCone"),
    "nuclear": ([cp.normNuc(X - M) <= 1], "ShiftedSet"),
    "semidefinite": ([SQUARE >> M[:, :2]], "ShiftedSet"),
    "below": ([S << 0], "Slabs _Semidefinite"),
    "largest against many": ([cp.max(x) <= W], "LeftoverSet"),
    "steep cone": ([cp.norm(x[1:]) <= 2 * x[0]], "LeftoverSet"),
    "ellipse": ([cp.norm(cp.multiply(W, x)) <= 1, cp.exp(x) <= 1], "LeftoverSet"),
    "inequality of matrices": ([A[:3, :3].T @ S + S @ A[:3, :3] << 0], "LeftoverSet Slabs"),
}


def kinds(operators):
    return " ".join(sorted({type(getattr(f, "inner", f)).__name__ for f in operators}))


def nearest(variable, point, penalty=0, constraints=()):
    distance = cp.sum_squares(variable - point.reshape(variable.shape)) / 2
    assert solve(cp.Problem(cp.Minimize(penalty + distance), list(constraints))) == "optimal"
    found, variable.value = variable.value.ravel(), None
    return found


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_objective_keeps_its_values_and_its_prox(name):
    expression, expected = OBJECTIVES[name]
    (variable,) = expression.variables()
    given = mp.from_cvxpy(variable, expression).objective
    assert variable.value is None
    assert kinds(leaves(given)) == expected
    assert bool(binding_of(given, "value", 6)) == ("Leftover" not in expected and name != "nuclear")
    f, (point, other) = batched_objective(given), 2 * np.random.default_rng(1).normal(size=(2, 6))
    assert f.value(point) == pytest.approx(value_at(expression, variable, point), rel=1e-12)
    assert f.value(other) >= f.value(point) + f.subgradient(point) @ (other - point) - 1e-9

    def cost(y):
        return 0.7 * value_at(expression, variable, y) + ((y - point) ** 2).sum() / 2

    # The solver's value has twice the digits of its point.
    least = cost(nearest(variable, point, 0.7 * expression))
    assert cost(f.prox(point, 0.7)) == pytest.approx(least, rel=1e-7)
    assert cost(nearest(x, point, 0.7 * f.conic(x))) == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_keep_their_points(name):
    constraints, expected = CONSTRAINTS[name]
    (variable,) = constraints[0].variables()
    sets = mp.from_cvxpy(variable, None, constraints).sets
    assert " ".join(sorted({type(part).__name__ for part in sets})) == expected
    flat = cp.Variable(variable.size)
    for point in 2 * np.random.default_rng(1).normal(size=(2, variable.size)):
        wanted = nearest(variable, point, constraints=constraints)
        ours = [constraint for part in sets for constraint in part.conic(flat)]
        np.testing.assert_allclose(nearest(flat, point, constraints=ours), wanted, atol=1e-4)
        for part in (part for part in sets if part.count == 1):
            alone = nearest(flat, point, constraints=part.conic(flat))
            np.testing.assert_allclose(part.project(point), alone, atol=1e-4)


AFFINE = [
    lambda e, rng: e.T,
    lambda e, rng: e[::-1],
    lambda e, rng: e - rng.normal(size=e.shape),
    lambda e, rng: e + e[:1],
    lambda e, rng: cp.multiply(rng.normal(size=(1, e.shape[1])), e),
    lambda e, rng: rng.normal(size=(3, e.shape[0])) @ e,
    lambda e, rng: e @ rng.normal(size=(e.shape[1], 2)),
    lambda e, rng: cp.vstack([e, 2 * e[:1]]),
    lambda e, rng: cp.cumsum(e, axis=1),
    lambda e, rng: cp.reshape(e, e.shape[::-1], order="F"),
    lambda e, rng: e / -3,
    lambda e, rng: cp.kron(rng.normal(size=(1, 2)), e),
    lambda e, rng: cp.diag(cp.sum(e, axis=0)),
]
ATOMS = [cp.abs, cp.square, cp.pos, cp.neg, cp.huber, cp.logistic, cp.exp]
ATOMS += [lambda e: cp.norm(e, 2, axis=0), lambda e: cp.norm1(e, axis=1), cp.normNuc]


@given(st.integers(0, 2**32))
def test_random_models_keep_their_values(seed):
    rng, total = np.random.default_rng(seed), 0
    for _ in range(3):
        inner = X
        for change in rng.choice(AFFINE, rng.integers(3)):
            inner = change(inner, rng)
        term = rng.choice(ATOMS)(inner)
        total += cp.sum(cp.multiply(rng.integers(0, 3, term.shape), term)) / 2
    f, point = batched_objective(mp.from_cvxpy(X, total).objective), rng.normal(size=6)
    assert f.value(point) == pytest.approx(value_at(total, X, point), rel=1e-10, abs=1e-12)


def test_the_upper_triangle_has_its_declared_shape():
    y = cp.Variable((3, 3))
    user = mp.from_cvxpy(y, cp.sum_squares(y) + cp.sum(2 * cp.upper_tri(y)))
    np.testing.assert_allclose(solved([user]).solution, -np.triu(np.ones((3, 3)), 1), atol=1e-6)


def test_an_affine_atom_that_cvxpy_cannot_differentiate():
    user = mp.from_cvxpy(x, cp.sum_squares(2 * cp.real(x) - C))
    np.testing.assert_allclose(solved([user]).solution, C / 2, atol=1e-6)


def test_the_same_model_has_the_same_checksum():
    def user(level):
        y = cp.Variable(6)
        return mp.from_cvxpy(y, cp.log_sum_exp(A @ y), [cp.norm(A @ y, 3) <= level])

    used = user(1)
    used.objective.prox(C, 1), used.objective.value(C), used.sets[0].project(C)
    assert checksum(used) == checksum(user(1)) != checksum(user(2))
