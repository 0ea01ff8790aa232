"""pdhg against a plain loop, HiGHS and CVXPY."""

import dataclasses

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.methods.pdhg import screening
from tests.helpers import naive
from tests.helpers.optima import instance_optimum
from tests.helpers.random_problems import Program, mixed_problem
from tests.helpers.runs import OPTIMAL, first_steps, solve
from tests.helpers.small_problems import INSTANCE, SIGNS, TARGETS, A, table

SEEDS = st.integers(0, 2**31)


def test_every_iterate_up_to_the_first_restart_against_a_plain_loop():
    given, w = A[:24].reshape(4, 6, 4), naive.metropolis(4, naive.ring_edges(4))

    def user(i):
        f = mp.Sum([mp.Hinge(given[i, :3], 1), mp.ElasticNet(0.3, 0.5), mp.EuclideanNorm(1, i)])
        return mp.User(f, [mp.Slabs(given[i, 3:], -1, 0.2), mp.Box(-0.1 * (i + 1), 5)])

    problem = mp.Problem(4, 4, user)
    steps = first_steps(problem)[1]
    tau, sigma = 1 / steps.inverse_tau, steps.rows.reshape(4, 6)
    rows = given.copy()
    rows[:, 3:] /= (lengths := np.linalg.norm(rows[:, 3:], axis=2))[..., None]

    def image(x, u, y, h):
        v = x - tau * (u + h + np.einsum("ir,ird->id", y, rows))
        new_x = np.clip(np.sign(v) * np.maximum(abs(v) - 0.3 * tau, 0) / (1 + 0.5 * tau), -0.1, 5)
        bar = 2 * new_x - x
        q = y + sigma * np.einsum("ird,id->ir", rows, bar)
        hinge = np.clip(q[:, :3] - sigma[:, :3], -1, 0)
        slab = q[:, 3:] - sigma[:, 3:] * np.clip(
            q[:, 3:] / sigma[:, 3:], -1 / lengths, 0.2 / lengths
        )
        p = h + steps.blocks * (bar - np.arange(4)[:, None])
        p /= np.maximum(1, np.linalg.norm(p, axis=1, keepdims=True))
        return new_x, u + steps.agreement * (bar - w @ bar), np.hstack((hinge, slab)), p

    ours = solve(problem, iterations=64, record_every=1, save_estimates="all")
    z = np.zeros((4, 4)), np.zeros((4, 4)), np.zeros((4, 6)), np.zeros((4, 4))
    for j, saved in enumerate(ours.saved_x[1:, :, 0], 1):
        mapped = image(*z)
        np.testing.assert_allclose(saved, mapped[0], atol=1e-12)
        z = [j / (j + 1) * (2 * new - old) for new, old in zip(mapped, z, strict=True)]
    assert ours.rounds.tolist() == list(range(65))


@given(SEEDS, st.sampled_from([nx.cycle_graph(4), nx.star_graph(3), nx.complete_graph(4)]))
@settings(max_examples=15)
def test_the_steps_meet_the_condition_of_the_proof(seed, graph):
    problem = mixed_problem(seed, 4) if seed % 2 else Program.random(seed).problem(4)
    form, steps = first_steps(problem, network=graph)
    rows, d = form.rows, form.rows.d
    matrix = np.zeros((len(rows), 4 * d))
    matrix[rows.positions()] = rows.values
    blocks = form.count_active_blocks()[:, 0]
    claimed = matrix.T * steps.rows @ matrix + steps.blocks * np.diag(np.repeat(blocks, d))
    claimed += np.kron(np.eye(4) - naive.metropolis(4, list(graph.edges)), np.diag(steps.agreement))
    root = np.sqrt(steps.inverse_tau.ravel())
    assert 0.2 < np.linalg.eigvalsh(claimed / root / root[:, None])[-1] < 1


@given(SEEDS, st.integers(1, 5), st.sampled_from([0, 3, 6]))
@settings(max_examples=20)
@pytest.mark.parametrize("kind", ["optimal", "infeasible", "unbounded", "any"])
def test_no_status_of_a_linear_program_is_false(kind, seed, users, decades):
    program, rng = Program.random(seed, kind), np.random.default_rng(seed)
    truth, best = program.truth()
    units = [10 ** rng.uniform(-decades, decades, n) for n in (*program.rows.shape[::-1], 1)]
    run = solve(program.problem(users, *units))
    assert run.status == truth.replace("optimal", OPTIMAL)
    assert truth != "optimal" or program.error(run.solution * units[0], best) < 1e-5


@given(SEEDS, st.integers(1, 4))
def test_any_operators_against_cvxpy(seed, users):
    problem = mixed_problem(seed, users)
    run, best = solve(problem), mp.solve_centrally(problem)
    assert run.status == OPTIMAL
    assert run.solution_value == pytest.approx(best.value, rel=3e-6, abs=1e-6)
    assert abs(run.x - best.x).max() < 3e-3


