"""Ways to make runs, in this process."""

import dataclasses

import mpiprox as mp
from mpiprox.methods.pdhg import PDHG
from tests.helpers.commands import assert_same_bits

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
            seen.extend((self._setup.form, self._setup.make_kernel_arguments(state).steps))
            return state

    solve(problem, algorithm=Spy, iterations=0, **keys)
    return seen


def assert_same_bits_in_stretches(study, stops, comm, alone, folder, **at_last):
    """Run on all ranks to the first stop, on root alone to the second, and on all to the end."""
    kept = dataclasses.replace(study, output=folder / "r.h5", resume=True)
    dataclasses.replace(kept, iterations=stops[0]).run()
    if comm.rank == 0:
        dataclasses.replace(kept, iterations=stops[1]).run(alone)
    if resumed := dataclasses.replace(kept, **at_last).run():
        assert_same_bits(resumed, study.run(alone))
