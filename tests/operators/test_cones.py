"""Cones, against Moreau's conditions, points whose projection is known, and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.kernels import cone_twins
from mpiprox.operators.cone_product import KINDS, ConeProduct
from mpiprox.operators.set_stack import Labels, stack_sets
from tests.helpers.kernels import each_variant
from tests.helpers.optima import nearest

SEEDS = st.integers(0, 2**32)
DECADES = st.sampled_from([0.3, 2, 8, 20, 150])
#: The error that is allowed, beside the largest entry of the point.
ROUNDING = 16 * np.finfo(float).eps
COUNT = 500


def product(kind, sizes, powers=0.0):
    return ConeProduct(np.full(len(sizes), KINDS[kind]), sizes, np.full(len(sizes), powers))


def projections(kind, points, powers=0.0):
    """By the kernels and by their twin. Each row is a point."""
    cones = product(kind, [points.shape[1]] * len(points), powers)
    found = set()
    for _ in each_variant():
        cones.project(compiled := points.flatten())
        found.add(compiled.tobytes())
    assert len(found) == 1
    yield compiled.reshape(points.shape)
    if kind != "semidefinite":
        cone_twins.project_cones(twin := points.flatten(), cones.starts, cones.kinds, cones.powers)
        yield twin.reshape(points.shape)


def spread(rng, decades, shape):
    return 10 ** rng.uniform(-decades, decades, shape)


def some_powers(rng, count):
    near_0 = 10 ** rng.uniform(-rng.choice([1, 3, 15]), -0.3, count)
    return np.where(rng.random(count) < 0.5, near_0, 1 - near_0)


def is_near_cone(kind, points, powers, polar=False):
    """Whether a move of `ROUNDING` in each entry takes a point into the cone, or into its polar."""
    x, y, z = (-points if polar else points).T
    if kind == "second-order":
        return np.linalg.norm(points[:, 1:], axis=1) <= x + ROUNDING
    with np.errstate(all="ignore"):
        if kind == "power":
            x, y = x + ROUNDING, y + ROUNDING
            if polar:
                x, y = x / powers, y / (1 - powers)
            return x**powers * y ** (1 - powers) >= abs(z) - ROUNDING
        if polar:
            x, y = x - y, -x
        x, y, z = x - 2 * ROUNDING, y + ROUNDING, z + ROUNDING
        heights = [y * np.exp(x / y) for y in (y, np.maximum(y - 2 * ROUNDING, 1e-300))]
        return (y > 0) & (np.minimum(*heights) <= z)


def assert_moreau(kind, points, powers):
    size = np.maximum(abs(points).max(axis=1, keepdims=True), 1e-300)
    for projected in projections(kind, points, powers):
        inner, outer = projected / size, (points - projected) / size
        holds = is_near_cone(kind, inner, powers) & is_near_cone(kind, outer, powers, polar=True)
        holds &= abs((inner * outer).sum(axis=1)) <= ROUNDING
        assert holds.all(), (points[~holds][0], powers[~holds][0], projected[~holds][0])


@given(SEEDS, DECADES)
@pytest.mark.parametrize("kind", ["second-order", "exponential", "power"])
def test_moreaus_conditions_hold_over_many_decades(kind, seed, decades):
    rng = np.random.default_rng(seed)
    signs = rng.choice([-1, 0, 1], (COUNT, 3), p=[0.45, 0.1, 0.45])
    points = signs * spread(rng, decades, (COUNT, 3)) * spread(rng, 140, (COUNT, 1))
    assert_moreau(kind, points, some_powers(rng, COUNT))


@pytest.mark.parametrize("kind", ["second-order", "exponential", "power"])
def test_moreaus_conditions_hold_at_the_ends_of_the_numbers(kind):
    sizes = [5e-324, 1e-300, 1e-160, 1e-19, 1e-17, 1 / 64, 1, 64, 1e160, 1e307]
    points = np.array(list(itertools.product([0, *sizes, *-np.array(sizes)], repeat=3)))
    for power in 1e-300, 1e-9, 0.5, 1 - 1e-16:
        assert_moreau(kind, points, np.full(len(points), power))


def rays_and_normals(kind, rng, decades, powers):
    """Points of the cone's surface, and the outward normals there, with largest entries of 1."""
    one, sign = np.ones(COUNT), rng.choice([-1, 1], COUNT)
    if kind == "exponential":
        ratio = sign * spread(rng, min(decades, 20), COUNT)
        up, down = np.exp(np.minimum(ratio, 0)), np.exp(-np.maximum(ratio, 0))
        pair = [ratio * down, down, up], [up, (1 - ratio) * up, -down]
    else:
        x = spread(rng, decades, COUNT)
        z = x**powers
        pair = [x, one, sign * z], [-powers * z / x, (powers - 1) * z, sign]
    return [(np.array(part) / abs(np.array(part)).max(axis=0)).T for part in pair]


