"""The ready problem `lp` with `local=true`, against HiGHS."""

import cvxpy as cp
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.problems.linear_program import lp
from mpiprox.problems.traits import is_known_local
from tests.helpers.commands import call, succeed
from tests.helpers.mps_programs import band, write_program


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
        (band(600, 600), "--users 1 --algorithm pdhg", False),
        (band(60, 60), "--users 48 --algorithm pdhg", False),
        (band(48, 600, width=400), "--users 48 --algorithm pdhg", False),
    ],
    ids=["sparse", "another method", "one user", "tiny", "dense"],
)
def test_a_run_hints_only_if_local_users_would_be_much_faster(tmp_path, matrix, flags, hints):
    write_program(tmp_path / "a.mps", matrix)
    arguments = f"run --problem lp --data a.mps --iterations 0 {flags}".split()
    done = succeed(call(*arguments, cwd=tmp_path))
    assert (done.stdout + done.stderr).count("local=true") == hints
