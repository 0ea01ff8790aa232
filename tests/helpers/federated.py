"""Short experiments, and small methods of one's own, for the tests of servers."""

import numpy as np

import mpiprox as mp
from mpiprox.runtime.state import Estimates
from tests.helpers import naive_methods as loops
from tests.helpers.naive_networks import USERS

ITERATIONS, STEP, K, D = 6, 0.02, 3, 4
IDLE = {"name": "sleep", "probability": 0.3, "idle": True}
F = loops.Ridge.random(USERS)


def experiment(algorithm, **keys):
    keys = {"step": STEP, "iterations": ITERATIONS, "samples": 2} | keys
    return mp.Experiment(
        F.problem(), algorithm=algorithm, record_every=1, save_estimates="all", **keys
    )


def method_of(update, *needs, handles=()):
    members = {
        "needs": needs,
        "handles": handles,
        "start": lambda self, users, x: Estimates(x),
        "update": lambda self, users, state, k: Estimates(update(users, state.x)),
    }
    return type("Own", (mp.Method,), members)


def gossip_then_server(users, x):
    x = users.mix(x)
    with users.server(0.3) as server:
        return np.where(server.chosen, server.send(server.mean(x)), x)


BOTH = mp.Need.SERVER, mp.Need.DOUBLY_STOCHASTIC