@given(SEEDS, DECADES, DECADES)
@pytest.mark.parametrize("kind", ["exponential", "power"])
def test_a_point_of_the_surface_plus_a_normal_goes_back_to_it(kind, seed, along, across):
    rng = np.random.default_rng(seed)
    powers = some_powers(rng, COUNT)
    rays, normals = rays_and_normals(kind, rng, along, powers)
    expected = rays * spread(rng, across, (COUNT, 1))
    points = expected + normals * spread(rng, across, (COUNT, 1))
    for projected in projections(kind, points, powers):
        errors = abs(projected - expected).max(axis=1) / abs(points).max(axis=1)
        assert errors.max() <= ROUNDING


def as_matrix(entries):
    """The convention of SCS, by a plain loop, for numbers or for CVXPY."""
    order = int((2 * entries.shape[0]) ** 0.5)
    matrix = [[None] * order for _ in range(order)]
    places = [(i, j) for j in range(order) for i in range(j, order)]
    for n, (i, j) in enumerate(places):
        matrix[i][j] = matrix[j][i] = entries[n] / (1 if i == j else 2**0.5)
    return matrix


@given(SEEDS, DECADES, st.integers(1, 7))
def test_moreaus_conditions_hold_for_matrices(seed, decades, order):
    rng = np.random.default_rng(seed)
    shape = 10, order * (order + 1) // 2
    points = rng.integers(-1, 3, shape) * spread(rng, decades, shape)
    (projected,) = projections("semidefinite", points)
    for v, p in zip(points, projected, strict=True):
        size = order * abs(v).max() or 1
        assert np.linalg.eigvalsh(as_matrix(p / size)).min() >= -ROUNDING
        assert np.linalg.eigvalsh(as_matrix((v - p) / size)).max() <= ROUNDING
        assert abs((p / size) @ ((v - p) / size)) <= ROUNDING


#: A kind, its arguments, a point inside, and the same said again in CVXPY.
CASES = {
    "second-order": (
        {"sizes": [3, 1, 2, 3]},
        [1, 0, 0, 1, 1, 0, 1, 0, 0],
        lambda s: [cp.norm(s[1:3]) <= s[0], s[3] >= 0, abs_le(s[5], s[4]), cp.norm(s[7:]) <= s[6]],
    ),
    "exponential": (
        {},
        [-1, 1, 1] * 3,
        lambda s: [s[0::3] <= -cp.rel_entr(s[1::3], s[2::3])],
    ),
    "power": (
        {"powers": [0.25, 0.5, 0.875]},
        [1, 1, 0] * 3,
        lambda s: [
            abs_le(s[n + 2], cp.geo_mean(s[n : n + 2], weights))
            for n, weights in ((0, [1, 3]), (3, [1, 1]), (6, [7, 1]))
        ],
    ),
    "semidefinite": (
        {"sizes": [6, 1, 3]},
        [1, 0, 0, 1, 0, 1, 1, 1, 0, 1],
        lambda s: [cp.bmat(as_matrix(s[:6])) >> 0, s[6] >= 0, cp.bmat(as_matrix(s[7:])) >> 0],
    ),
}


def abs_le(small, large):
    return cp.abs(small) <= large


def random_cones(kind, rng, d=4):
    """A set that holds the origin, and its constraints in CVXPY."""
    options, inside, constraints = CASES[kind]
    rows = rng.normal(size=(len(inside), d))
    return mp.Cones(rows, inside, kind, **options), lambda x: constraints(rows @ x + inside)