@pytest.fixture(scope="module")
def programs_and_iterations():
    """Some linear programs, and the iterations that each takes in its own units."""
    programs = map(Program.random, range(5))
    return [(program, solve(program.problem(3)).iterations) for program in programs]


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("part", ["by_column", "by_row", "by_cost"])
def test_other_units_change_little(part, factor, programs_and_iterations):
    ratios = []
    for program, usual in programs_and_iterations:
        count = {"by_column": len(program.cost), "by_row": len(program.rows), "by_cost": 1}[part]
        units = {part: np.where(np.arange(count) == 0, factor, 1)}
        ratios.append(solve(program.problem(3, **units)).iterations / usual)
    assert 2 / 3 < np.median(ratios) < 1.5
    assert max(ratios) < 3


@pytest.mark.parametrize(
    "problem", ["svm", "logistic", "lasso", "lad", {"name": "lasso", "lower": 0}]
)
def test_raw_dependent_features_need_no_preparation(tmp_path, problem):
    """A time stamp, a constant, a copy, zeros, and indicators that add up to the intercept."""
    groups = np.eye(3)[np.arange(40) % 3]
    tame = np.c_[A, groups, np.full(40, 7), 3 * A[:, 0], np.zeros(40), (100 * A[::-1, 1]).round()]
    y = SIGNS if problem in ("svm", "logistic") else TARGETS
    np.savez(tmp_path / "raw.npz", X=tame + 1.7e9 * np.eye(11)[-1], y=y)
    np.savez(tmp_path / "tame.npz", X=tame, y=y)
    same = mp.Experiment(problem, tmp_path / "tame.npz", users=5, algorithm="pdhg", iterations=0)
    run = solve(problem, data=tmp_path / "raw.npz", users=5, iterations=5000)
    assert run.status == OPTIMAL
    best = mp.add_reference(same.run()).reference.value
    assert run.metrics["objective"] == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("loose", [1e6, 1e10, 1e20])
def test_a_row_that_is_far_from_tight_does_little_harm(loose):
    rows = mp.HalfSpaces([[1, 2], [2, 1], [1, 1]], [14, 16, loose])
    users = [mp.User(mp.Linear([-3, -5]), mp.Box(0)), mp.User(sets=rows)]
    run = solve(mp.Problem(2, 2, users.__getitem__), iterations=4000)
    assert (run.status, run.solution_value) == (OPTIMAL, pytest.approx(-38, rel=1e-5))


def test_x_gets_away_from_its_bounds_when_most_rows_are_loose():
    rows = mp.HalfSpaces([[1, 2], [2, 1], [1, 1], [1, 3], [3, 1]], [14, 16, 1e10, 1e10, 1e10])
    users = [mp.User(mp.Linear([-3, -5]), mp.Box(0)), mp.User(sets=rows)]
    assert solve(mp.Problem(2, 2, users.__getitem__), iterations=6000).status == OPTIMAL


@pytest.mark.parametrize("seed", range(4))
def test_going_on_after_convergence_spoils_nothing(seed):
    run = solve(Program.random(seed).problem(3), tolerance=None, iterations=8000)
    assert max(run.primal_residual, run.dual_residual, run.duality_gap) < 1e-9


class FarBowl(mp.Objective):
    def value(self, x):
        return ((x - 1e6) ** 2).sum() / 2

    def prox(self, x, step):
        return (x + step * 1e6) / (1 + step)


FAR_ROWS = np.c_[5e4 + 1e3 * A[:, :2], np.ones(40)]
FAR_TARGETS = FAR_ROWS @ [1, 2, 7] + A[:, 3]


@pytest.mark.parametrize(
    ("objectives", "best"),
    [
        (
            [mp.LeastSquares(A[:, :3], A[:, :3] @ [1e6 / 3, 1e6 / 7, 1]), None],
            [1e6 / 3, 1e6 / 7, 1],
        ),
        ([FarBowl(), None], 1e6),
        ([mp.Shifted(mp.ElasticNet(0, 1), 1e6 + shift) for shift in (0, 2)], 1e6 + 1),
        (
            [mp.LeastSquares(FAR_ROWS[half::2], FAR_TARGETS[half::2]) for half in (0, 1)],
            np.linalg.lstsq(FAR_ROWS, FAR_TARGETS)[0],
        ),
    ],
)
def test_a_small_optimum_far_from_the_origin_is_recognised(objectives, best):
    run = solve(mp.Problem(2, 3, lambda i: mp.User(objectives[i])), iterations=3000)
    assert run.status == OPTIMAL
    np.testing.assert_allclose(run.solution, best, atol=1e-2)


def test_wide_sparse_data(tmp_path):
    rows = scipy.sparse.random_array((120, 600), density=0.02, rng=0, format="csr")
    scipy.sparse.save_npz(
        tmp_path / "d.npz", scipy.sparse.hstack((rows, np.tile(SIGNS, 3)[:, None]))
    )
    for problem in "svm", {"name": "lasso", "penalty": 0.5}:
        study = mp.Experiment(
            problem, tmp_path / "d.npz", users=3, algorithm="pdhg", tolerance=1e-6
        )
        run = mp.add_reference(dataclasses.replace(study, iterations=9999).run())["pdhg"]
        assert (run.status, abs(run.gap[-1, 0]) < 1e-5) == (OPTIMAL, True)


