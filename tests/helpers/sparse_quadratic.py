"""The experiment that format_2/quadratic.h5 holds after 100 iterations. That release kept a sparse
Quadratic as rows, so its checkpoint has other parts than today's."""

import numpy as np
import scipy.sparse

import mpiprox as mp

MATRIX = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(8, 8))


def user(i):
    # Only one rank has rows that do not fit.
    f = mp.Quadratic(MATRIX) if i == 0 else mp.Linear(np.eye(8)[i])
    return mp.User(f, [mp.HalfSpaces([np.ones(8)], 100), mp.Box(-50, 50)])


def experiment(**keys):
    keys = {"algorithm": "pdhg", "samples": 1, "tolerance": 1e-9} | keys
    return mp.Experiment(mp.Problem(4, 8, user), **keys)
