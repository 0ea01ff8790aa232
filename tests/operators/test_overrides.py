"""An operator whose methods are overridden is called, and never replaced by its data."""

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.operators.objective import is_known_nonsmooth
from mpiprox.operators.objective_stack import stack_objectives
from mpiprox.operators.overrides import is_plain


class Renamed(mp.WeightedL1):
    pass


class Squared(mp.WeightedL1):
    def value(self, x):
        return super().value(x) ** 2


class Drawn(mp.Balls):
    value = "an attribute that means nothing to a set"

    def conic(self, x):
        return []


def test_only_the_methods_that_matter_make_an_operator_another_one():
    assert is_plain(Renamed(), mp.WeightedL1)
    assert not is_plain(Squared(), mp.WeightedL1)
    assert not is_plain(mp.Huber(), mp.WeightedL1)
    assert is_plain(Drawn([0, 0], 1), mp.Balls)
    assert not is_plain(Drawn([0, 0], 1), mp.Balls, "conic")


@pytest.mark.parametrize("neighbour", [mp.WeightedL1(), mp.Huber()])
def test_a_method_set_on_the_object_counts_whoever_shares_the_stack(neighbour):
    f = mp.WeightedL1()
    f.prox = lambda x, step: np.full(x.shape, 7.0)
    moved = stack_objectives([f, neighbour], 2).prox(np.ones((2, 1, 2)), 0.5)
    assert moved[0].tolist() == [[7, 7]]


def test_a_sum_keeps_a_term_that_redefines_a_sum():
    class Doubled(mp.Sum):
        def value(self, x):
            return 2 * super().value(x)

    f = Doubled([mp.WeightedL1(), mp.Linear(1)]) + mp.Linear(1)
    assert f.value(np.array([3.0])) == 2 * (3 + 3) + 3


def test_a_kink_is_known_only_of_a_built_in_formula():
    kinked = [
        *(Renamed(), mp.EuclideanNorm(), mp.GroupLasso([[0]]), mp.TotalVariation()),
        *(mp.NuclearNorm((1, 1)), mp.Hinge([1], 1), mp.AbsoluteDeviation([1], 0)),
    ]
    assert all(map(is_known_nonsmooth, kinked))
    assert not any(map(is_known_nonsmooth, [Squared(), mp.Objective(), mp.Linear(1), mp.Huber()]))
