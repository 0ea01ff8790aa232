"""A resume or a sweep after an edit gives a fresh run's numbers, or refuses; never the old ones."""

import dataclasses
import importlib
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import mpiprox as mp
from tests.helpers import own_code
from tests.helpers.commands import assert_refused, assert_same_bits, run, succeed
from tests.helpers.edits import LATE_EDITS, METHOD_FILE, asking_source, files_in
from tests.helpers.own_code import Damped, Near


def experiment(algorithm, problem=None, **keys):
    keys = {"step": 1, "iterations": 30} | keys
    return mp.Experiment(problem or own_code.problem(), algorithm=algorithm, **keys)


@pytest.mark.parametrize("iterations", [30, 40], ids=["finished", "extended"])
@pytest.mark.parametrize("edit", ["slots", "global dict"])
def test_an_edit_that_acts_late_is_refused_by_a_resume(tmp_path, edit, iterations):
    keys = {"output": tmp_path / "r.h5", "resume": True}
    experiment(LATE_EDITS[edit](1), **keys).run()
    before = files_in(tmp_path)
    with pytest.raises(mp.InputError, match=r"the method has changed .* iteration 30 of Asking-1"):
        experiment(LATE_EDITS[edit](2), iterations=iterations, **keys).run()
    assert files_in(tmp_path) == before


def test_an_edit_is_seen_between_the_last_record_and_the_checkpoint_and_in_the_state(tmp_path):
    @dataclasses.dataclass
    class State:
        x: np.ndarray
        total: np.ndarray

    def summing(weight):
        class Summing(mp.Method):
            def start(self, users, x):
                return State(x, np.zeros_like(x))

            def update(self, users, state, k):
                return State(users.mix(state.x), state.total + weight * state.x)

        return Summing

    keys = {"output": tmp_path / "r.h5", "resume": True}
    experiment(summing(1), **keys).run()
    with pytest.raises(mp.InputError, match="the method's total at iteration 30"):
        experiment(summing(2), **keys).run()


@pytest.mark.parametrize(
    "reader",
    [
        "import helper\ndef read(_): return helper.damping()",
        "from helper import damping\ndef read(_): return damping()",
        "def read(_):\n import helper\n return helper.damping()",
    ],
    ids=["module", "name", "inside"],
)
def test_an_edit_to_an_imported_helper_gives_a_sweep_new_results(tmp_path, monkeypatch, reader):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for damping in 1, 1, 25:
        (tmp_path / "helper.py").write_text(f"def damping(): return {damping}")
        importlib.invalidate_caches()
        own = experiment(asking_source(reader))
        swept = mp.sweep(own, {"seed": [0]}, output=tmp_path / "s", reference=False)
        np.testing.assert_array_equal(swept.runs[0].x, own.run().runs[0].x)
        del sys.modules["helper"]
    assert len(files_in(tmp_path / "s")) == 2


class FromFile(Near):
    """Its gradient depends on something that no checksum of the code can see."""

    def subgradient(self, x):
        return x - self.centre + float(Path("slip.txt").read_text())


@pytest.mark.parametrize("record_every", [None, 1000])
def test_a_replay_shows_what_the_checksum_cannot(tmp_path, monkeypatch, record_every):
    monkeypatch.chdir(tmp_path)
    problem = mp.Problem(4, 2, lambda i: mp.User(FromFile([i, 1])))
    own = experiment("nids", problem, iterations=100, record_every=record_every)
    resumed = dataclasses.replace(own, output="r.h5", resume=True)
    Path("slip.txt").write_text("1")
    resumed.run()
    np.testing.assert_allclose(mp.sweep(own, output="s").runs[0].solution, [0.5, 0], atol=1e-9)
    Path("slip.txt").write_text("0")
    for accept_edits in False, True:
        with pytest.raises(mp.InputError, match="the method or the problem has changed"):
            dataclasses.replace(resumed, accept_edits=accept_edits).run()
    np.testing.assert_allclose(mp.sweep(own, output="s").runs[0].solution, [1.5, 1])


def logging_method():
    class Logging(Damped):
        def update(self, users, v, k):
            log.append(time.time())
            return super().update(users, v, k)

    log = []
    return Logging({"damping": 0.5}), log


def test_a_log_is_no_edit_since_a_whole_replay_comes_out_the_same(tmp_path):
    method, _ = logging_method()
    for iterations in 10, 30:
        experiment(method, iterations=iterations, output=tmp_path / "r.h5", resume=True).run()
    assert_same_bits(tmp_path / "r.h5", experiment(method).run())
    mp.sweep(experiment(method), {"seed": [0, 1]}, output=tmp_path / "s")
    before = files_in(tmp_path / "s")
    mp.sweep(experiment(method), {"seed": [0, 1]}, output=tmp_path / "s")
    assert files_in(tmp_path / "s") == before


def test_unchanged_code_replays_only_the_first_iterations(tmp_path, too_long_to_replay):
    for expected in 60, 16:
        method, log = logging_method()
        mp.sweep(experiment(method), {"seed": [0, 1]}, output=tmp_path)
        assert len(log) == expected


