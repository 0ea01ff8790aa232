"""Fusing is safe only if nothing in a tile reads the points before the kernels have filled them."""

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.operators.objective_stack import SeparableStack, stack_objectives
from mpiprox.operators.set_stack import BallPiece, Labels, SlabPiece, stack_sets
from mpiprox.runtime.tile import can_fuse


class OwnProx(mp.WeightedL1):
    def prox(self, x, step):
        return x


class OwnProjection(mp.Balls):
    def project(self, x):
        return x


BALL = mp.Balls([0, 0], 1)


@pytest.mark.parametrize(
    ("user", "fuses"),
    [
        (mp.User(), True),
        (mp.User(mp.ElasticNet(), [BALL, mp.HalfSpaces([1, 1], 0)]), True),
        (mp.User(mp.Huber(), BALL), False),
        (mp.User(OwnProx(), BALL), False),
        (mp.User(mp.WeightedL1(), [BALL, mp.Box(0, 1)]), False),
        (mp.User(mp.WeightedL1(), OwnProjection([0, 0], 1)), False),
    ],
)
def test_a_user_fuses_just_when_all_its_operators_go_into_tables(user, fuses):
    objective = stack_objectives([user.objective], 2)
    pieces = stack_sets([user.sets], Labels(0, np.arange(1), range(1)), 2).pieces
    sets_in_tables = all(isinstance(piece, BallPiece | SlabPiece) for piece in pieces)
    assert can_fuse(user) == fuses
    assert (isinstance(objective, SeparableStack) and sets_in_tables) == fuses
