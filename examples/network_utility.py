"""Share the capacity of 9 links among 6 sources, so that their total utility is greatest.

Source i alone knows its utility, which is concave and piecewise linear in its rate x_i: full
value up to its demand, and a fifth of that beyond. It knows only the links on its own route.
"""

import numpy as np

import mpiprox as mp

SOURCES, LINKS = 6, 9
rng = np.random.default_rng(1)
routes, capacity = rng.random((LINKS, SOURCES)) < 0.4, rng.uniform(2, 5, LINKS)
routes[range(SOURCES), range(SOURCES)] = True


def source(i):
    value, demand = np.random.default_rng(i).uniform(1, 2, 2)
    own = np.eye(SOURCES)[i]
    cost = mp.Sum([mp.WeightedL1(0.4 * value * own, demand), mp.Linear(-0.6 * value * own)])
    used = routes[:, i]
    return mp.User(cost, [mp.HalfSpaces(routes[used], capacity[used]), mp.HalfSpaces(-own, 0)])


problem = mp.Problem(SOURCES, SOURCES, source)
result = mp.Experiment(problem, algorithm="primal-dual", iterations=2000).run()
if result:
    print("rates:", result["primal-dual"].solution.round(3))