@pytest.mark.parametrize("kind", CASES)
def test_the_projection_and_the_conic_form_against_cvxpy(kind):
    options, inside, constraints = CASES[kind]
    cones = mp.Cones(scipy.sparse.eye_array(len(inside)), 0, kind, **options)
    for point in np.random.default_rng(0).normal(size=(4, len(inside))):
        cones.cones.project(projected := point.copy())
        for form in constraints, cones.conic:
            np.testing.assert_allclose(projected, nearest(point, constraints=form), atol=1e-4)
        # With these rows the half-space touches the set at the nearest point.
        np.testing.assert_allclose(cones.project(point), projected, atol=1e-14)


@given(SEEDS)
def test_a_cone_has_the_same_bits_wherever_it_stands(seed):
    rng = np.random.default_rng(seed)
    sizes = {"second-order": [1, 2, 9, 40], "semidefinite": [1, 3, 6, 55]}
    parts = [
        product(kind, [rng.choice(sizes.get(kind, [3]))], rng.uniform(0.1, 0.9))
        for kind in rng.choice(list(KINDS), rng.integers(0, 30))
    ]
    whole = ConeProduct.joined(parts)
    v = rng.normal(size=whole.starts[-1])
    whole.project(together := v.copy())
    for part, (start, end) in zip(parts, itertools.pairwise(whole.starts), strict=True):
        part.project(v[start:end])
    assert v.tobytes() == together.tobytes()


@pytest.mark.parametrize("kind", CASES)
def test_inner_points_keep_their_bits_and_diverged_ones_stay_diverged(kind):
    inner = np.array([CASES[kind][1][:3] if kind != "semidefinite" else [2, 1, 2]]) / 3
    points = np.vstack((inner, [[np.nan, 1, 1], [1, 1, np.nan], [1, np.inf, 1], [1, -np.inf, 1]]))
    for projected in projections(kind, points, 0.3):
        assert projected[0].tobytes() == inner.tobytes()
        assert not np.isfinite(projected[1:]).all(axis=1).any()


@given(SEEDS)
@pytest.mark.parametrize("kind", CASES)
def test_a_projection_comes_closer_to_the_points_of_the_set(kind, seed):
    rng = np.random.default_rng(seed)
    cones, _ = random_cones(kind, rng)
    points = rng.normal(size=(9, 4)) * spread(rng, 2, (9, 1))
    moved = cones.project(points)
    assert (((points - moved) * moved).sum(axis=1) >= -1e-12 * (points**2).sum(axis=1)).all()
    assert cones.project(points[4]).tobytes() == moved[4].tobytes()


def test_rounding_in_a_constant_row_is_not_taken_for_an_empty_set():
    cones = mp.Cones([[0], [0], [1]], [1, 1, 0], "exponential")
    for height in np.e + np.arange(-40, 40) * 2.0**-51:
        assert cones.project(np.array([height])) == pytest.approx(np.e, rel=1e-13)
    with pytest.raises(mp.InputError, match="Cones is empty"):
        mp.Cones([[0], [0], [1]], [0, -1, 0], "exponential").project(np.ones(1))


#: Their normal rounds to zero at some of the points, which lie outside them.
NEARLY_FLAT = {
    "exp(x) ≤ 1e-12": (mp.Cones([[1], [0], [0]], [0, 1, 1e-12], "exponential"), -28, -15),
    "|x| ≤ 0^0.3": (mp.Cones([[0], [0], [1]], [0, 1, 0], "power", powers=0.3), 0, 1e-3),
    "x^0.02 ≥ 2": (mp.Cones([[1], [0], [0]], [0, 1, 2], "power", powers=0.02), 1e7, 1e9),
}


@pytest.mark.parametrize("name", NEARLY_FLAT)
def test_a_normal_that_rounds_to_zero_is_not_taken_for_an_empty_set(name):
    cones, low, high = NEARLY_FLAT[name]
    points = np.linspace(low, high, 50)[:, None]
    expected = cones.project(points)
    assert np.isfinite(expected).all()
    moved = points[None].copy()
    (piece,) = stack_sets([[cones]], Labels(0, np.arange(1), range(50)), 1).pieces
    piece.project(moved, np.zeros((1, 50), np.int64), 0)
    np.testing.assert_array_equal(moved[0] == points, expected == points)


