"""Recover a piecewise-constant signal from fewer measurements than it has values.

Each of 6 sensors knows only its own 5 noisy measurements. Together they find the signal of least
total variation that agrees with every measurement to within the noise.
"""

import numpy as np

import mpiprox as mp

SENSORS, NOISE = 6, 0.01
signal = np.repeat([0.0, 2.0, -1.0, 0.5], 12)


def sensor(i):
    rng = np.random.default_rng(i)
    rows = rng.normal(size=(5, len(signal)))
    seen = rows @ signal + rng.uniform(-NOISE, NOISE, 5)
    return mp.User(mp.TotalVariation(1 / SENSORS), mp.Slabs(rows, seen - NOISE, seen + NOISE))


problem = mp.Problem(SENSORS, len(signal), sensor)
result = mp.Experiment(problem, algorithm="primal-dual", iterations=3000).run()
if result:
    print(f"largest error in the signal: {abs(result['primal-dual'].solution - signal).max():.3f}")
