"""The iterations, messages and seconds that each algorithm takes to reach an accuracy.

With the settings of docs/performance.md, every user stays within these relative distances of x*
after so many iterations. The paper's two methods reach none of them where they are not listed.

    problem      algorithm    1e-2    1e-4    1e-6
    the paper's  primal-dual  1,600   3,400   6,400
    svm          primal-dual  24,000  never   never
    lp, packing  primal-dual  3,600   74,000  140,000
    lasso        proximal     1,400   never   never
                 subgradient  1,200   never   never
                 primal-dual  60      100     150
    lad          proximal     1,200   never   never
                 subgradient  900     never   never
                 primal-dual  150     2,400   4,400

The same for primal-dual on badly scaled problems, with its last error and that of the paper's
methods. A central solver is faster to high accuracy on all three.

    problem               iterations  1e-2   1e-4    1e-6    last   the paper's methods
    lp, cost 1e6, x 1e-3  200,000     8,000  24,000  32,000  3e-12  1e3
    lp, cost 1e-5, x 1e4  200,000     4,000  12,000  24,000  6e-15  1
    facility, x 1e5       10,000      2,000  2,200   2,400   2e-10  8e-1

Three problems did most to shape the rules of primal-dual. To repeat these, run `mpiprox run
--algorithm primal-dual`, and compare `x` with the optimum, whose value is −464.753143 for AFIRO and
92.473375 for heart_scale. The errors are the worst that any user had.

    problem                                           iterations  error in        worst
    the paper's, 40 seeds with 2 samples each         10,000      distance to x*  4e-6
    Netlib's AFIRO, 4 users, 40 samples               50,000      objective       1e-8
    svm on LIBSVM's heart_scale, 6 users, 40 samples  50,000      objective       2e-4
"""

import tempfile
from pathlib import Path

import numpy as np

import mpiprox as mp
from benchmarks import instances
from benchmarks.harness import measure
from mpiprox.experiment.build import build_problem, validated

LEVELS = 1e-2, 1e-4, 1e-6


def run(quick):
    reached = measure(1, "accuracy.all_problems", quick=quick)
    return {"reached": reached, "levels": [f"{level:.0e}" for level in LEVELS]}


def _rescaled_program(cost_unit, length_unit, row_spread, seed):
    """A dense linear program whose cost, variables and rows are in awkward units."""

    def user(i):
        rng = np.random.default_rng([seed, i])
        scale = row_spread ** rng.uniform(-1, 1, (12, 1))
        rows, bounds = (
            scale * rng.normal(size=(12, 10)),
            scale[:, 0] * length_unit * rng.uniform(1, 2, 12),
        )
        return mp.User(mp.Linear(cost_unit * rng.normal(size=10)), mp.HalfSpaces(rows, bounds))

    return mp.Problem(8, 10, user)


def _facility(unit):
    """The point of a simplex that is nearest to twelve sites, in the sum of distances."""

    def user(i):
        site = unit * np.random.default_rng(i).normal(size=8)
        return mp.User(mp.EuclideanNorm(1, site), mp.Simplex(unit) if i == 0 else ())

    return mp.Problem(12, 8, user)


def _problems(folder, quick):
    def ready(name, data=None, users=6, **more):
        return build_problem(validated(mp.Experiment(name, data, **more)), users)

    yield (
        "the paper's",
        ready("l1-balls", users=6 if quick else 48, dimension=5 if quick else 100),
        50_000,
    )
    if not quick:
        yield "svm", ready("svm", instances.classification(folder / "svm.npz")), 200_000
        yield (
            "lp, packing",
            ready("lp", instances.linear_program(folder / "lp.mps", 60, 20)),
            200_000,
        )
        yield "lasso", ready("lasso", instances.regression(folder / "fit.npz")), 20_000
        yield "lad", ready("lad", instances.regression(folder / "fit.npz", 60, 5)), 5_000
        yield "lp, cost 1e6, x 1e-3", _rescaled_program(1e6, 1e-3, 1e4, 1), 200_000
        yield "lp, cost 1e-5, x 1e4", _rescaled_program(1e-5, 1e4, 1e4, 2), 200_000
        yield "facility, x 1e5", _facility(1e5), 10_000


def all_problems(quick):
    """The error is ‖x̄ − x*‖ plus the worst disagreement, over ‖x*‖: a bound for every user."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, problem, iterations in _problems(Path(folder), quick):
            best = mp.solve_centrally(problem)
            algorithms = "proximal", "subgradient", "primal-dual"
            for algorithm in algorithms:
                steps = [1] if quick else [1e-2, 1, 1e2]
                tried = [
                    _reach(problem, best.x, algorithm, step, 100 if quick else iterations)
                    for step in ([None] if algorithm == "primal-dual" else steps)
                ]
                found = min(tried, key=lambda row: row["last error"])
                rows.append(
                    {
                        "problem": name,
                        "algorithm": algorithm,
                        "central seconds": best.seconds,
                        **found,
                    }
                )
    return rows


def _reach(problem, best, algorithm, step, iterations):
    try:
        (run,) = (
            mp.Experiment(problem, algorithm=algorithm, step=step, iterations=iterations)
            .run()
            .values()
        )
    except mp.RunError:
        return {"step": step, "last error": np.inf}
    error = (
        np.linalg.norm(run.average - best, axis=1) + run.worst_disagreement[:, 0]
    ) / np.linalg.norm(best)
    stays_below = np.maximum.accumulate(error[::-1])[::-1]
    row = {"step": run.step, "iterations": iterations, "last error": error[-1]}
    for level in LEVELS:
        for record in np.flatnonzero(stays_below <= level)[:1]:
            k = int(run.iteration[record])
            spent = (run.seconds_compute + run.seconds_exchange) * k / iterations
            row[f"{level:.0e}"] = {
                "iterations": k,
                "messages": int(run.messages[record]),
                "seconds": spent,
            }
    return row
