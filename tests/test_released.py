"""What a release could do keeps working."""

import math
import pickle
import sys

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.operators.objective_stack import stack_objectives
from tests.helpers.commands import RELEASED, python, succeed
from tests.helpers.interface import interface

RING = {"network": "ring", "algorithm": "proximal", "step": 1, "iterations": 200}


@pytest.fixture(scope="module")
def present():
    return interface()


def released(file):
    return set(file.read_text().splitlines())


RELEASES = sorted(RELEASED.glob("*.txt"))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
def test_every_name_argument_flag_and_key_of_a_release_is_there(present, file):
    old = released(file)
    assert "mpiprox has Experiment" in old
    # An argument may become optional.
    assert sorted(line for line in old - present if " needs " not in line) == []
    owners = {line.partition(" takes ")[0] for line in old}
    newly_needed = [line for line in present - old if " needs " in line]
    assert [line for line in newly_needed if line.partition(" needs ")[0] in owners] == []


def test_what_is_absent_raises_the_errors_that_scripts_catch(tmp_path):
    result = mp.Experiment(users=6, dimension=2, samples=1, **RING).run()
    for call, kinds in [
        (lambda: result.part("absent"), (KeyError, mp.InputError)),
        (lambda: result["absent"], (KeyError,)),
        (lambda: result.absent, (AttributeError,)),
        (lambda: result["proximal-1"].absent, (AttributeError,)),
        (lambda: result.part("ranks").absent, (AttributeError,)),
        (lambda: result["proximal-1"].gap, (mp.InputError, ValueError)),
        (lambda: mp.absent, (AttributeError,)),
        (lambda: mp.load(tmp_path / "absent.h5"), (mp.InputError,)),
        (lambda: mp.Experiment(absent=1), (TypeError, mp.InputError)),
        (lambda: mp.Experiment(network="absent").run(), (mp.InputError,)),
    ]:
        with pytest.raises(kinds) as caught:
            call()
        for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
            assert all(isinstance(error, kind) for kind in kinds), error
    with pytest.raises(KeyError, match=r"^\S+ has no group 'absent'"):
        result.part("absent")


def test_only_a_run_starts_mpi():
    script = f"""
import sys
from mpiprox import *
Experiment(Problem([User(Huber(1, [0]))]))
load({str(RELEASED / "format_1" / "result.h5")!r}).summary()
assert "mpi4py.MPI" not in sys.modules
"""
    succeed(python("-c", script))


class Barrier(mp.Objective):
    """−log x_j, which `math` refuses outside its domain."""

    def __init__(self, j):
        self.j = j

    def value(self, x):
        return -math.log(x[self.j])

    def subgradient(self, x):
        return -np.eye(len(x))[self.j] / x[self.j]

    def prox(self, x, step):
        y = x.copy()
        y[self.j] = (x[self.j] + math.sqrt(x[self.j] ** 2 + 4 * step)) / 2
        return y


def barriers(sets=()):
    """Each user starts within its own domain, and their average within nobody's."""
    return mp.Problem(3, 3, lambda i: mp.User(Barrier(i), sets, start=2 * np.eye(3)[i] - 1))


@pytest.mark.parametrize("iterations", [0, 200])
def test_a_value_need_not_be_defined_at_the_average(tmp_path, iterations):
    keys = RING | {"iterations": iterations, "output": tmp_path / "r.h5"}
    (run,) = mp.Experiment(barriers(), **keys).run().values()
    assert np.isnan(run.objective_at_average[0]).all()
    assert np.isfinite(run.objective).all()
    expected = -np.log(run.solution).sum() if iterations else np.nan
    assert run.solution_value == pytest.approx(expected, nan_ok=True)


def test_an_undefined_value_spares_the_other_users_and_samples():
    stack = stack_objectives([Barrier(0), mp.WeightedL1()], 1)
    values = stack.value_where_defined(np.array([[[1.0], [-1]], [[2], [-3]]]))
    np.testing.assert_array_equal(values, [[0, np.nan], [2, 3]])


def test_primal_dual_tests_optimality_only_where_the_values_are_defined():
    problem, keys = barriers(mp.Box(-1, 2)), {"algorithm": "primal-dual", "tolerance": 1e-7}
    (early,) = mp.Experiment(problem, iterations=0, **keys).run().values()
    assert (early.status, early.duality_gap) == ("completed", np.inf)
    (run,) = mp.Experiment(problem, iterations=5000, **keys).run().values()
    assert run.status == "optimality-conditions-met"
    np.testing.assert_allclose(run.solution, 2, atol=1e-5)


