from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from mpiprox.common.status import Status
from mpiprox.operators.conic_form import Solution, checked_answer


@pytest.mark.parametrize(("slope", "outcome"), [(1 - 1e-7, None), (1, Status.INFEASIBLE)])
def test_a_rough_certificate_does_not_outweigh_a_feasible_point(slope, outcome):
    """Two half-planes that meet far away, or not at all."""
    data = {
        "A": scipy.sparse.csc_array([[1.0, -1], [-1, slope]]),
        "b": np.array([-1.0, -1]),
        "c": np.array([0.0, 1]),
        "dims": SimpleNamespace(zero=0, nonneg=2, soc=[], psd=[], exp=0, p3d=[]),
    }
    rest = {"s": np.zeros(2), "z": np.ones(2), "obj_val": 0.0}
    point = Solution(x=np.array([3e7 - 1, 3e7]), outcome=Status.SOLVED_CENTRALLY, **rest)
    ray = Solution(x=np.zeros(2), outcome=Status.INFEASIBLE, **rest)
    attempts = iter([point, ray])
    found = checked_answer(data, lambda _: next(attempts), 0)
    assert (found and found.outcome) == outcome
