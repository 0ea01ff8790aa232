"""One run of a solver, in this process."""

import mpiprox as mp
from mpiprox.methods.pdhg import PDHG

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


def first_steps(problem, **keys):
    """The canonical form of pdhg, and its first steps."""
    seen = []

    class Spy(PDHG):
        def start(self, users, x):
            state = super().start(users, x)
            seen.extend((self._form, self._make_kernel_arguments(state).steps))
            return state

    solve(problem, algorithm=Spy, iterations=0, **keys)
    return seen
