import os
import shutil
import signal

import networkx as nx
import numpy as np
import pytest

import mpiprox as mp
from tests.helpers.commands import (
    assert_refused,
    assert_same_bits,
    call,
    finish,
    python,
    rank_processes,
    start,
    succeed,
    wait_until,
)
from tests.helpers.sweeps import STUDY, TINY, assert_equal_to_single_runs, rows, versions


def squares(i):
    rng = np.random.default_rng(i)
    return mp.User(mp.LeastSquares(rng.normal(size=(5, 3)), rng.normal(size=5)))


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("ranks", [0, 3])
def test_the_command_gives_the_numbers_of_single_runs(tmp_path, write, ranks):
    write("study.toml", STUDY.format(iterations=40))
    if ranks:
        done = succeed(python("-m", "mpiprox", "sweep", "study.toml", ranks=ranks, cwd=tmp_path))
    else:
        done = succeed(call("sweep", "study.toml", cwd=tmp_path))
    assert done.stdout.count("2 completed") == 4
    assert_equal_to_single_runs(tmp_path / "study", 40)
    assert_refused(call("run", "study.toml", cwd=tmp_path), "mpiprox sweep")


@pytest.mark.slow
def test_it_goes_on_after_a_signal_to_one_rank_and_a_kill_and_jobs_share_it(tmp_path, write):
    command = "-m", "mpiprox", "sweep", write("s.toml", STUDY.format(iterations=1000))
    folder = tmp_path / "s"
    for number in signal.SIGUSR1, signal.SIGKILL:
        before, job = versions(folder), start(*command, ranks=2, cwd=tmp_path)
        wait_until(lambda before=before: versions(folder) != before)
        os.kill(rank_processes(job.pid)[-1], number)
        ended = finish(job)
        if number == signal.SIGUSR1:
            assert_refused(ended, "stopped by SIGUSR1", "the same command", code=75)
            assert "waiting" in {row["status"] for row in rows(folder)}
        assert ended.returncode
    for job in [start(*command, cwd=tmp_path) for _ in range(2)]:
        succeed(finish(job))
    assert_equal_to_single_runs(folder, 1000)


@pytest.mark.slow
def test_only_what_is_missing_is_done_and_each_problem_is_solved_once(tmp_path, monkeypatch):
    from mpiprox.sweeps import references

    solved, solve = [], references.solve_users
    monkeypatch.setattr(references, "solve_users", lambda *a: solved.append(1) or solve(*a))
    base, folder = mp.Experiment(**TINY), tmp_path / "s"
    mp.sweep(base, {"network": ["ring", "star"]}, output=folder)
    first = versions(folder)
    shutil.move(folder, folder := tmp_path / "moved")
    more = {"seed": range(2), "network": ["path", "ring", "star"]}
    done = mp.sweep(base, more, output=folder)
    assert (len(done), len(versions(folder)), len(solved)) == (6, 6, 2)
    assert first.items() < versions(folder).items()
    assert done.values == {"seed": [0, 1], "network": ["path", "ring", "star"]}

    longer = mp.Experiment(**TINY | {"iterations": 50})
    extended = mp.sweep(longer, more, output=folder)
    fresh = mp.sweep(longer, more, output=tmp_path / "fresh")
    for ours, theirs in zip(rows(extended.path), rows(fresh.path), strict=True):
        assert_same_bits(extended.path / ours["file"], fresh.path / theirs["file"])
    before = versions(folder)
    mp.sweep(mp.Experiment(**TINY, force=True), more, output=folder)
    assert before.keys() == versions(folder).keys()
    assert not before.items() & versions(folder).items()


def test_a_later_job_adds_missing_references_and_names_a_damaged_file(tmp_path):
    base, values = mp.Experiment(**TINY), {"seed": [0]}
    mp.sweep(base, values, output=tmp_path, reference=False)
    mp.sweep(base, {"seed": [1]}, output=tmp_path)
    next((tmp_path / ".references").iterdir()).write_text('{"status": "opt')
    mixed = mp.sweep(base, {"seed": [0, 1]}, output=tmp_path, reference=False)
    with pytest.raises(mp.InputError, match="has no error"):
        mixed.best_steps()
    whole = mp.sweep(base, {"seed": [0, 1], "network": ["paper", "star"]}, output=tmp_path)
    assert [run.name for run in whole.best_steps().runs] == ["proximal-1"] * 4
    assert {run.step for run in whole.best_steps("total_objective", highest=True).runs} == {0.001}
    (tmp_path / rows(tmp_path)[0]["file"]).write_bytes(b"")
    with pytest.raises(mp.InputError, match=r"with seed = 0: .*damaged.*delete that file"):
        mp.sweep(base, values, output=tmp_path)