def test_an_svm_has_slacks_only_for_the_methods_that_draw_sets(tmp_path):
    def run(algorithm, problem="svm"):
        study = mp.Experiment(
            problem, table(tmp_path / "d.csv", SIGNS), users=4, algorithm=algorithm
        )
        return next(
            iter(dataclasses.replace(study, iterations=2000, tolerance=1e-6).run().values())
        )

    short, long = run("pdhg"), run("pdhg", {"name": "svm", "slack": True})
    assert short.bits[-1] == short.messages[-1] * 5 * 64
    assert (short.status, long.status, len(long.solution)) == (OPTIMAL, OPTIMAL, 45)
    np.testing.assert_allclose(short.solution, long.solution[:5], atol=1e-4)
    assert len(run(["pdhg", "primal-dual"]).solution) == len(run("proximal").solution) == 45


def test_only_the_balls_that_matter_are_used():
    run = solve(INSTANCE.problem(), samples=2, tolerance=1e-8)
    assert abs(run.x - instance_optimum()[0]).max() < 1e-5
    papers = solve("l1-balls", users=6, dimension=30, samples=1)
    assert papers.status == OPTIMAL
    assert papers.projections[-1] < 0.5 * papers.iterations * 6 * 30


@pytest.mark.parametrize(
    "sets",
    [
        [mp.Box(0, 1), mp.Box(1.001, 2)],
        [mp.Balls([0, 0], 1), mp.Balls([1.5, 1.5], 1)],
        [mp.Simplex(1), mp.HalfSpaces([1, 2], 0.9)],
        [mp.L1Ball(1), mp.Hyperplanes([1, 1], 1.1)],
    ],
)
def test_sets_that_lie_apart_are_proved_so_without_a_tolerance(sets):
    problem = mp.Problem(3, 2, lambda i: mp.User(mp.EuclideanNorm(1, i), sets[i : i + 1]))
    assert solve(problem, tolerance=None).status == "infeasible"


@pytest.mark.parametrize(
    ("objectives", "status"),
    [
        ([mp.Linear([0.1, 1]), mp.Linear([0.2, 1]), mp.Linear([-0.3, -2])], OPTIMAL),
        ([mp.Quadratic([[1, 3], [3, 9]], [0.1, 0.3])] * 3, OPTIMAL),
        ([mp.Quadratic([[1, 3], [3, 9]], [0.1, 0.4])] * 3, "unbounded"),
        ([mp.Linear(1), mp.WeightedL1(1), mp.Huber(0.1, 4)], OPTIMAL),
        ([mp.Linear(1.2), mp.WeightedL1(1), mp.Huber(0.1, 4)], "unbounded"),
        ([mp.Linear(1), mp.ElasticNet(0, 1e-6), mp.Linear(0)], OPTIMAL),
    ],
)
def test_unboundedness_takes_every_term_into_account(objectives, status):
    assert solve(mp.Problem(3, 2, lambda i: mp.User(objectives[i]))).status == status


def test_setting_rows_aside_saves_work_and_changes_no_iterate(monkeypatch):
    def user(i):
        rng = np.random.default_rng(i)
        rows = rng.normal(size=(300, 4))
        loss = mp.Hinge(rows, np.sign(rows[:, 0] + rng.normal(size=300)))
        terms = [loss, mp.Huber(0.1, i), mp.AbsoluteDeviation(rows[:50], rng.normal(size=50))]
        return mp.User(mp.Sum(terms), mp.HalfSpaces(rng.normal(size=(100, 4)), 0.7))

    keys = {"iterations": 500, "tolerance": None}
    plain = solve(mp.Problem(3, 4, user), **keys)
    monkeypatch.setattr(screening, "FEWEST_ENTRIES", 1)
    screened = solve(mp.Problem(3, 4, user), **keys)
    np.testing.assert_allclose(screened.x, plain.x, atol=1e-11)
    assert screened.proxes[-1] < plain.proxes[-1] / 2
    assert screened.projections[-1] < plain.projections[-1] / 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"network": "exponential"}, "symmetric"),
        ({"schedule": "link-failures"}, "a fixed network"),
        ({"compression": "top-k"}, "exact messages"),
        ({"step": 1}, "no effect"),
        ({"projections": 2}, "no effect"),
        ({"problem": mp.Problem(3, 2, lambda i: mp.User(sets=mp.FixedPoints(abs)))}, "true proj"),
        ({"problem": mp.Problem(3, 2, lambda i: mp.User(mp.Scaled(mp.Objective(), 2)))}, "a prox"),
    ],
)
def test_what_it_cannot_do_is_refused(keys, words):
    with pytest.raises(mp.InputError, match=words):
        solve(**{"problem": INSTANCE.problem()} | keys)
