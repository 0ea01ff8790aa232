"""References for objectives without a conic form, against closed forms and the conic solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from tests.helpers.smooth_problems import Own, chain, random_rows, regression

ROWS, TARGETS = random_rows()
LABELS = np.sign(TARGETS)


class Formula(mp.Objective):
    def __init__(self, value, gradient):
        self.value = lambda x: np.sum(value(x))
        self.gradient = gradient

    def subgradient(self, x):
        return self.gradient(x)


def alone(value, gradient, dimension=2, **more):
    return mp.Problem(1, dimension, lambda i: mp.User(Formula(value, gradient), **more))


def hidden(problem, extra=None, sets=(), wrap=Own):
    def user(i):
        made = problem.build(i)
        f = wrap(made.objective)
        return mp.User(f + extra if extra else f, list(sets), coordinates=made.coordinates)

    return mp.Problem(problem.users, problem.dimension, user)


def assert_is_within_its_estimate(found, x, value, allowed=1e-10):
    size = np.linalg.norm(x) or 1
    assert np.linalg.norm(found.x - x) <= found.x_error + 1e-15 * size <= allowed * size
    assert abs(found.value - value) <= 4 * found.value_error + 1e-15 * abs(value)
    assert found.value_error <= allowed * (abs(value) or 1)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.lists(st.integers(-30, 30), min_size=4, max_size=4))
def test_least_squares_in_any_units(seed, powers):
    rows, targets = random_rows(seed)
    x, (squares,), *_ = np.linalg.lstsq(rows, targets)
    *columns, height = 2.0 ** np.array(powers)
    found = mp.solve_centrally(hidden(regression(rows * columns * height, targets * height)))
    assert found.x * columns == pytest.approx(x, abs=1e-12)
    assert_is_within_its_estimate(found, x / columns, squares / 2 * height**2)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"extra": mp.Huber(0.1, centre=1)},
        {"extra": mp.WeightedL1(0.4, centre=[0, 0.1, 0])},
        {"extra": mp.WeightedL1(0.1), "sets": [mp.Box(-0.1, [0.2, 5, np.inf])]},
    ],
    ids=["alone", "with a built-in term", "with L1", "with L1 and a box"],
)
def test_it_agrees_with_the_conic_solver(more):
    problem = regression(ROWS, LABELS, loss=mp.Logistic)
    conic = mp.solve_centrally(hidden(problem, wrap=lambda f: f, **more))
    assert_is_within_its_estimate(mp.solve_centrally(hidden(problem, **more)), conic.x, conic.value)


def test_local_variables_and_auxiliaries():
    def user(i):
        made = chain().build(i)
        made.objective = Own(made.objective)
        return made

    conic = mp.solve_centrally(chain())
    assert_is_within_its_estimate(mp.solve_centrally(mp.Problem(5, 6, user)), conic.x, conic.value)


CLOSED_FORMS = {
    "steep": (alone(lambda x: np.exp(x) - 1e6 * x, lambda x: np.exp(x) - 1e6), np.log(1e6)),
    "far away": (
        alone(lambda x: np.hypot(1, x - 1e4), lambda x: (x - 1e4) / np.hypot(1, x - 1e4)),
        1e4,
    ),
    "not defined at 0": (alone(lambda x: x / 7 - np.log(x), lambda x: 1 / 7 - 1 / x), 7),
    "entropy": (alone(lambda x: x * np.log(x) + 8 * x, lambda x: np.log(x) + 9), np.exp(-9)),
    "a huge constant": (alone(lambda x: 1e15 + np.cosh(x - 2), lambda x: np.sinh(x - 2)), 2),
    "linear in a box": (alone(lambda x: -x, lambda x: 0 * x - 1, sets=[mp.Box(-1, 3)]), 3),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_objectives_that_state_no_smoothness(name):
    problem, solution = CLOSED_FORMS[name]
    x = np.full(2, solution, np.float64)
    value = problem.build(0).objective.value(x)
    assert_is_within_its_estimate(mp.solve_centrally(problem), x, value)


def test_a_minimum_without_curvature_has_an_honest_error():
    found = mp.solve_centrally(alone(lambda x: (x - [1, 3]) ** 4, lambda x: 4 * (x - [1, 3]) ** 3))
    assert_is_within_its_estimate(found, np.array([1, 3]), 0, allowed=1e-4)


def test_one_of_many_minimisers_is_found():
    found = mp.solve_centrally(hidden(regression(ROWS[:, [0, 1, 2, 0]], TARGETS)))
    assert found.x @ np.eye(3)[[0, 1, 2, 0]] == pytest.approx(np.linalg.lstsq(ROWS, TARGETS)[0])


def logistic(rows, labels):
    return hidden(regression(rows, labels, loss=mp.Logistic))


def two_classes(rows, labels):
    return mp.Softmax(rows, labels > 0, classes=2)


PARTLY_SEPARABLE = np.column_stack((ROWS, (LABELS > 0) & (np.arange(24) < 9)))
TURN = np.linalg.qr(random_rows(1, (4, 4))[0])[0]
REFUSED = {
    "separable": (logistic(ROWS, np.sign(ROWS.sum(axis=1))), "no minimiser"),
    "partly separable": (logistic(PARTLY_SEPARABLE, LABELS), "no minimiser"),
    "the same, turned": (logistic(PARTLY_SEPARABLE @ TURN, LABELS), "no minimiser"),
    "softmax": (hidden(regression(PARTLY_SEPARABLE, LABELS, loss=two_classes)), "no minimiser"),
    "linear": (alone(lambda x: x, np.ones_like), "no minimiser"),
    "a sloping valley": (
        alone(lambda x: np.diff(x) ** 2 + 1e-3 * x[0], lambda x: 2 * (x - x[::-1]) + [1e-3, 0]),
        "no minimiser",
    ),
    "a kink": (
        alone(
            lambda x: 3 * abs(x[0] - x[1]) + np.sum((x - [1, 2]) ** 2),
            lambda x: 3 * np.sign(x - x[::-1]) + 2 * (x - [1, 2]),
        ),
        "smooth",
    ),
    "a wrong gradient": (alone(lambda x: (x - 1) ** 2, lambda x: 2 * x - 3), "do not fit"),
    "not convex": (alone(np.cos, lambda x: -np.sin(x)), "do not fit"),
    "nowhere finite": (alone(lambda x: np.log(-5 - x), np.ones_like), "give a user a `start`"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_there_is_a_message_in_place_of_a_wrong_solution(name):
    problem, words = REFUSED[name]
    with pytest.raises(mp.RunError, match=f"there is no reference: .*{words}"):
        mp.solve_centrally(problem)


@pytest.mark.parametrize("loss", [mp.Logistic, two_classes])
def test_a_built_in_loss_without_a_minimiser_gives_its_infimum_and_a_warning(loss, capfd):
    # The last column tells some rows apart for certain, so in the limit they cost nothing.
    others = PARTLY_SEPARABLE[:, -1] == 0
    infimum = mp.solve_centrally(regression(ROWS[others], LABELS[others], loss=loss)).value
    assert not capfd.readouterr().err
    for rows, labels, value in (PARTLY_SEPARABLE, LABELS, infimum), (ROWS, np.sign(ROWS[:, 0]), 0):
        found = mp.solve_centrally(regression(rows, labels, loss=loss))
        assert found.value == pytest.approx(value, abs=1e-6)
        assert found.x_error >= np.linalg.norm(found.x)
        assert capfd.readouterr().err.count("no minimiser") == 1
        mp.solve_centrally(regression(rows, labels, loss=loss, ridge=1e-3))
        assert not capfd.readouterr().err


@pytest.mark.parametrize(("first", "l2", "warns"), [(0, 0, True), (0, 1, False), (50, 0, False)])
def test_one_species_of_iris_is_separable_from_the_other_two(first, l2, warns, tmp_path, capfd):
    from sklearn.datasets import load_iris

    rows, species = load_iris(return_X_y=True)
    np.savez(data := tmp_path / "iris.npz", X=rows[first:], y=species[first:])
    problem = {"name": "multinomial", "l2": l2}
    mp.add_reference(mp.Experiment(problem, data, users=3, algorithm="nids", iterations=1).run())
    assert ("no minimiser" in capfd.readouterr().err) == warns


@pytest.mark.parametrize(
    ("more", "name"),
    [
        ({"sets": [mp.HalfSpaces([1, 1, 1], 0)]}, "HalfSpaces"),
        ({"extra": mp.Hinge(ROWS, LABELS)}, "Hinge"),
        ({"extra": mp.TotalVariation()}, "TotalVariation"),
    ],
)
def test_other_nonsmooth_parts_need_the_conic_form(more, name):
    with pytest.raises(mp.InputError, match=f"Own defines no conic.* a problem with {name}"):
        mp.solve_centrally(hidden(regression(ROWS, TARGETS), **more))


def test_boxes_that_do_not_meet():
    problem = hidden(regression(ROWS, TARGETS), sets=[mp.Box(0, 1), mp.Box(2, 3)])
    assert mp.solve_centrally(problem).status == "infeasible"


def test_results_and_sweeps_measure_small_distances_by_it(tmp_path):
    problem = hidden(regression(ROWS, LABELS, loss=mp.Logistic))
    study = mp.Experiment(problem, algorithm="nids", samples=1, tolerance=1e-11)
    (swept,) = mp.sweep(study, {"seed": [0]}, output=tmp_path / "sweep").runs
    (run,) = mp.add_reference(study.run(), problem).runs
    assert 0 < run.worst_distance < 1e-9
    assert swept.worst_user_distance[-1, 0] == pytest.approx(run.worst_distance, abs=0)
