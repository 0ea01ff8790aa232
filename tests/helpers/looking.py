"""Trying the calls of `Users` from inside a run."""

import numpy as np

import mpiprox as mp
from mpiprox.runtime.state import Estimates

COUNTS = "gradients", "batch_gradients", "row_gradients", "proxes", "projections"


def with_users(problem, look, handles=(), needs=(mp.Need.LOCAL_SOLVES,)):
    """Calls `look(users, x)` in the first iteration of a run."""

    class Looking(mp.Method):
        steps = "none"

        def start(self, users, x):
            return Estimates(x)

        def update(self, users, state, k):
            look(users, state.x)
            looked.append(k)
            return state

    looked = []
    Looking.handles = handles
    Looking.needs = needs
    mp.Experiment(
        problem, algorithm=Looking, iterations=1, samples=2, network="ring", allow_violations=True
    ).run()
    assert looked


def counts(users):
    return np.array([getattr(users.counters, name) for name in COUNTS])
