import runpy

import cvxpy as cp
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.operators.conic import solve
from tests.helpers.commands import ROOT, assert_same_bits, python, run, succeed

COMPARISON = ROOT / "examples" / "compare_methods.py"
LYAPUNOV = ROOT / "examples" / "common_lyapunov.py"
FARMER = ROOT / "examples" / "farmer.py"
CHARGING = ROOT / "examples" / "charging.py"
WITH_OWN_TESTS = {COMPARISON, LYAPUNOV, FARMER, CHARGING}
APPLICATIONS = sorted(set((ROOT / "examples").glob("*.py")) - WITH_OWN_TESTS)


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("script", APPLICATIONS, ids=lambda path: path.stem)
def test_an_example_nears_the_optimum_and_prints_the_same_on_four_ranks(script, capsys):
    names = runpy.run_path(str(script))
    assert succeed(python(script, ranks=4)).stdout == capsys.readouterr().out != ""
    answer = mp.add_reference(names["result"], names["problem"])["primal-dual"]
    assert abs(answer.gap[-1]).max() < 1e-3
    assert answer.worst_distance < 1e-2


@pytest.mark.slow
def test_the_lyapunov_matrix_is_that_of_cvxpy(capsys):
    names = runpy.run_path(str(LYAPUNOV))
    assert succeed(python(LYAPUNOV, ranks=2)).stdout == capsys.readouterr().out
    # With symmetric=True, CVXPY 1.6 gives a wrong answer to this program.
    p, identity = cp.Variable((3, 3)), np.eye(3)
    systems = [names["system"](i) for i in range(names["USERS"])]
    constraints = [p == p.T, p >> identity, *(a.T @ p + p @ a << -identity for a in systems)]
    assert solve(cp.Problem(cp.Minimize(cp.sum_squares(p)), constraints)) == "optimal"
    assert names["run"].status == "optimality-conditions-met"
    np.testing.assert_allclose(names["run"].solution[0], p.value, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_the_comparison_draws_every_standard_method(tmp_path):
    printed = succeed(python(COMPARISON, ranks=2, cwd=tmp_path)).stdout
    errors = {line.split()[0]: float(line.split()[1]) for line in printed.splitlines()}
    assert (len(errors), max(errors.values()) < 0.3) == (7, True)
    assert {name for name, error in errors.items() if error > 1e-6} == {"dgd", "choco"}
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_experiment_file(tmp_path):
    succeed(
        run(
            file := ROOT / "examples" / "failing_links.toml", "--output", tmp_path / "r.h5", ranks=2
        )
    )
    assert_same_bits(tmp_path / "r.h5", mp.Experiment.from_file(file).run())
