"""Dispatch, flows and prices by name: in Python, in print, in a CSV file and in a report."""

import csv
import html

import pytest

import mpiprox as mp
from tests.helpers.commands import assert_refused, assert_same_bits, call, python, succeed
from tests.helpers.grids import PGLIB, TRIANGLE, optimum, random_case
from tests.helpers.runs import OPTIMAL

GRID = "--problem", "dc-opf", "--data", "case.m"
NAMES = "mpc.bus_name = {'=1+1'; '<b>Malmö</b>'; 'a, \"b\"'};\n"
BUSES = "bus 10 (=1+1)", "bus 20 (<b>Malmö</b>)", 'bus 30 (a, "b")'
ANSWER = {
    "dispatch": {"gen 1 at bus 10": 60, "gen 2 at bus 20": 90},
    "flows": {
        "branch 1 from 10 to 20": -10,
        "branch 2 from 10 to 30": 70,
        "branch 3 from 20 to 30": 80,
    },
    "prices": dict(zip(BUSES, (10, 30, 50), strict=True)),
}
BY_NAME = ANSWER["dispatch"] | ANSWER["flows"] | ANSWER["prices"]
SOLVING = {"algorithm": "pdhg", "tolerance": 1e-8, "iterations": 200_000}
CASES = {
    "areas": random_case(1, buses=20, areas=5),
    "islands and oddities": random_case(2, buses=16, areas=4, islands=2, odd=True),
    "case14": (PGLIB / "pglib_opf_case14_ieee.m").read_text(),
}

CHARGERS = """
import mpiprox as mp
def problem(named: bool = True):
    users = [
        mp.User(mp.Linear([-gain, -1]), mp.Box(0, 1), coordinates=[2 * i, 2 * i + 1],
                contribution=[[1, 0], [0, 1]])
        for i, gain in enumerate([3, 2])
    ]
    names = ["=night", "=night"] if named else None
    return mp.Problem(users, coupling=mp.Coupling(upper=[1.5, 9], names=names))
"""