def test_a_doubt_about_a_long_run_needs_the_flag(tmp_path, too_long_to_replay, capsys):
    first, edited = Damped({"damping": 0.5}), Damped({"damping": 0.5, "note": "harmless"})
    keys = {"output": tmp_path / "r.h5", "resume": True}
    experiment(first, iterations=10, **keys).run()
    with pytest.raises(mp.InputError, match=r"the method has changed.*--accept-edits"):
        experiment(edited, **keys).run()
    experiment(edited, iterations=20, accept_edits=True, **keys).run()
    assert_same_bits(experiment(edited, **keys).run(), experiment(first).run())

    folder = tmp_path / "s"
    mp.sweep(experiment(first), output=folder)
    mp.sweep(experiment(edited, accept_edits=True), output=folder)
    assert len(files_in(folder)) == 1
    mp.sweep(experiment(edited), output=folder)
    assert len(files_in(folder)) == 2
    assert "--accept-edits" in capsys.readouterr().err


def test_code_that_is_random_of_its_own_still_resumes(tmp_path):
    class Noisy(mp.Algorithm):
        def update(self, users, v, k):
            return v + np.random.default_rng().normal(size=v.shape)

    for iterations in 10, 20:
        own = experiment(Noisy, iterations=iterations, output=tmp_path / "r.h5", resume=True)
        assert own.run().runs[0].iterations == iterations


def test_methods_that_differ_only_after_a_sweeps_end_keep_files_of_their_own(tmp_path):
    methods = [Damped({"damping": damping, "from": 20}) for damping in (0.5, 0.25)]
    mp.sweep(experiment(methods[0], iterations=10), {"algorithm": methods[:1]}, output=tmp_path)
    for iterations in 10, 30:
        own = experiment(methods[0], iterations=iterations)
        swept = mp.sweep(own, {"algorithm": methods}, output=tmp_path)
        for found, method in zip(swept.runs, methods, strict=True):
            alone = experiment(method, iterations=iterations).run().runs[0]
            np.testing.assert_array_equal(found.x, alone.x)
    assert len(files_in(tmp_path)) == 2


def test_steps_that_differ_late_keep_files_of_their_own(tmp_path):
    steps = [lambda k: 1 / (k + 1), lambda k: 1 / (k + 1) if k < 20 else 0.5]
    swept = mp.sweep(experiment("proximal"), {"step": steps}, output=tmp_path)
    np.testing.assert_array_equal(
        swept.runs[1].x, experiment("proximal", step=steps[1]).run().runs[0].x
    )
    assert not np.allclose(swept.runs[0].x, swept.runs[1].x)


class Factorised(Near):
    """Its centre lies in an object that cannot be looked into."""

    def __init__(self, factor):
        self.factor = factor
        self.slip = [0.0]

    @property
    def centre(self):
        return 1 / self.factor.solve(np.ones(2))


def test_each_problem_of_a_sweep_has_its_own_optimum(tmp_path):
    def problem(factor):
        return mp.Problem([mp.User(Factorised(factor)) for _ in range(3)], 2)

    factors = [scipy.sparse.linalg.splu(c * sp.eye_array(2, format="csc")) for c in (2.0, 11.0)]
    own = experiment("admm", {"name": problem})
    for _ in range(2):
        swept = mp.sweep(own, {"problem.factor": factors}, output=tmp_path)
        found = [mp.load(tmp_path / name).reference.x for name in swept.summary().file]
        np.testing.assert_allclose(found, [[2, 2], [11, 11]], rtol=1e-6)
    assert len(files_in(tmp_path)) == 2


def test_a_set_that_is_read_from_a_file_counts_although_no_early_point_feels_it(tmp_path):
    def user(i):
        limit = float((tmp_path / "limit.txt").read_text())
        sets = [mp.Box(-6, 6), mp.HalfSpaces([[1, -1]], [limit])]
        return mp.User(mp.Huber(1, centre=[5, -5]), sets, start=[0, 0])

    own = experiment("proximal", mp.Problem(3, 2, user), step=lambda k: 0.1, iterations=100)
    resumed = dataclasses.replace(own, output=tmp_path / "r.h5", resume=True)
    (tmp_path / "limit.txt").write_text("4")
    resumed.run()
    mp.sweep(own, output=tmp_path / "s", reference=False)
    (tmp_path / "limit.txt").write_text("10")
    with pytest.raises(mp.InputError, match="the problem's data has changed"):
        resumed.run()
    swept = mp.sweep(own, output=tmp_path / "s", reference=False)
    np.testing.assert_array_equal(swept.runs[0].x, own.run().runs[0].x)


def test_users_that_hold_the_time_of_their_making_still_resume(tmp_path, too_long_to_replay):
    def user(i):
        objective = Near([i, 1])
        objective.made = time.perf_counter_ns()
        return mp.User(objective)

    for iterations in 5, 10:
        keys = {"iterations": iterations, "output": tmp_path / "r.h5", "resume": True}
        result = experiment("proximal", mp.Problem(3, 2, user), **keys).run()
    assert result.runs[0].iterations == 10


