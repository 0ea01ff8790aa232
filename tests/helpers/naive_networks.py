"""Networks of nine users: the keys that ask for each, and its weights W(k) in plain NumPy."""

import networkx
import numpy as np

from mpiprox.kernels.streams import uniform
from tests.helpers import naive

USERS = 9
PAPER = naive.paper_weights(USERS)
RING = naive.metropolis(USERS, naive.ring_edges(USERS))
EYE = np.eye(USERS)


def matchings(k):
    turns = [(0, 1), (2, 3), (4, 5), (6, 7)], [(0, 8), (1, 2), (3, 4), (5, 6)], [(7, 8)]
    return naive.metropolis(USERS, turns[k % 3])


def gossip(k):
    links = sorted((i, j) for i, j in zip(*np.nonzero(PAPER), strict=True) if i != j)
    return naive.metropolis(USERS, [links[int(uniform(0, "gossip", 0, start=k)[0] * len(links))]])


def sleeping(k):
    asleep = [uniform(0, "sleep", i, start=k)[0] < 0.3 for i in range(USERS)]
    return naive.without(PAPER, lambda i, j: asleep[i] or asleep[j])


def moving_star(k):
    return [(k % USERS, j) for j in range(USERS) if j != k % USERS and (j + k) % 2]


NETWORKS = {
    "ring": ({"network": "ring"}, lambda k: RING),
    "complete": ({"network": "complete"}, lambda k: np.full((USERS, USERS), 1 / USERS)),
    "directed": (
        {"network": {"name": "ring", "directed": True}},
        lambda k: (EYE + np.roll(EYE, 1, axis=0)) / 2,
    ),
    "matchings": ({"network": "ring", "schedule": "matchings"}, matchings),
    "periodic": (
        {
            "schedule": {
                "name": "periodic",
                "graphs": ["ring", "paper", networkx.empty_graph(USERS)],
            }
        },
        lambda k: (RING, PAPER, EYE)[k % 3],
    ),
    "one-peer": (
        {"schedule": "one-peer-exponential"},
        lambda k: (EYE + np.roll(EYE, 2 ** (k % 4), axis=0)) / 2,
    ),
    "failures": (
        {"schedule": {"name": "link-failures", "probability": 0.4}},
        naive.failing(PAPER, 0.4),
    ),
    "bursts": (
        {"schedule": {"name": "link-failures", "probability": 0.8, "burst": 4}},
        naive.failing(PAPER, 0.8, 4),
    ),
    "gossip": ({"schedule": "gossip"}, gossip),
    "sleep": ({"schedule": {"name": "sleep", "probability": 0.3}}, sleeping),
    "function": (
        {"schedule": lambda k: moving_star(k) + [pair[::-1] for pair in moving_star(k)]},
        lambda k: naive.metropolis(USERS, moving_star(k)),
    ),
}
