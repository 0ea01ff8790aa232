"""The ready problem `lp` with `local=true`, against HiGHS."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.problems.dealing import deal
from mpiprox.problems.linear_program import lp
from mpiprox.problems.traits import is_known_local
from tests.helpers.commands import assert_same_bits, call, succeed
from tests.helpers.mps_programs import band, write_program
from tests.helpers.runs import OPTIMAL, solve


def optimum_of_users(problem):
    x = cp.Variable(problem.dimension)
    users = [problem.build(i) for i in range(problem.users)]
    cost = sum(user.objective.conic(x[user.coordinates]) for user in users)
    sets = [own.conic(x[user.coordinates]) for user in users for own in user.sets]
    constraints = [constraint for own in sets for constraint in own]
    return cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL"), x.value


@given(
    st.integers(1, 12), st.integers(1, 12), st.integers(1, 15), st.integers(0, 99), st.booleans()
)
def test_the_local_users_state_the_files_program(
    tmp_path_factory, rows, columns, users, seed, maximise
):
    """Some rows are empty, some columns are in no row, and some users have no rows."""
    path = tmp_path_factory.mktemp("lp") / "a.mps"
    matrix = scipy.sparse.random_array((rows, columns), density=0.25, rng=seed)
    best = write_program(path, matrix, seed, maximise)
    problem = lp(path, users, local=True)
    value, x = optimum_of_users(problem)
    assert value == pytest.approx(-best if maximise else best, abs=1e-5)
    assert problem.figures(x)["objective"] == pytest.approx(best, abs=1e-5)


LOCAL = {"name": "lp", "local": True}


@pytest.mark.parametrize(("users", "network"), [(1, None), (7, None), (50, None), (5, "ring")])
def test_pdhg_finds_the_optimum_of_highs(tmp_path, users, network):
    """The last two rows are empty, and the last three columns are in no row."""
    matrix = scipy.sparse.block_diag([band(30, 40), scipy.sparse.csr_array((2, 3))])
    best = write_program(tmp_path / "a.mps", matrix, maximise=True)
    run = solve(LOCAL, data=tmp_path / "a.mps", users=users, network=network, tolerance=1e-8)
    assert run.status == OPTIMAL
    assert run.metrics["objective"] == pytest.approx(best, rel=1e-6)
    assert list(run.named_solution) == [f"c{column}" for column in range(43)]


def test_a_resume_sees_rows_that_have_changed_users_although_no_column_has(tmp_path, monkeypatch):
    write_program(tmp_path / "a.mps", np.random.default_rng(0).normal(size=(8, 5)))

    def run(iterations, name):
        keys = {"data": tmp_path / "a.mps", "users": 2, "output": tmp_path / name, "resume": True}
        mp.Experiment(LOCAL, algorithm="pdhg", iterations=iterations, **keys).run()

    def deal_otherwise(matrix, users, hessian):
        usual = deal(matrix, users)
        return dataclasses.replace(usual, rows=usual.rows[::-1])

    run(100, "resumed.h5")
    run(200, "resumed.h5")
    run(200, "whole.h5")
    assert_same_bits(tmp_path / "resumed.h5", tmp_path / "whole.h5")
    monkeypatch.setattr("mpiprox.problems.program_shares.deal", deal_otherwise)
    with pytest.raises(mp.InputError, match="the rows have gone to other users"):
        run(300, "resumed.h5")


def test_only_problems_that_say_so_are_known_to_be_local(tmp_path):
    write_program(path := tmp_path / "a.mps", band(9, 9))
    whole = mp.User(mp.Linear([1, 2]))
    part = mp.User(coordinates=[1])
    assert is_known_local(lp(path, 2, local=True))
    assert is_known_local(mp.Problem([whole, part]))
    assert is_known_local(mp.Problem(2, 2, lambda i: whole, coupling=mp.Coupling(upper=1)))
    assert not is_known_local(lp(path, 2))
    assert not is_known_local(mp.Problem([whole, whole]))
    assert not is_known_local(mp.Problem(2, 2, lambda i: part))


@pytest.mark.parametrize(
    ("matrix", "flags", "hints"),
    [
        (band(600, 600), "--users 48 --algorithm pdhg", True),
        (band(600, 600), "--users 48 --algorithm pdhg primal-dual", False),
        (band(600, 600), "--users 48 --algorithm pdhg --network ring", False),
        (band(600, 600), "--users 1 --algorithm pdhg", False),
        (band(60, 60), "--users 48 --algorithm pdhg", False),
        (band(48, 600, width=400), "--users 48 --algorithm pdhg", False),
    ],
    ids=["sparse", "another method", "given network", "one user", "tiny", "dense"],
)
def test_a_run_hints_only_if_local_users_would_be_much_faster(tmp_path, matrix, flags, hints):
    write_program(tmp_path / "a.mps", matrix)
    arguments = f"run --problem lp --data a.mps --iterations 0 {flags}".split()
    done = succeed(call(*arguments, cwd=tmp_path))
    assert (done.stdout + done.stderr).count("local=true") == hints