def test_schedules_of_graphs_that_differ_late_are_told_apart(tmp_path):
    schedules = [
        {"name": "periodic", "graphs": [nx.cycle_graph(4)] * 9 + [last(4)]}
        for last in (nx.path_graph, nx.complete_graph)
    ]
    own = experiment("proximal", network="complete")
    alone = [dataclasses.replace(own, schedule=each).run().runs[0].x for each in schedules]
    for _ in range(2):
        swept = mp.sweep(own, {"schedule": schedules}, output=tmp_path / "s", reference=False)
        np.testing.assert_array_equal([each.x for each in swept.runs], alone)
    assert len(files_in(tmp_path / "s")) == 2
    keys = {"output": tmp_path / "r.h5", "resume": True}
    dataclasses.replace(own, schedule=schedules[0], **keys).run()
    with pytest.raises(mp.InputError, match="the schedule has changed"):
        dataclasses.replace(own, schedule=schedules[1], **keys).run()


def test_a_diverged_run_is_made_again_once_its_method_is_mended(tmp_path):
    for factor, status in (np.inf, "diverged"), (1, "completed"):

        class Scaling(mp.Algorithm):
            late = factor

            def update(self, users, v, k):
                return v * (self.late if k == 25 else 1)

        swept = mp.sweep(experiment(Scaling), output=tmp_path, reference=False)
        assert swept.runs[0].status == status


def test_a_metric_that_reads_a_changed_file_is_refused_and_a_clock_is_not(tmp_path):
    def metrics(x):
        return {
            "error": x[0] - float((tmp_path / "target").read_text()),
            "now": time.time_ns() % 10**9,
        }

    problem = dataclasses.replace(own_code.problem(), metrics=metrics)
    own = experiment("proximal", problem, output=tmp_path / "r.h5", resume=True)
    (tmp_path / "target").write_text("1")
    own.run()
    own.run()
    (tmp_path / "target").write_text("2")
    with pytest.raises(mp.InputError, match="metrics have changed"):
        own.run()


def test_a_mended_conic_form_gives_a_new_reference(tmp_path):
    def problem(slip):
        class Slipping(Near):
            def conic(self, x):
                return super().conic(x - slip)

        return mp.Problem(3, 2, lambda i: mp.User(Slipping([i, 1])))

    experiment("admm", problem(0), output=tmp_path / "r.h5").run()
    for slip in 5, 0:
        swept = mp.sweep(experiment("admm", problem(slip)), output=tmp_path / "s")
        added = mp.add_reference(tmp_path / "r.h5", problem(slip))
    assert swept.summary().distance[0] < 1e-3
    np.testing.assert_allclose(added.reference.x, [1, 1], rtol=1e-6)


def test_a_reference_is_refused_for_a_problem_with_other_sets(tmp_path):
    result = experiment("proximal", output=tmp_path / "r.h5").run()
    with pytest.raises(mp.InputError, match="another problem"):
        mp.add_reference(result, own_code.problem(radius=1))


def test_an_edited_metric_is_refused(tmp_path):
    def own(power):
        problem = dataclasses.replace(own_code.problem(), metrics=lambda x: {"m": x[0] ** power})
        return experiment("proximal", problem, output=tmp_path / "r.h5", resume=True)

    own(1).run()
    with pytest.raises(mp.InputError, match="metrics have changed"):
        own(2).run()


@pytest.mark.slow
def test_a_file_of_code_on_several_ranks(tmp_path, write):
    def command(iterations, source, ranks):
        write("mine.py", source + METHOD_FILE)
        size = ["--users", 6, "--dimension", 3, "--samples", 2, "--iterations", iterations]
        keys = ["--algorithm", "mine.py:Mine", "--step", 1, "--output", "r.h5", "--resume"]
        return run(*size, *keys, ranks=ranks, cwd=tmp_path, PYTHONDONTWRITEBYTECODE="1")

    succeed(command(20, "DAMPING = 1", 0))
    succeed(command(25, "DAMPING = 1  # A comment changes nothing.", 3))
    assert_refused(command(30, "DAMPING = 2", 2), "the method has changed", "iteration 20")


def test_finished_runs_take_the_names_and_the_shape_that_the_problem_has_now(tmp_path):
    def own(names, row, shape=None):
        user = mp.User(mp.Huber(9, centre=[1, 5]), contribution=[1, 1])
        coupling = mp.Coupling(upper=2, names=[row])
        problem = mp.Problem([user], names=names, coupling=coupling, shape=shape)
        return mp.Experiment(problem, algorithm="pdhg", tolerance=1e-8)

    def resumed(study):
        return dataclasses.replace(study, output=tmp_path / "r.h5", resume=True).run()

    def swept(study):
        return mp.sweep(study, {"seed": [1]}, output=tmp_path / "s")

    for go in resumed, swept:
        go(own(["a", "b"], "old"))
        (run,) = go(own(["b", "a"], "new")).runs
        assert run.named_solution == pytest.approx({"b": -1, "a": 3}, abs=1e-6)
        assert run.named_prices == pytest.approx({"new": 2}, abs=1e-6)
        assert go(own(None, "new", (2, 1))).runs[0].solution.shape == (2, 1)
    assert len(files_in(tmp_path / "s")) == 1
