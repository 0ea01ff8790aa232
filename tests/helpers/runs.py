"""One run of a solver, in this process."""

import mpiprox as mp

OPTIMAL = "optimality-conditions-met"


def only_run(problem, **settings):
    (run,) = mp.Experiment(problem, **{"algorithm": "primal-dual"} | settings).run().values()
    return run


def solve(problem, **keys):
    keys = {
        "algorithm": "pdhg",
        "tolerance": 1e-6,
        "iterations": 20_000,
        "record_every": 1000,
    } | keys
    (run,) = mp.Experiment(problem, **keys).run().values()
    return run
