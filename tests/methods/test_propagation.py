"""The bounds that slabs imply, against those that HiGHS finds."""

import numpy as np
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.methods.pdhg import PDHG

D = 5


def implied_box(rows, lower, upper, box):
    boxes = []

    class Observed(PDHG):
        def start(self, users, x):
            state = super().start(users, x)
            boxes.append(self._implied_bounds.boxes[-1])
            return state

    slabs = [mp.Slabs(rows[i::2], lower[i::2], upper[i::2]) for i in range(2)]
    users = [mp.User(sets=[own, mp.Box(*box)]) for own in slabs]
    mp.Experiment(mp.Problem(users, D), algorithm=Observed, samples=1, iterations=1).run()
    return boxes[0]


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1))
def test_no_feasible_point_is_cut_off(seed):
    rng = np.random.default_rng(seed)
    point = rng.normal(size=D)
    rows = rng.normal(size=(6, D)) * (rng.random((6, D)) < 0.4)
    rows[np.arange(6), rng.integers(0, D, 6)] = 1
    lower, upper = rows @ point + [[-1], [1]] * rng.choice([0, 1, np.inf], (2, 6))
    box = point + [[-1], [1]] * rng.choice([2, np.inf], (2, D))
    found = implied_box(rows, lower, upper, box)
    constraints = scipy.optimize.LinearConstraint(rows, lower, upper)
    for side, j in np.argwhere(np.isfinite(found)):
        sign = 1 - 2 * side
        best = scipy.optimize.milp(sign * np.eye(D)[j], bounds=tuple(box), constraints=constraints)
        assert sign * found[side, j] <= best.fun + 1e-9


def test_a_bound_is_carried_along_a_chain_of_rows():
    steps = np.eye(D - 1, D, 1) - np.eye(D - 1, D)
    box = [[0, *[-np.inf] * (D - 1)], [1, *[np.inf] * (D - 1)]]
    found = implied_box(steps, np.full(D - 1, -np.inf), np.full(D - 1, 2), box)
    np.testing.assert_allclose(found, [box[0], [1, 3, 5, 7, 9]], rtol=1e-4)
