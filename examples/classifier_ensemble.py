"""Weigh 30 classifiers so that few of them are used, with the examples spread over 6 sites.

Each site penalises the squared error of the weighted vote on its own examples, and the L1 norm of
the weights, which must not be negative. Only the first 5 classifiers are any good.
"""

import numpy as np

import mpiprox as mp

SITES, CLASSIFIERS = 6, 30
accuracy = np.where(np.arange(CLASSIFIERS) < 5, 0.85, 0.55)


def site(i):
    rng = np.random.default_rng(i)
    labels = rng.choice([-1, 1], 50)
    votes = labels[:, None] * np.where(rng.random((50, CLASSIFIERS)) < accuracy, 1, -1)
    return mp.User(mp.Sum([mp.LeastSquares(votes, labels), mp.WeightedL1(4)]), mp.Box(lower=0))


problem = mp.Problem(SITES, CLASSIFIERS, site)
result = mp.Experiment(problem, algorithm="primal-dual", iterations=400).run()
if result:
    print("classifiers in use:", np.flatnonzero(result["primal-dual"].solution > 1e-4))
