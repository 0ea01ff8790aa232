"""An objective of one's own: the pinball loss, whose minimiser is a quantile.

Nine users hold one reading each, and agree on the 70% quantile of every coordinate.
"""

import numpy as np

import mpiprox as mp


class Pinball(mp.Objective):
    def __init__(self, reading, level):
        self.reading, self.slopes = reading, (-level, 1 - level)

    def value(self, x):
        return np.maximum(*(slope * (x - self.reading) for slope in self.slopes)).sum()

    def prox(self, x, step):
        return np.clip(self.reading, x - step * self.slopes[1], x - step * self.slopes[0])

    def conic(self, x):
        """Needed only for the central reference solution."""
        import cvxpy

        return cvxpy.sum(cvxpy.maximum(*(slope * (x - self.reading) for slope in self.slopes)))


def user(i):
    return mp.User(Pinball(np.random.default_rng(i).normal(size=4), 0.7), mp.Balls(np.zeros(4), 3))


mp.check_operator(user(0).objective, dimension=4)
problem = mp.Problem(9, 4, user)
result = mp.Experiment(
    problem, algorithm=["proximal", "primal-dual"], step=5, iterations=2000
).run()
for name, run in (result or {}).items():
    print(name, run.solution.round(3))