def test_an_error_at_a_users_own_estimate_still_ends_the_run():
    problem = mp.Problem(3, 3, lambda i: mp.User(Barrier(i), start=-np.ones(3)))
    with pytest.raises(mp.RunError, match="ValueError"):
        mp.Experiment(problem, **RING).run()


def near_five(metrics):
    user = mp.User(mp.LeastSquares(np.eye(2), [5, 5]), start=np.zeros(2))
    return mp.Experiment(mp.Problem([user] * 3, metrics=metrics), **RING).run()["proximal-1"]


def test_metrics_need_be_defined_only_at_the_solution(capfd):
    run = near_five(lambda x: {"first": np.flatnonzero(x > 4)[0]})
    assert run.metrics == {"first": 0}
    np.testing.assert_array_equal(run.metric_history["first"][[0, -1]], [np.nan, 0])
    assert near_five(lambda x: {5: {"right": 1}}[round(x[0])]).metrics == {"right": 1}
    assert "the metrics fail at every trial point (KeyError(1))" in capfd.readouterr().err


def test_metrics_that_fail_at_the_end_do_not_cost_the_result():
    run = near_five(lambda x: {"root": math.sqrt(2 - x[0])})
    assert (run.metrics, run.status) == ({}, "completed")
    assert "the metrics fail at the users' average (ValueError" in run.message
    with pytest.raises(mp.InputError, match="must return a dict"):
        near_five(lambda x: x)


def test_a_run_whose_metrics_failed_at_its_checkpoint_resumes(tmp_path):
    user = mp.User(mp.LeastSquares(np.eye(2), [5, 5]), start=np.zeros(2))
    problem = mp.Problem([user] * 3, metrics=lambda x: {"first": np.flatnonzero(x > 4)[0]})
    for iterations, metrics in (1, {}), (200, {"first": 0}):
        keys = RING | {"iterations": iterations, "output": tmp_path / "r.h5", "resume": True}
        assert mp.Experiment(problem, **keys).run()["proximal-1"].metrics == metrics


ANNOTATED = """
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict, Unpack
import networkx
import numpy as np
import mpiprox as mp
if TYPE_CHECKING:
    from elsewhere import Absent

class Options(TypedDict):
    scale: Absent

def problem(users: int, seed: Absent, size: int, note: list[Absent] | None = None) -> Absent:
    assert type(size) is int
    return mp.Problem(users, size, lambda i: mp.User(mp.Huber(1, 2)))

def network(users: np.absent, note: "int" | 3 = 0, **options: Unpack[Options]) -> Absent:
    return networkx.cycle_graph(users)

class Steps:
    def __init__(self, size: "Absent" | None = 1):
        self.size = size

    def __call__(self, k):
        return self.size

def identity(x: Absent) -> Absent:
    return x

@dataclass
class Damped(mp.Algorithm):
    damping: Absent = 1

    def update(self, users: Absent, v: Absent, k: int) -> Absent:
        return users.prox(v, self.damping)
"""


def test_annotations_need_make_sense_only_to_a_type_checker(tmp_path, write):
    # From Python 3.14 they are lazy without asking.
    lazily = "" if sys.version_info >= (3, 14) else "from __future__ import annotations"
    own = write("annotated.py", lazily + ANNOTATED)
    experiment = mp.Experiment(
        {"name": f"{own}:problem", "size": 2 if lazily else 2.0},
        users=3,
        network={"name": f"{own}:network", "scale": 1},
        algorithm={"name": f"{own}:Damped", "damping": 0.5},
        step={"name": f"{own}:Steps", "size": 1},
        iterations=100,
    )
    mp.sweep(experiment, {"seed": [0]}, output=tmp_path / "sweep")
    (file,) = (tmp_path / "sweep").glob("*.h5")
    np.testing.assert_allclose(next(iter(mp.load(file).values())).x, 2)
    sets = {"name": "FixedPoints", "mapping": {"name": f"{own}:identity"}}
    composed = mp.Experiment({"name": "operators", "sets": sets}, users=3, dimension=2, **RING)
    assert composed.run()["proximal-1"].status == "completed"
