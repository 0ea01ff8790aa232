import runpy

import cvxpy as cp
import numpy as np
import pytest

import mpiprox as mp
from examples import charging, farmer
from mpiprox.operators.conic import solve
from tests.helpers import runs
from tests.helpers.commands import ROOT, assert_same_bits, call, python, run, succeed

COMPARISON = ROOT / "examples" / "compare_methods.py"
LYAPUNOV = ROOT / "examples" / "common_lyapunov.py"
FARMER = ROOT / "examples" / "farmer.py"
CHARGING = ROOT / "examples" / "charging.py"
ROUNDS = ROOT / "examples" / "rounds_on_a_grid.py"
ADMM = ROOT / "examples" / "admm_on_the_papers_problem.py"
WITH_OWN_TESTS = {COMPARISON, LYAPUNOV, FARMER, CHARGING, ROUNDS, ADMM}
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


def test_the_farmer_plants_as_in_the_textbook(capsys):
    runpy.run_path(str(FARMER), run_name="__main__")
    printed = capsys.readouterr().out
    assert "[170.  80. 250.]" in printed
    assert "expected cost: -108390" in printed


def test_many_farmers_on_the_command_line_plant_as_highs_does(tmp_path):
    scenarios = 20
    acres = cp.Variable(3, nonneg=True)
    bought = cp.Variable((scenarios, 2), nonneg=True)
    sold = cp.Variable((scenarios, 4), nonneg=True)
    harvest = np.array([farmer.yields(i) for i in range(scenarios)]) @ cp.diag(acres)
    trade = cp.sum(bought @ np.array([238, 210]) - sold @ np.array([170, 150, 36, 10]))
    constraints = [
        cp.sum(acres) <= 500,
        harvest[:, :2] + bought - sold[:, :2] >= np.tile([200, 240], (scenarios, 1)),
        sold[:, 2] + sold[:, 3] <= harvest[:, 2],
        sold[:, 2] <= 6000,
    ]
    cost = np.array([150, 230, 260]) @ acres + trade / scenarios
    best = cp.Problem(cp.Minimize(cost), constraints).solve("HIGHS")

    flags = "--users", scenarios, "--tolerance", 1e-8, "--output", tmp_path / "r.h5"
    succeed(call("solve", "--problem", f"{FARMER}:problem", *flags))
    ours = mp.load(tmp_path / "r.h5")["pdhg"]
    assert ours.status == runs.OPTIMAL
    assert ours.solution_value == pytest.approx(best, rel=1e-7)
    expected = np.append(acres.value, np.hstack([bought.value, sold.value]))
    np.testing.assert_allclose(ours.solution, expected, rtol=0, atol=1e-2)


def charged_by_cvxpy(users):
    """The plans, and the prices of the limit."""
    most_power, need = map(np.array, zip(*map(charging.vehicle, range(users)), strict=True))
    power = cp.Variable((users, 24), nonneg=True)
    limit = cp.sum(power, axis=0) <= 2.5 * users
    cost = cp.sum(power @ charging.TARIFF) + 0.1 * cp.sum_squares(power)
    constraints = [limit, power <= most_power, cp.sum(power, axis=1) == need]
    assert solve(cp.Problem(cp.Minimize(cost), constraints)) == "optimal"
    assert limit.dual_value.max() > 1
    return power.value, limit.dual_value


@pytest.mark.parametrize("network", [None, "ring"])
def test_the_vehicles_have_the_plans_and_prices_of_cvxpy(network):
    plans, prices = charged_by_cvxpy(12)
    ours = runs.solve(charging.problem(12), network=network, tolerance=1e-8)
    assert ours.status == runs.OPTIMAL
    np.testing.assert_allclose(ours.solution, plans, rtol=0, atol=1e-4)
    np.testing.assert_allclose(ours.prices, prices, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_the_charging_script_prints_the_prices_once_on_three_ranks():
    _, *lines = succeed(python(CHARGING, ranks=3)).stdout.splitlines()
    prices = [float(line.split()[-1]) for line in lines]
    np.testing.assert_allclose(prices, charged_by_cvxpy(50)[1], rtol=0, atol=0.006)


@pytest.mark.slow
def test_the_comparison_draws_every_standard_method(tmp_path):
    printed = succeed(python(COMPARISON, ranks=2, cwd=tmp_path)).stdout
    errors = {line.split()[0]: float(line.split()[1]) for line in printed.splitlines()}
    assert (len(errors), max(errors.values()) < 0.3) == (7, True)
    assert {name for name, error in errors.items() if error > 1e-6} == {"dgd", "choco"}
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_local_solves_take_fewer_rounds_on_the_grid(tmp_path):
    printed = succeed(python(ROUNDS, ranks=2, cwd=tmp_path)).stdout
    rounds = {line.split(":")[0]: int(line.split()[3]) for line in printed.splitlines()}
    assert rounds["accelerated-admm"] < min(rounds["admm"], rounds["pdhg"])
    assert (tmp_path / "rounds.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_admm_ends_nearer_to_the_solution_than_the_papers_methods(tmp_path):
    printed = succeed(python(ADMM, ranks=2, cwd=tmp_path)).stdout
    *papers, admm = (float(line.split()[1]) for line in printed.splitlines())
    assert admm < min(papers) / 10
    assert (tmp_path / "admm.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_one_file_and_two_commands_draw_the_federated_figures(tmp_path):
    output = tmp_path / "fed.h5"
    succeed(call("run", ROOT / "examples" / "federated.toml", "--output", output))
    succeed(call("report", output, cwd=tmp_path))
    statuses = {name: own.status for name, own in mp.load(output).items()}
    assert {name for name in statuses if statuses[name] != runs.OPTIMAL} == {"fedavg"}
    fedavg = mp.load(output)["fedavg"]
    assert fedavg.status == "completed"
    assert fedavg.gradient_norm[-1] < fedavg.gradient_norm[0] / 10
    for axis in "rounds", "row-gradients", "simulated-time":
        assert (tmp_path / "fed-report" / f"against-{axis}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_experiment_file(tmp_path):
    succeed(
        run(
            file := ROOT / "examples" / "failing_links.toml", "--output", tmp_path / "r.h5", ranks=2
        )
    )
    assert_same_bits(tmp_path / "r.h5", mp.Experiment.from_file(file).run())
