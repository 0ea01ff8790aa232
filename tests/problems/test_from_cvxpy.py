"""Models from CVXPY, against CVXPY's own values and solutions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.common.checksums import checksum
from mpiprox.operators.binding import binding_of
from mpiprox.operators.conic import solve
from mpiprox.operators.objective import batched_objective
from mpiprox.operators.objective_stack import stack_objectives
from mpiprox.operators.sums import leaves
from tests.helpers.commands import python, succeed

RNG = np.random.default_rng(0)
A, B, Y = RNG.normal(size=(9, 6)), RNG.normal(size=9), RNG.choice([-1.0, 1.0], 9)
W, C, M = 0.5 + RNG.random(6), RNG.normal(size=6), RNG.normal(size=(2, 3))
SPARSE = scipy.sparse.csr_array(A * (abs(A) > 0.9))
x, X, S = cp.Variable(6), cp.Variable((2, 3)), cp.Variable((3, 3), symmetric=True)
SQUARE = cp.Variable((2, 2))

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


def value_at(expression, variable, point):
    variable.value = point.reshape(variable.shape)
    value, variable.value = expression.value, None
    return value


def nearest(variable, point, penalty=0, constraints=()):
    distance = cp.sum_squares(variable - point.reshape(variable.shape)) / 2
    assert solve(cp.Problem(cp.Minimize(penalty + distance), list(constraints))) == "optimal"
    found, variable.value = variable.value.ravel(), None
    return found


def solved(users, **keys):
    keys = {"algorithm": "pdhg", "tolerance": 1e-7, "iterations": 20_000} | keys
    (run,) = mp.Experiment(mp.Problem(users), **keys).run().values()
    return run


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


def test_a_classifier_in_two_variables_needs_no_solver_and_gives_no_warning(capsys):
    w, b, price = cp.Variable(6), cp.Variable(bounds=[-0.1, 0.1]), cp.Parameter(nonneg=True)
    losses = [cp.sum(cp.pos(1 - cp.multiply(Y[i::3], A[i::3] @ w + b))) for i in range(3)]
    users = []
    for i, loss in enumerate(losses):
        price.value = i + 1
        users.append(mp.from_cvxpy([w, b], cp.Minimize(price * loss + cp.sum_squares(w))))
    total = sum((i + 1) * loss for i, loss in enumerate(losses)) + 3 * cp.sum_squares(w)
    solve(cp.Problem(cp.Minimize(total)))
    for algorithm in "pdhg", "primal-dual":
        found = solved(users, algorithm=algorithm).solution
        np.testing.assert_allclose(found, [*w.value, b.value], atol=1e-5)
    assert capsys.readouterr().err == ""


def test_the_upper_triangle_has_its_declared_shape():
    y = cp.Variable((3, 3))
    user = mp.from_cvxpy(y, cp.sum_squares(y) + cp.sum(2 * cp.upper_tri(y)))
    np.testing.assert_allclose(solved([user]).solution, -np.triu(np.ones((3, 3)), 1), atol=1e-6)


def test_an_affine_atom_that_cvxpy_cannot_differentiate():
    user = mp.from_cvxpy(x, cp.sum_squares(2 * cp.real(x) - C))
    np.testing.assert_allclose(solved([user]).solution, C / 2, atol=1e-6)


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


FAR = 1.7e9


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


HOLED = np.where(np.arange(6) == 4, np.nan, 1)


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


def test_a_matrix_comes_back_as_one():
    p = cp.Variable((3, 3), PSD=True)
    targets = [A[:3, :3], A[3:6, :3]]
    users = [mp.from_cvxpy(p, cp.sum_squares(p - t), [cp.trace(p) <= 1]) for t in targets]
    solve(cp.Problem(cp.Minimize(sum(cp.sum_squares(p - t) for t in targets)), [cp.trace(p) <= 1]))
    np.testing.assert_allclose(solved(users).solution, p.value, atol=1e-5)


def test_utilities_outside_their_domain_are_infinite_and_the_run_finds_the_rates(capsys):
    rates = cp.Variable(2)
    users = [
        mp.from_cvxpy(rates, cp.Maximize(cp.log(rates[0])), [cp.sum(rates) <= 3]),
        mp.from_cvxpy(rates, cp.Maximize(2 * cp.log(rates[1]))),
    ]
    assert mp.from_cvxpy(rates, cp.inv_pos(rates[0])).objective.value(-np.ones(2)) == np.inf
    run = solved(users, tolerance=1e-6)
    assert run.status == "optimality-conditions-met"
    np.testing.assert_allclose(run.solution, [1, 2], atol=1e-5)
    assert capsys.readouterr().err == ""


def test_a_utility_that_needs_cvxpy_warns_once_unless_pdhg_solves_it(capsys):
    rates = cp.Variable(2)
    users = [
        mp.from_cvxpy(rates, cp.Maximize(cp.log(3 - rates[1]))),
        mp.from_cvxpy(rates, cp.Maximize(2 * cp.log(rates[1])), [rates[0] == 1]),
    ]
    run = solved(users, tolerance=1e-6)
    assert run.status == "optimality-conditions-met"
    np.testing.assert_allclose(run.solution, [1, 2], atol=1e-5)
    assert capsys.readouterr().err == ""
    solved(users, algorithm="primal-dual", iterations=1)
    assert capsys.readouterr().err.count("user 1 needs CVXPY for log, which is slow") == 1


def test_only_a_method_that_needs_the_whole_prox_is_told_that_it_is_slow():
    user = mp.from_cvxpy(x, cp.tv(x) + cp.norm1(x) + cp.sum_squares(x - C))
    study = mp.Experiment(mp.Problem([user, user]), algorithm=["pdhg", "admm", "nids"])
    (finding,) = (found for found in study.check() if found.assumption == "speed")
    assert finding.methods == ("admm", "nids")


def test_the_same_model_has_the_same_checksum():
    def user(level):
        y = cp.Variable(6)
        return mp.from_cvxpy(y, cp.log_sum_exp(A @ y), [cp.norm(A @ y, 3) <= level])

    used = user(1)
    used.objective.prox(C, 1), used.objective.value(C), used.sets[0].project(C)
    assert checksum(used) == checksum(user(1)) != checksum(user(2))


@pytest.mark.slow
def test_the_bits_and_the_one_warning_on_two_ranks(write):
    script = write(
        "model.py",
        "import cvxpy as cp, mpiprox as mp\n"
        "x = cp.Variable(2)\n"
        "def user(i): return mp.from_cvxpy(x, cp.log_sum_exp(x - i), [cp.norm(x, 3) <= 1 + i])\n"
        "result = mp.Experiment(mp.Problem(3, 2, user), samples=2, step=1, iterations=3).run()\n"
        "if result: print([run.x.tobytes() for run in result.values()])",
    )
    one, two = (succeed(python(script, ranks=ranks)) for ranks in (1, 2))
    assert one.stdout == two.stdout != ""
    assert two.stderr.count("which is slow") == 1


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
