"""Kernels and engine on one core, against NumPy and against each other."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks import instances
from benchmarks.baselines import BallBaseline, SlabBaseline
from benchmarks.harness import engine, figure, in_turns, measure, require_same, stepper
from mpiprox import Experiment, HalfSpaces, Problem, User, WeightedL1
from mpiprox.views.measures import seconds_by_part


def run(quick):
    return {"figures": measure(1, "one_core.figures", rounds=1 if quick else 15)}


def figures(rounds):
    with tempfile.TemporaryDirectory() as folder:
        svm = {"problem": "svm", "data": instances.classification(Path(folder, "svm.npz"))}
        lp = {"problem": "lp", "data": instances.linear_program(Path(folder, "lp.mps"))}
        return [
            _against_numpy("step against NumPy", BallBaseline, rounds, 50, 7),
            _against_numpy("one sample against NumPy", BallBaseline, rounds, 1000, 4, samples=1),
            _against_numpy(
                "svm against NumPy, 100 samples", SlabBaseline, rounds, 50, 4, samples=100, **svm
            ),
            _against_numpy("svm against NumPy, 1 sample", SlabBaseline, rounds, 1000, 4, **svm),
            _against_numpy(
                "lp against NumPy, 100 samples", SlabBaseline, rounds, 50, 4, samples=100, **lp
            ),
            _against_numpy("lp against NumPy, 1 sample", SlabBaseline, rounds, 1000, 4, **lp),
            _sweep(rounds),
            *_whole_runs(max(1, rounds // 5), 1000 if rounds > 1 else 20),
            *_changing_schedules(rounds),
            _many_sets(rounds),
        ]


def _against_numpy(name, kind, rounds, iterations, target, **settings):
    with engine(**settings) as rank_run:
        baseline = kind(rank_run.study, rank_run.x)
        rank_run.advance(20)
        baseline.advance(20, same_draws=True)
        require_same("the NumPy baseline", rank_run.x, baseline.x)
        spare = np.empty_like(rank_run.x)
        contenders = {
            "mpiprox": stepper(rank_run, iterations),
            "numpy": lambda: baseline.advance(iterations),
            "copy": lambda: [np.copyto(spare, rank_run.x) for _ in range(iterations)],
        }
        times = in_turns(contenders, rounds)
        steps = iterations * rank_run.x.shape[0] * rank_run.x.shape[1]
    each = {f"{who} ns/user-step": 1e9 * time / steps for who, time in times.items()}
    return figure(name, times["numpy"] / times["mpiprox"], at_least=target, **each)


def _sweep(rounds):
    """Halfway through the run with the larger step, where some balls are still violated."""
    with engine() as rank_run:
        rank_run.advance(500)
        baseline = BallBaseline(rank_run.study, rank_run.x)

        def ours():
            return np.concatenate(
                [tile.sets.project_cyclically(rank_run.x[tile.rows])[0] for tile in rank_run.tiles]
            )

        require_same("NumPy's D", ours(), baseline.feasibility(rank_run.x))
        times = in_turns(
            {"mpiprox": ours, "numpy": lambda: baseline.feasibility(rank_run.x)}, rounds
        )
    details = {f"{who} ms": 1e3 * time for who, time in times.items()}
    return figure(
        "D sweep against NumPy", times["numpy"] / times["mpiprox"], at_least=20, **details
    )


def _whole_runs(rounds, iterations):
    """By the runs' own clocks, which leave out start-up and the last write."""
    cases = {
        "rare": {"record_every": 10**9},
        "always": {"record_every": 1},
        "proximal": {
            "record_every": 10**9,
            "algorithm": "proximal",
            "step": 1,
            "iterations": 10 * iterations,
        },
        "primal-dual": {
            "record_every": 10**9,
            "algorithm": "primal-dual",
            "iterations": 10 * iterations,
        },
    }
    spans = {name: [] for name in cases}
    for _ in range(rounds):
        for name, settings in cases.items():
            result = Experiment(**{"iterations": iterations} | settings).run()
            spans[name].append(
                sum(sum(seconds_by_part(run)) - run.seconds_io for run in result.values())
            )
    time = {name: float(np.median(values)) for name, values in spans.items()}
    return [
        figure(
            "recording always against only at the end", time["always"] / time["rare"], at_most=8
        ),
        figure(
            "primal-dual against proximal, over 10,000 iterations",
            time["primal-dual"] / time["proximal"],
            at_most=2.5,
        ),
    ]


def _changing_schedules(rounds):
    found = []
    for schedule in "link-failures", "sleep", "gossip", "matchings":
        with engine() as fixed, engine(schedule=schedule) as changing:
            times = in_turns(
                {"fixed": stepper(fixed, 50), "changing": stepper(changing, 50)}, rounds
            )
        found.append(
            figure(
                f"{schedule} against a fixed graph", times["changing"] / times["fixed"], at_most=2
            )
        )
    return found


def _many_sets(rounds):
    def problem(sets, users=4, d=1000):
        def user(i):
            rng, count = np.random.default_rng(i), sets // users
            parts = (
                rng.normal(size=5 * count),
                rng.integers(0, d, 5 * count),
                np.arange(count + 1) * 5,
            )
            return User(
                WeightedL1(), HalfSpaces(scipy.sparse.csr_array(parts, shape=(count, d)), 1)
            )

        return Problem(users, d, user)

    with engine(problem=problem(10**3)) as few, engine(problem=problem(10**6)) as many:
        times = in_turns({"few": stepper(few, 2000), "many": stepper(many, 2000)}, rounds)
    return figure("a million half-spaces against a thousand", times["many"] / times["few"])
