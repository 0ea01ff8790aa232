import contextlib

import numpy as np
import pytest

import mpiprox as mp


class Breaks(mp.Objective):
    """Works until its step is 1/8, which is at k = 7."""

    def __init__(self, how):
        self.how = how

    def value(self, x):
        return 0.0

    def prox(self, x, step):
        return self.how(x) if step == 1 / 8 else x


def failing(how, d=3, **settings):
    problem = mp.Problem(12, d, lambda i: mp.User(Breaks(how) if i == 10 else None))
    defaults = {"algorithm": "proximal", "step": 1, "iterations": 10**6, "record_every": 10**6}
    return mp.Experiment(problem, **defaults | settings)


@pytest.mark.parametrize(
    "settings", [{}, {"d": 20_000}, {"schedule": "gossip"}, {"record_every": 1}]
)
def test_an_exception_on_one_rank_is_raised_on_all(settings, comm):
    with pytest.raises(
        mp.RunError, match=r"ZeroDivisionError.*test_ending_together.py, line"
    ) as caught:
        failing(lambda x: 1 // 0, **settings).run()
    assert len(set(comm.allgather(str(caught.value)))) == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("settings", [{}, {"record_every": 1}, {"iterations": 8}])
def test_a_non_finite_estimate_is_named(bad, settings):
    with pytest.raises(mp.RunError, match="user 11 is not finite at iteration 8;"):
        failing(lambda x: x + bad, **settings).run()


@pytest.mark.parametrize(
    ("how", "words"), [(lambda x: x[:1], "shape"), (lambda x: None, "lack a return")]
)
def test_a_wrong_result_of_an_operator_is_refused(how, words):
    with pytest.raises(mp.InputError, match=f"Breaks.prox.*{words}"):
        failing(how).run()


def test_bad_data_of_one_user_is_refused_on_all_ranks():
    problem = mp.Problem(8, 2, lambda i: mp.User(sets=mp.Balls([0, 0], -1 if i == 6 else 1)))
    with pytest.raises(mp.InputError, match="user 7: radius is -1"):
        mp.Experiment(problem).run()


def test_a_schedule_that_goes_wrong_later_is_refused_then():
    def schedule(k):
        return np.full((6, 6), 1 / 6 if k != 300 else 0.2)

    with pytest.raises(mp.InputError, match="k = 300: not doubly stochastic"):
        mp.Experiment(users=6, dimension=2, samples=1, schedule=schedule).run()


def test_the_communicator_works_after_a_failure(comm):
    with pytest.raises(mp.RunError):
        failing(lambda x: 1 // 0, d=20_000).run()
    assert comm.allreduce(1) == comm.size
    assert (failing(lambda x: x, iterations=20).run() is None) == (comm.rank > 0)


def test_ranks_that_build_different_networks_are_refused(comm):
    experiment = mp.Experiment(users=9, iterations=1, network="path" if comm.rank else "ring")
    with (
        pytest.raises(mp.InputError, match="different networks")
        if comm.size > 1
        else contextlib.nullcontext()
    ):
        assert len(experiment.run()) == 4
