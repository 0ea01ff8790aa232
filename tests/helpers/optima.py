"""Optima found by CVXPY, to compare runs and operators with."""

import functools

import cvxpy as cp
import numpy as np

from mpiprox.operators.conic import solve
from tests.helpers.small_problems import INSTANCE


def optimum(objective, constraints=lambda x: [], size=5):
    x = cp.Variable(size)
    program = cp.Problem(cp.Minimize(objective(x)), constraints(x))
    assert solve(program) == "optimal"
    return x.value, program.value


def nearest(point, penalty=lambda x: 0, constraints=lambda x: []):
    x = cp.Variable(len(point))
    program = cp.Problem(cp.Minimize(penalty(x) + cp.sum_squares(x - point) / 2), constraints(x))
    assert solve(program) == "optimal"
    return x.value


def inside_all_balls(x):
    return [cp.norm(x - INSTANCE.c[at]) <= INSTANCE.r[at] for at in np.ndindex(INSTANCE.r.shape)]


@functools.cache
def instance_optimum():
    return optimum(
        lambda x: sum(a @ cp.abs(x - b) for a, b in zip(INSTANCE.a, INSTANCE.b, strict=True)),
        inside_all_balls,
    )
