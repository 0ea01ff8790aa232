"""Data, variables and two short cuts for the tests of from_cvxpy."""

import cvxpy as cp
import numpy as np
import scipy.sparse

import mpiprox as mp

RNG = np.random.default_rng(0)
A, B, Y = RNG.normal(size=(9, 6)), RNG.normal(size=9), RNG.choice([-1.0, 1.0], 9)
W, C, M = 0.5 + RNG.random(6), RNG.normal(size=6), RNG.normal(size=(2, 3))
SPARSE = scipy.sparse.csr_array(A * (abs(A) > 0.9))
x, X, S = cp.Variable(6), cp.Variable((2, 3)), cp.Variable((3, 3), symmetric=True)
SQUARE = cp.Variable((2, 2))


def value_at(expression, variable, point):
    variable.value = point.reshape(variable.shape)
    value, variable.value = expression.value, None
    return value


def solved(users, **keys):
    keys = {"algorithm": "pdhg", "tolerance": 1e-7, "iterations": 20_000} | keys
    (run,) = mp.Experiment(mp.Problem(users), **keys).run().values()
    return run
