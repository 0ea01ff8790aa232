"""What a matrix in every message costs, and what a model from CVXPY does."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import engine, figure, in_turns, measure, stepper

#: Rows, columns and known values. The last is the size of MovieLens 100K.
_SIZES = (100, 100, 2_000), (300, 300, 12_000), (943, 1682, 100_000)
_MOST_ENTRIES_TO_SOLVE = 100_000


def run(quick):
    found = measure(1, "models.completion", quick=quick)
    return {"figures": found + measure(1, "models.from_cvxpy", rounds=1 if quick else 9)}


def _ratings(path, rows, columns, known):
    """Whole numbers from 1 to 5, near a matrix of rank 4."""
    rng = np.random.default_rng(0)
    tastes = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns))
    stars = np.clip(3.5 + 0.6 * tastes + 0.3 * rng.normal(size=tastes.shape), 1, 5).round()
    u, v = np.divmod(rng.choice(rows * columns, known, replace=False), columns)
    np.savetxt(path, np.c_[u + 1, v + 1, stars[u, v]], fmt="%d", delimiter="\t")
    return path


def completion(quick):
    import mpiprox as mp

    found = []
    for rows, columns, known in [(6, 5, 20)] if quick else _SIZES:
        with tempfile.TemporaryDirectory() as folder:
            data = _ratings(Path(folder, "ratings.tsv"), rows, columns, known)
            keys = {"problem": "completion", "data": data, "users": 4, "algorithm": "pdhg"}
            matrix = np.random.default_rng(1).normal(size=(rows, columns))
            with engine(**keys) as rank_run:
                rank_run.advance(2)
                contenders = {
                    "ours": stepper(rank_run, 1),
                    "svd": lambda matrix=matrix: np.linalg.svd(matrix, full_matrices=False),
                }
                times = in_turns(contenders, 9)
            details = {"ms": 1e3 * times["ours"]}
            if rows * columns <= _MOST_ENTRIES_TO_SOLVE:
                solved = mp.Experiment(**keys, tolerance=1e-6, iterations=50_000).run()["pdhg"]
                details |= {"iterations": solved.iterations, "seconds": solved.seconds[-1]}
        name = f"completion of {rows} × {columns}: an iteration against one SVD"
        found.append(figure(name, times["ours"] / times["svd"], **details))
    return found


def from_cvxpy(rounds):
    """A lasso with bounds, on 8 users with 50 rows each."""
    import cvxpy

    import mpiprox as mp

    rng, x = np.random.default_rng(0), cvxpy.Variable(20)
    data = [(rng.normal(size=(50, 20)), rng.normal(size=50)) for _ in range(8)]

    def translated(loss):
        return [mp.from_cvxpy(x, loss(a @ x - b) + cvxpy.norm1(x), [x >= 0]) for a, b in data]

    users = {
        "ours": [mp.User(2 * mp.LeastSquares(a, b) + mp.WeightedL1(), mp.Box(0)) for a, b in data],
        "known": translated(cvxpy.sum_squares),
        "unknown": translated(cvxpy.log_sum_exp),
    }
    with (
        engine(problem=mp.Problem(users["ours"]), algorithm="pdhg") as ours,
        engine(problem=mp.Problem(users["known"]), algorithm="pdhg") as known,
        engine(problem=mp.Problem(users["unknown"]), algorithm="pdhg") as unknown,
    ):
        engines = {"ours": ours, "known": known, "unknown": unknown}
        times = in_turns({name: stepper(own, 640) for name, own in engines.items()}, rounds)
    return [
        figure(
            "a model from CVXPY, against the same in our operators",
            times["known"] / times["ours"],
            at_most=1.2,
        ),
        figure("the same with a loss that becomes cones", times["unknown"] / times["ours"]),
    ]
