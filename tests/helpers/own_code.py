"""A problem and methods in Python. Both releases wrote released/format_*/own_* from them."""

import numpy as np

import mpiprox as mp


class Near(mp.Objective):
    smoothness = 1.0

    def __init__(self, centre, slip=0.0):
        self.centre = np.array(centre, float)
        self.slip = [slip]

    def value(self, x):
        return float(((x - self.centre) ** 2).sum() / 2)

    def subgradient(self, x):
        return x - self.centre + self.slip[0]

    def prox(self, x, t):
        return (x + t * (self.centre - self.slip[0])) / (1 + t)

    def conic(self, x):
        import cvxpy

        return cvxpy.sum_squares(x - self.centre) / 2


class Damped(mp.Algorithm):
    def __init__(self, options):
        self.options = options

    def update(self, users, v, k):
        damping = self.options["damping"] if k >= self.options.get("from", 0) else 1
        return users.project(users.prox(v, damping * self.step(k)), k)


def problem(slip=0.0, radius=2.0):
    return mp.Problem(4, 2, lambda i: mp.User(Near([i, 1], slip), [mp.Balls([[0, 0]], [radius])]))


def experiment(slip=0.0, **keys):
    methods = [Damped({"damping": 0.5}), "primal-dual"]
    defaults = {"problem": problem(slip), "algorithm": methods, "step": 1, "iterations": 30}
    return mp.Experiment(**defaults | keys)


def sweep(folder, slip=0.0, **keys):
    methods = [Damped({"damping": 0.5}), Damped({"damping": 0.25})]
    return mp.sweep(experiment(slip, **keys), {"algorithm": methods}, output=folder)
