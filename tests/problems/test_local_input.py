"""Bad coordinates, contributions and couplings get a message."""

import numpy as np
import pytest

import mpiprox as mp
from tests.helpers.overlaps import (
    Overlap,
)
from tests.helpers.runs import solve


def test_a_coupling_keeps_its_bounds_when_the_array_is_used_again():
    limits = np.array([1.0, 2.0])
    coupling = mp.Coupling(limits, limits)
    limits += 1
    np.testing.assert_array_equal(coupling.bounds(2), [[1, 2], [1, 2]])


def user_of(coordinates, **more):
    return mp.User(mp.WeightedL1(), coordinates=coordinates, **more)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Problem([user_of([0, 2])]), "no user holds coordinate 1 of x"),
        (lambda: mp.Problem([user_of([0])], names="ab", dimension=2), r"coordinate 1 \(b\)"),
        (lambda: mp.Problem([user_of([0]), user_of([1, 2])], 2), "user 2: x has 2 .* no 2"),
        (lambda: mp.Problem([user_of([-1])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([0, 0])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([0.5])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([True, False])]), "distinct numbers from 0"),
        (lambda: mp.Problem([user_of([])]), "at least one"),
        (lambda: mp.Problem([user_of([0], start=[1, 2])]), "dimension 2, but the user holds 1"),
        (lambda: mp.Problem([user_of([0], contribution=[1])]), "has no coupling"),
        (lambda: mp.Problem([user_of([0])], coupling=mp.Coupling(0)), "no user has a contribution"),
        (
            lambda: mp.Problem([user_of([0], contribution=[1, 2])], coupling=mp.Coupling(0)),
            "its contribution has dimension 2",
        ),
        (
            lambda: mp.Problem([user_of([0], contribution=[1])], coupling=mp.Coupling([0, 0])),
            "contribution has 1 rows, the coupling 2",
        ),
        (
            lambda: mp.Problem(
                [user_of([0], contribution=[1]), user_of([0], contribution=[[1], [2]])],
                coupling=mp.Coupling(0),
            ),
            "user 2 has 2 rows, and that of user 1 has 1",
        ),
        (
            lambda: mp.Problem([user_of([0], contribution=[[1], [0]])], coupling=mp.Coupling(1)),
            "row 1 of the coupling.*no user contributes",
        ),
        (lambda: user_of([0], contribution=[np.nan]), "contribution.* is NaN"),
        (lambda: mp.Coupling([0, 2], 1, names=["a", "b"]), "row 'b' of the coupling"),
        (lambda: mp.Coupling([0, 0], [1, 1, 1]), "2 lower bounds and 3 upper bounds"),
    ],
)
def test_bad_input_gets_a_message(make, message):
    with pytest.raises(mp.InputError, match=message):
        solve(make())


def test_holders_is_no_network_for_a_schedule():
    with pytest.raises(mp.InputError, match="`schedule` needs a network of links"):
        solve(Overlap.random(0, 3, False).problem(), network="holders", schedule="gossip")
