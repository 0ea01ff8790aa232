"""Models from CVXPY that pdhg lifts to cones.

format_2/cvxpy.h5 holds the `experiment` after 10 iterations. That release called CVXPY for them.
"""

import cvxpy as cp
import numpy as np

import mpiprox as mp


def model(i, x):
    """Some ranks have no user that is lifted."""
    rng = np.random.default_rng(i)
    a, b = rng.normal(size=(5, x.size)), rng.normal(size=5)
    if i == 0:
        return cp.norm(a @ x - b) + cp.sum_squares(cp.pos(a @ x)) - cp.log(x[0] + 2), [x >= -1]
    if i == 1:
        return cp.power(x[1], 1.5), [cp.norm(x) <= 9, cp.log_sum_exp(a @ x) <= 1.8]
    return cp.sum(cp.huber(a @ x - 3 * b)) + cp.sum_squares(x), [cp.norm1(x) <= 5]


def user(i):
    x = cp.Variable(4)
    return mp.from_cvxpy(x, *model(i, x))


def experiment(**keys):
    keys = {"algorithm": "pdhg", "samples": 1, "record_every": 500} | keys
    return mp.Experiment(mp.Problem(4, 4, user), **keys)
