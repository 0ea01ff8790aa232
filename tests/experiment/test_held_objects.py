"""A user's objective or method may hold any Python object."""

import functools
import logging
import threading

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import mpiprox as mp
from tests.helpers import own_code
from tests.helpers.edits import Asking, Slots
from tests.helpers.own_code import Damped, Near


class Unpicklable:
    def __reduce_ex__(self, protocol):
        raise RuntimeError

    def __getattr__(self, name):
        raise KeyError(name)


def long_expression():
    return functools.reduce(lambda e, _: 0.5 * e + 1, range(600), cp.Variable())


HELD = {
    "table": lambda: pd.DataFrame({"a": [1.0, 2], "b": ["x", None]}),
    "logger": lambda: logging.getLogger("held"),
    "lock": threading.Lock,
    "generator": lambda: (n for n in range(3)),
    "graph": lambda: nx.path_graph(2000),
    "nested": lambda: functools.reduce(lambda inner, _: [inner], range(5000), []),
    "expression": long_expression,
    "dates": lambda: np.array(["2020-01-01"], "M8[D]"),
    "texts": lambda: np.array(["a"], "T"),
    "objects": lambda: np.zeros(2, [("a", "O")]),
    "huge number": lambda: 10**5000,
    "unpicklable": Unpicklable,
}


@pytest.mark.parametrize("make", HELD.values(), ids=HELD)
def test_whatever_an_objective_holds_it_runs_and_resumes(tmp_path, make, too_long_to_replay):
    def own(iterations):
        users = [mp.User(Near([i, 1])) for i in range(3)]
        users[0].objective.held = make()
        keys = {"iterations": iterations, "output": tmp_path / "r.h5", "resume": True}
        return mp.Experiment(mp.Problem(users, 2), algorithm="proximal", step=1, **keys)

    own(3).run()
    assert own(5).run().runs[0].iterations == 5


@pytest.mark.parametrize("make", HELD.values(), ids=HELD)
def test_whatever_a_method_holds_it_runs(make):
    method = Damped({"damping": 0.5})
    method.held = [make()]
    assert own_code.experiment(algorithm=method, iterations=3).run().runs[0].iterations == 3


@pytest.mark.parametrize("bundle", [dict, Slots])
def test_a_table_names_the_one_setting_in_which_two_methods_differ(bundle):
    methods = [Asking(bundle(value=value), len) for value in (1, 2)]
    summary = own_code.experiment(algorithm=methods, iterations=3).run().summary()
    assert summary.algorithm.tolist() == ["Asking held.value=1", "Asking held.value=2"]
