"""Problems, methods, graphs and clocks for the tests of simulated time."""

import dataclasses

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.runtime.state import Estimates

D = 3


def regression(rows):
    rng = np.random.default_rng(0)
    data = [(rng.normal(size=(n, D)), rng.normal(size=n)) for n in rows]
    return mp.Problem([mp.User(mp.LeastSquares(*own)) for own in data])


@dataclasses.dataclass
class Averaging(mp.Method):
    """One gradient step, or two in odd iterations, and then a round."""

    uneven: bool = True

    def start(self, users, x):
        return Estimates(x)

    def update(self, users, state, k):
        x = state.x
        for _ in range(1 + k % 2 * self.uneven):
            x = x - self.step(k) * users.gradient(x)
        return Estimates(users.mix(x))


@st.composite
def graphs(draw):
    """Connected and undirected."""
    users = draw(st.integers(2, 6))
    graph = nx.empty_graph(users)
    graph.add_edges_from((i, draw(st.integers(0, i - 1))) for i in range(1, users))
    more = st.sampled_from(list(nx.complete_graph(users).edges))
    graph.add_edges_from(draw(st.lists(more, max_size=4)))
    return graph


@st.composite
def clocks(draw, users):
    def by_user(*values):
        one = st.sampled_from(values)
        return draw(one | st.lists(one, min_size=users, max_size=users))

    clock = {
        "name": draw(st.sampled_from(["fixed", "random"])),
        "compute": by_user(0.3, 1, 1.7),
        "latency": by_user(0, 0.1, 2.5),
        "slow": draw(st.lists(st.integers(0, users - 1), max_size=2)),
        "slowdown": draw(st.sampled_from([3, 4.5])),
    }
    if draw(st.booleans()):
        clock["bandwidth"] = by_user(100, 700)
    if clock["name"] == "random":
        clock["spread"] = draw(st.sampled_from([0.2, 1]))
    return clock