def rows_of(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("network", [None, "ring"])
@pytest.mark.parametrize("case", CASES)
def test_the_areas_match_cvxpy_in_solution_and_prices(write, case, network):
    path = write("case.m", CASES[case])
    run = mp.Experiment("dc-opf", data=path, network=network, **SOLVING).run()["pdhg"]
    best = optimum(CASES[case])
    assert run.status == OPTIMAL
    assert run.solution_value == pytest.approx(best.cost, rel=1e-6)
    assert run.quantities == {
        "dispatch": pytest.approx(best.dispatch, abs=1e-3),
        "flows": pytest.approx(best.flows, abs=1e-3),
        "prices": pytest.approx(best.prices, abs=1e-3),
    }
    assert run.named_prices == run.quantities["prices"]


def test_solve_prints_and_writes_them_for_the_cases_own_areas(write, tmp_path):
    write("case.m", TRIANGLE + NAMES)
    done = succeed(call("solve", *GRID, "--solution", "x.csv", "--output", "a.h5", cwd=tmp_path))
    assert "the users are its 2 areas" in done.stderr
    printed = {}
    for paragraph in done.stdout.split("\n\n")[1:-1]:
        heading, *lines = paragraph.splitlines()
        pairs = (line.rsplit(None, 1) for line in lines)
        printed[heading] = {name: float(value) for name, value in pairs}
    assert printed == {
        "dispatch (MW):": pytest.approx(ANSWER["dispatch"], rel=1e-4),
        "flows (MW):": pytest.approx(ANSWER["flows"], rel=1e-4),
        "prices (per MWh):": pytest.approx(ANSWER["prices"], rel=1e-4),
    }

    (tmp_path / "case.m").rename(tmp_path / "moved.m")
    stored = mp.load(tmp_path / "a.h5")["pdhg"].quantities
    header, *rows = rows_of(tmp_path / "x.csv")
    assert header == ["name", "value", "quantity", "unit"]
    assert {name: float(value) for name, value, *_ in rows} == pytest.approx(BY_NAME, rel=1e-4)
    assert all(stored[kind][name] == float(value) for name, value, kind, _ in rows)
    assert [unit for *_, unit in rows] == 5 * ["MW"] + 3 * ["per MWh"]


def test_ranks_give_the_same_bits_and_one_message(write, tmp_path):
    write("case.m", CASES["areas"])
    succeed(call("solve", *GRID, "--output", "a.h5", cwd=tmp_path))
    on_ranks = "-m", "mpiprox", "solve", *GRID, "--output", "b.h5", "--force"
    succeed(python(*on_ranks, cwd=tmp_path, ranks=2))
    assert_same_bits(tmp_path / "a.h5", tmp_path / "b.h5")
    one, two = (mp.load(tmp_path / name)["pdhg"].quantities for name in ("a.h5", "b.h5"))
    assert one == two
    write("case.m", TRIANGLE + "mpc.gen(1, PMAX) = 5;")
    assert_refused(python(*on_ranks, cwd=tmp_path, ranks=2), "line 22: `mpc.gen(1, PMAX) = 5`")


def test_a_report_has_a_column_for_each_run_and_names_as_text(write, tmp_path, monkeypatch):
    monkeypatch.setattr("mpiprox.reporting.page.Page._draw", lambda *_: None)
    monkeypatch.setattr("mpiprox.reporting.result_page._MOST_ROWS", 2)
    path = write("case.m", TRIANGLE + NAMES)
    keys = {"algorithm": ["pdhg", "proximal"], "step": 1, "iterations": 2000}
    result = mp.Experiment("dc-opf", data=path, output=tmp_path / "a.h5", **keys).run()
    with pytest.raises(mp.InputError, match="run proximal-1 has no prices"):
        _ = result["proximal-1"].named_prices
    succeed(call("report", "a.h5", "--output", "report", cwd=tmp_path))
    page = (tmp_path / "report" / "index.html").read_text(encoding="utf-8")
    assert html.escape(BUSES[1]) in page
    assert "<b>" not in page
    assert "not shown to be optimal: pdhg, proximal-1" in page
    assert "The first 2 of 3 rows" in page
    assert "bus 30 (" not in page
    assert rows_of(tmp_path / "report" / "dispatch.csv")[0] == ["name", "pdhg", "proximal-1"]
    header, *rows = rows_of(tmp_path / "report" / "prices.csv")
    assert header == ["name", "pdhg"]
    assert {name: float(price) for name, price in rows} == pytest.approx(ANSWER["prices"])


def test_a_grid_that_cannot_meet_its_load_has_no_answer(write, tmp_path):
    write("case.m", TRIANGLE.replace("147.5", "600"))
    done = succeed(call("solve", *GRID, cwd=tmp_path))
    assert "status: infeasible" in done.stdout
    assert "MW" not in done.stdout


def test_a_couplings_prices_come_by_name(write, tmp_path):
    write("chargers.py", CHARGERS)
    arguments = "solve", "--problem", "chargers.py:problem"
    done = succeed(call(*arguments, "--solution", "x.csv", "--output", "a.h5", cwd=tmp_path))
    assert "\nsolution:\nx1 " in done.stdout
    assert "\nprices:\n=night " in done.stdout
    prices = mp.load(tmp_path / "a.h5")["pdhg"].named_prices
    assert prices == pytest.approx({"=night": 2, "=night (2)": 0}, abs=1e-4)
    assert rows_of(tmp_path / "x.csv")[5] == ["'=night", repr(prices["=night"]), "prices", ""]
    succeed(call(*arguments, "named=false", "--output", "b.h5", cwd=tmp_path))
    assert list(mp.load(tmp_path / "b.h5")["pdhg"].named_prices) == ["row1", "row2"]


def test_other_problems_have_only_a_solution():
    problem = mp.Problem([mp.User(mp.Linear([1.0]), mp.Box(2, 3))], names=["a"])
    run = mp.Experiment(problem, **SOLVING).run()["pdhg"]
    assert run.quantities == {"solution": {"a": 2}}
    with pytest.raises(mp.InputError, match="has no prices"):
        _ = run.named_prices


@pytest.mark.parametrize("network", [None, "ring"])
def test_an_area_may_be_one_bus_that_shares_nothing(write, network):
    text = TRIANGLE.replace("0.9;\n];", "0.9;\n5 2 8 0 0 0 9 1 0 1 1 1 1;\n];")
    text = text.replace("300\t0;", "300 0;\n5 0 0 0 0 1 1 1 20 0;")
    path = write("case.m", text.replace("30\t0;", "30 0;\n2 0 0 3 0.5 4 0;"))
    run = mp.Experiment("dc-opf", data=path, network=network, **SOLVING).run()["pdhg"]
    prices = {"bus 10": 10, "bus 20": 30, "bus 30": 50, "bus 5": 2 * 0.5 * 8 + 4}
    assert run.named_prices == pytest.approx(prices)