@pytest.mark.parametrize("algorithm", ["pdhg", "proximal"])
def test_a_run_says_that_empty_cones_make_the_problem_infeasible(algorithm):
    user = mp.User(sets=mp.Cones([[0], [1]], [-1, 0], "second-order"), start=[0.0])
    with pytest.raises(mp.InputError, match="Cones is empty, so the problem is infeasible"):
        mp.Experiment(mp.Problem([user, user]), algorithm=algorithm, iterations=9).run()


@pytest.mark.parametrize("kind", CASES)
def test_shifted_and_sliced_cones_become_plain_ones(kind):
    rng = np.random.default_rng(1)
    cones, _ = random_cones(kind, rng)
    nested = mp.Shifted(mp.Sliced(mp.Shifted(cones, 0.5), [5, 0, 2, 3]), rng.normal(size=6))
    (placed,) = nested._placed(6)
    assert type(placed) is mp.Cones
    assert placed.matrix.format == "csr"
    points = 3 * rng.normal(size=(5, 6))
    assert abs(nested.project(points) - points).max() > 0.1
    np.testing.assert_allclose(placed.project(points), nested.project(points), atol=1e-12)
    assert cones.dimension == 4


@pytest.mark.parametrize("kind", CASES)
def test_the_proximal_method_and_the_reference_find_the_nearest_point(kind):
    rng = np.random.default_rng(2)
    cones, constraints = random_cones(kind, rng)
    target = 2 * rng.normal(size=4)
    user = mp.User(mp.LeastSquares(np.eye(4), target), cones)
    problem = mp.Problem(2, 4, lambda i: user)
    expected = nearest(target, constraints=constraints)
    assert abs(expected - target).max() > 0.3
    np.testing.assert_allclose(mp.solve_centrally(problem).x, expected, atol=1e-4)
    (run,) = mp.Experiment(problem, algorithm="proximal", step=1, iterations=3000).run().values()
    np.testing.assert_allclose(run.solution, expected, atol=0.02)


def test_cones_can_be_named_in_an_experiment_file(tmp_path):
    (path := tmp_path / "cones.toml").write_text(
        """
        dimension = 1
        algorithm = "proximal"
        step = 1
        iterations = 2000
        [problem]
        name = "operators"
        objective = { name = "Linear", cost = -1 }
        [[problem.sets]]
        name = "Cones"
        rows = [[0], [0], [1]]
        offset = [16, 1, 0]
        kind = "power"
        powers = 0.25
        """
    )
    (run,) = mp.Experiment.from_file(path).run().values()
    assert run.solution == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("rows", "arguments", "words"),
    [
        (3, (0, "second order"), "did you mean 'second-order'"),
        (3, (0, None), "unknown kind of cone"),
        (0, (0, "exponential"), "at least one row"),
        (3, ([1, 2], "exponential"), "3 rows need as many offsets"),
        (3, (np.inf, "exponential"), "offsets"),
        (4, (0, "exponential"), "4 rows cannot be cut into exponential cones of size 3"),
        (4, (0, "exponential", 2), "sizes has 2, but each exponential cone takes 3"),
        (4, (0, "second-order", [2, 3]), "sizes add up to 5, but there are 4"),
        (4, (0, "second-order", [4, 0]), "sizes has 0"),
        (4, (0, "second-order", [1.5, 2.5]), "sizes has 1.5"),
        (4, (0, "second-order", 1e300), "cannot be cut"),
        (4, (0, "semidefinite"), "cannot take 4 rows"),
        (3, (0, "power"), "need powers"),
        (3, (0, "power", 3, 1), "powers has 1;"),
        (6, (0, "power", 3, [0.5, 0]), "powers has 0;"),
        (6, (0, "power", 3, [0.5]), "2 cones need as many powers, not 1"),
        (3, (0, "exponential", 3, 0.5), "only power cones"),
    ],
)
def test_bad_cones_are_refused_by_name(rows, arguments, words):
    with pytest.raises(mp.InputError, match=words):
        mp.Cones(np.ones((rows, 2)), *arguments)