def test_a_problem_or_method_edited_in_python_is_not_taken_for_the_old_one(tmp_path):
    def problem(centre, bound):
        return mp.Problem(3, 1, lambda i: mp.User(mp.Huber(1, centre), mp.Box(upper=bound)))

    def method(pull):
        class Own(mp.Algorithm):
            def update(self, users, v, k):
                return users.project(users.prox(v, pull), k)

        return Own()

    for centre, bound, pull, files in (
        (0, 9, 1, 1),
        (0, 9, 1, 1),
        (5, 9, 1, 2),
        (5, 3, 1, 3),
        (5, 3, 2, 4),
    ):
        study = mp.Experiment(problem(centre, bound), algorithm=method(pull), step=1, iterations=99)
        (run,) = mp.sweep(study, output=tmp_path).runs
        assert run.solution == pytest.approx([min(centre, bound)], abs=1e-6)
        assert run.distance[-1] < 1e-6
        assert len(versions(tmp_path)) == files


@pytest.mark.slow
def test_a_run_that_diverges_leaves_the_others_alone_and_is_never_best(tmp_path):
    study = mp.Experiment(mp.Problem(4, 3, squares), iterations=600, step=[0.001, 9, 0.005])
    values = {"algorithm": ["nids", "gradient-tracking"], "seed": [0, 1]}
    done = mp.sweep(study, values, output=tmp_path)
    assert [row["status"] for row in rows(tmp_path)] == ["completed", "diverged", "completed"] * 4
    assert {row["gap"] for row in rows(tmp_path) if row["status"] == "diverged"} == {""}
    lost = done.select(step=9, algorithm="nids", seed=0).runs[0]
    assert "not finite at iteration" in lost.message
    assert lost.iteration[-1] == lost.iterations < 600
    assert [(run.algorithm, run.step) for run in done.best_steps().select(seed=1).runs] == [
        ("nids", 0.005),
        ("gradient-tracking", 0.005),
    ]
    before = versions(tmp_path)
    mp.sweep(study, values, output=tmp_path)
    assert versions(tmp_path) == before
    assert "diverged" in mp.write_report(tmp_path, tmp_path / "report").read_text()


def test_a_run_that_blows_up_has_diverged_but_one_with_a_far_solution_has_not(tmp_path):
    far = mp.Problem(2, 1, lambda i: mp.User(mp.LeastSquares([[1]], 0), mp.Box(1e9)))
    values = {"problem": [mp.Problem(4, 3, squares), far]}
    study = mp.Experiment(algorithm="subgradient", step=0.9, step_power=0.01, iterations=30)
    lost, solved = mp.sweep(study, values, output=tmp_path, reference=False).runs
    assert (lost.status, solved.status) == ("diverged", "completed")
    assert np.isfinite(lost.x).all()


def test_steps_go_only_to_methods_that_take_them_and_options_to_the_named_part(tmp_path):
    values = {"algorithm": ["pdhg", "dgd"], "step": [0.1, 0.2]}
    done = mp.sweep(mp.Experiment(mp.Problem(4, 3, squares), iterations=9), values, output=tmp_path)
    assert [run.name for run in done.runs] == ["pdhg", "dgd-0.1", "dgd-0.2"]
    faulty = mp.Experiment(**TINY, step=1, faults=["loss", "noise"])
    (run,) = mp.sweep(faulty, {"faults.noise.deviation": [0.5]}, output=tmp_path / "f").runs
    single = mp.Experiment(**TINY, step=1, faults=["loss", {"name": "noise", "deviation": 0.5}])
    assert run.x.tobytes() == single.run()["proximal-1"].x.tobytes()


