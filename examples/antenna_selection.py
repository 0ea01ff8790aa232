"""Pick few of 12 antennas that still pass one direction and suppress the interferers.

x holds the real and imaginary part of each antenna's weight. The sum of the weights' moduli, their
L1 norm as complex numbers, switches antennas off. Each user knows one direction.
"""

import numpy as np

import mpiprox as mp

ANTENNAS, LEAK = 12, 0.1
positions = np.sort(np.random.default_rng(0).uniform(0, 12, ANTENNAS))
angles = np.radians([10, -50, -20, 40])
moduli = mp.GroupLasso(np.arange(2 * ANTENNAS).reshape(-1, 2), 1 / len(angles))


def direction(i):
    steering = np.exp(2j * np.pi * positions * np.sin(angles[i]))
    response = np.array([steering, 1j * steering]).view(float)
    wanted = mp.Hyperplanes(response, [1, 0]) if i == 0 else mp.Slabs(response, -LEAK, LEAK)
    return mp.User(moduli, wanted)


problem = mp.Problem(len(angles), 2 * ANTENNAS, direction)
result = mp.Experiment(problem, algorithm="primal-dual", iterations=3000).run()
if result:
    weights = result["primal-dual"].solution.view(complex)
    print("antennas in use:", np.flatnonzero(abs(weights) > 1e-3))
