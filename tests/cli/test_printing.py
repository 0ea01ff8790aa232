"""What the commands, tables and legends say of runs."""

import csv
import itertools
import re
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import mpiprox as mp
from mpiprox.engine import progress
from mpiprox.views.table import as_bits
from tests.helpers.commands import ROOT, SMALL, call, succeed

POINTS = "--data", ROOT / "examples" / "points.csv"
PROBLEM = mp.Problem(4, 2, lambda i: mp.User(mp.Huber(1 + i, i)))


@dataclass
class State:
    x: np.ndarray


class Mine(mp.Method):
    def __init__(self, rate=0.1, order="first", same=1):
        self.rate = rate
        self.order = order
        self.same = same

    def default_step(self, users):
        return self.rate

    def start(self, users, x):
        return State(x)

    def update(self, users, state, k):
        return State(users.mix(state.x) - self.step(k) * users.gradient(state.x))


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at the clock takes a second."""

    class Clock:
        monotonic = itertools.count().__next__

    monkeypatch.setattr(progress, "time", Clock)


def without_progress(text):
    return [line for line in text.splitlines() if not re.match(r"\S+: iteration \d+ of", line)]


def test_the_first_command_prints_what_the_readme_shows(tmp_path):
    done = succeed(call("run", "--output", "paper.h5", cwd=tmp_path))
    shown = re.search(r"^```text\n(.*?)^```", (ROOT / "README.md").read_text(), re.S | re.M)[1]

    def comparable(text):
        text = re.sub(r"on \d+ ranks?, with \w+ kernels|[\d.]+ s$", "", text, flags=re.M)
        return [line.split() for line in without_progress(text)]

    assert comparable(done.stderr + done.stdout) == comparable(shown)
    assert len(without_progress(shown)) <= 23
    assert max(map(len, shown.splitlines())) <= 100


def test_a_log_gets_at_most_seven_lines_of_progress_in_four_minutes(slow_clock, capsys):
    shown = progress.Progress(is_root=True, verbose=True)
    for k in range(240):
        shown.update("run", k, 240, 240 - k, None)
    assert 3 <= capsys.readouterr().err.count("\n") <= 7


def test_solve_says_its_message_once(tmp_path):
    done = succeed(call("solve", "--problem", "svm", *POINTS, "--output", "a.h5", cwd=tmp_path))
    assert (done.stdout + done.stderr).count(mp.load(tmp_path / "a.h5")["pdhg"].message) == 1


def test_advice_is_given_once_and_only_to_runs_that_need_it(tmp_path):
    methods = "--algorithm", "dgd", "nids", "admm", "admm", "theta=0.3"
    flags = "--problem", "logistic", *POINTS, "--users", 6, *methods, "--output", "a.h5"
    said = succeed(call("run", *flags, cwd=tmp_path)).stdout
    assert re.findall(r"^(.*): to get nearer", said, re.M) == ["dgd"]
    assert "nids, admm theta=0.5 and admm theta=0.3: the estimates agree and have stopped" in said
    assert "admm-2" not in said
    said = succeed(call("reference", "a.h5", cwd=tmp_path)).stdout
    dgd = mp.load(tmp_path / "a.h5")["dgd"]
    printed = next(line for line in said.splitlines() if line.startswith("dgd")).split()
    expected = dgd.gap[-1, 0], dgd.worst_distance, dgd.objective[-1].sum()
    assert [float(cell) for cell in printed[1:]] == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_only_estimates_that_stand_still_are_said_to(unit):
    problem = mp.Problem(
        4, 2, lambda i: mp.User(mp.LeastSquares(np.eye(2), [unit * i, unit]), start=np.zeros(2))
    )
    result = mp.Experiment(problem, algorithm="nids", step=[1, 1e-3, 1e-9], iterations=400).run()
    assert ["stopped changing" in run.message for run in result.values()] == [True, False, False]


@pytest.mark.parametrize(
    ("methods", "labels"),
    [
        (["admm", {"name": "admm", "theta": 0.3}], ["admm theta=0.5", "admm theta=0.3"]),
        ([Mine, {"name": Mine, "rate": 0.2}], ["Mine rate=0.1", "Mine rate=0.2"]),
        ([Mine(), Mine(order="last")], ["Mine order=first", "Mine order=last"]),
        ([Mine(), Mine()], ["Mine", "Mine (2)"]),
    ],
)
def test_runs_of_one_method_are_told_apart_by_the_options_that_differ(methods, labels):
    result = mp.Experiment(PROBLEM, algorithm=methods, iterations=5).run()
    first, second = result
    assert second == f"{first}-2"
    assert result.summary().algorithm.tolist() == labels
    assert [line.get_label() for line in result.plot(ax=Figure().subplots()).lines] == labels
    assert f">{labels[1]}<" in result[second]._repr_html_()
    for label in labels[1], f"{first} (2)":
        assert [run.name for run in result.select(algorithm=label).runs] == [second]


def test_steps_and_swept_objects_are_told_apart_too(tmp_path):
    def falling(k, power):
        return (k + 1) ** -power

    steps = [{"name": falling, "power": power} for power in (1, 0.75)]
    result = mp.Experiment(PROBLEM, algorithm="proximal", step=steps, iterations=5).run()
    assert [*result.summary().algorithm] == ["proximal step.power=1", "proximal step.power=0.75"]
    values = {"algorithm": [Mine(0.1), Mine(0.2)], "seed": [0, 1]}
    done = mp.sweep(mp.Experiment(PROBLEM, iterations=5), values, output=tmp_path, reference=False)
    assert [*done.summary().algorithm] == 2 * ["Mine rate=0.1"] + 2 * ["Mine rate=0.2"]
    assert [run.step for run in done.select(algorithm="Mine rate=0.2").runs] == [0.2, 0.2]


@pytest.mark.slow
def test_a_report_shows_its_progress_and_starts_with_the_accuracy(tmp_path, slow_clock):
    succeed(call("run", *SMALL, "--output", "a.h5", cwd=tmp_path))
    succeed(call("reference", "a.h5", cwd=tmp_path))
    done = succeed(call("report", "a.h5", cwd=tmp_path))
    assert re.match(r"drawing figures: \d+ of \d+, about ", done.stderr)
    assert done.stdout == "a-report/index.html\n"
    page = (tmp_path / "a-report" / "index.html").read_text()
    headings = re.findall(r"<th[^>]*>(.*?)</th>", page)
    assert headings[:3] == ["run", "optimality gap", "worst distance to x*"]
    assert (page.count("more iterations"), page.count("not measured")) == (1, 0)
    text = re.sub("<[^>]*>", " ", page.partition("<body>")[2])
    assert not re.search(r"(?<!optimality )(?<!spectral )\bgap\b", text)
    row = next(csv.DictReader((tmp_path / "a-report" / "summary.csv").read_text().splitlines()))
    run = mp.load(tmp_path / "a.h5")[row["run"]]
    assert float(row["sum of F"]) == pytest.approx(run.objective[-1].sum(), rel=1e-12)
    assert float(row["objective"]) == pytest.approx(run.objective_at_average[-1].mean())


@given(st.integers(0, 10**17))
def test_sizes_keep_three_digits_and_get_a_unit(bits):
    number, unit = as_bits(bits).split()
    scale = 1000 ** ["bit", "kbit", "Mbit", "Gbit", "Tbit", "Pbit"].index(unit)
    assert float(number) * scale == pytest.approx(bits, rel=5.1e-3)
    assert "e" not in number