def test_a_failing_combination_is_named_after_the_others_have_run(tmp_path):
    class Fragile(mp.Algorithm):
        def update(self, users, v, k):
            return v * (1 // round(10 * self.step(0) - 2))

    with pytest.raises(mp.RunError, match=r"1 of 3 .* with step = 0.2: ZeroDivisionError"):
        mp.sweep(
            mp.Experiment(**TINY | {"algorithm": Fragile()}),
            {"step": [0.1, 0.2, 0.3]},
            output=tmp_path,
        )
    assert [row["status"] for row in rows(tmp_path)] == ["completed", "waiting", "completed"]


def test_a_problem_without_a_conic_form_runs_without_an_optimum(tmp_path, capsys):
    problem = mp.Problem(2, 1, lambda i: mp.User(sets=mp.FixedPoints(lambda x: x / 2)))
    done = mp.sweep(mp.Experiment(problem, iterations=3), {"seed": [0, 1]}, output=tmp_path)
    assert capsys.readouterr().err.count("no optimum to measure against: FixedPoints") == 1
    with pytest.raises(mp.InputError, match="no error"):
        done.best_steps()
    assert len(done.best_steps("worst_feasibility").runs) == 4


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"seed": [0, 1], "network": ["ring", "rng"]}, "with seed = 0, network = rng: unknown"),
        ({"users": [8, 6], "network": ["hypercube"]}, "with users = 6.* power of 2"),
        ({"sede": [0]}, "did you mean 'seed'"),
        ({"seed": 3}, "must be a list"),
        ({"seed": []}, "must be a list"),
        ({"seed": [1, 2, 1]}, "lists 1 twice"),
        ({"seed.x": [1]}, "seed has no options"),
        ({"network.degree": [4]}, "no network is given"),
        ({"output": ["a"]}, "cannot be swept"),
        ({"algorithm": [["dgd", "extra"]]}, "must be one algorithm"),
        ({"faults": [["loss", "noise"]], "faults.probability": [0.1]}, "faults.loss.probability"),
        ({"seed": range(1000), "users": range(1, 1000)}, "the limit is 100,000"),
    ],
)
def test_every_combination_is_checked_before_anything_is_written(tmp_path, values, words):
    with pytest.raises(mp.InputError, match=words):
        mp.sweep(mp.Experiment(**TINY), values, output=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_bad_input_on_ranks_is_said_once_and_other_files_are_kept(tmp_path, write):
    command = (
        "-m",
        "mpiprox",
        "sweep",
        write("s.toml", STUDY.format(iterations=1).replace("0.3", "3")),
    )
    assert_refused(python(*command, ranks=3, cwd=tmp_path), "schedule.probability = 3")
    write("summary.csv", "mine")
    with pytest.raises(mp.InputError, match="not that of a sweep"):
        mp.sweep(mp.Experiment(**TINY), output=tmp_path)
    with pytest.raises(mp.InputError, match="not the folder of a sweep"):
        mp.load(tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_flags_override_the_sweep_and_its_files_are_found_beside_it(tmp_path, write):
    (tmp_path / "project").mkdir()
    write("project/a.txt", "a b\nb c\n")
    lists = 'network = ["a.txt", "ring"]\nseed = [0, 1]'
    write("project/s.toml", f"users = 3\ndimension = 2\niterations = 5\n[sweep]\n{lists}")
    flags = "--seed", 7, "--no-reference", "--step", 1, "--algorithm", "proximal"
    succeed(call("sweep", "project/s.toml", *flags, cwd=tmp_path))
    done = mp.load(tmp_path / "s")
    assert done.values == {"network": ["a.txt", "ring"]}
    assert not any(run.has_optimum for run in done.runs)


@pytest.mark.slow
def test_swept_values_stay_text(tmp_path):
    names = ["=cmd|' /C calc'!A0", "../<script>$\\oops{$", "_" + "long " * 80]
    graphs = [nx.path_graph(6), nx.cycle_graph(6), nx.star_graph(5)]
    for graph, name in zip(graphs, names, strict=True):
        graph.name = name
    done = mp.sweep(mp.Experiment(**TINY, step=1), {"network": graphs}, output=tmp_path / "s")
    assert [row["network"] for row in rows(done.path)] == ["'" + names[0], *names[1:]]
    assert all(
        name.replace("-", "_").replace(".", "").isidentifier() for name in versions(done.path)
    )
    page = mp.write_report(done, tmp_path / "report").read_text()
    for html in page, done._repr_html_():
        assert "<script" not in html
        assert "&lt;script&gt;" in html
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report", "s"]
