"""Find a common Lyapunov matrix for linear systems that different users know.

User i alone knows the system dx/dt = A_i x. Together they find the smallest P ⪰ I, in the Frobenius
norm, with A_iᵀP + P A_i ⪯ −I for every i. Then xᵀP x falls along every one of the systems, so
switching between them in any way is stable.

The unknown is a stack of matrices: P, and for each user a slack S_i = −(A_iᵀP + P A_i). That turns
its matrix inequality into an affine subspace and a cone, both of which are easy to project onto.
"""

import numpy as np

import mpiprox as mp

USERS, N = 4, 3
SHAPE = 1 + USERS, N, N
#: The coordinates of x that hold each matrix of the stack.
places = np.arange(np.prod(SHAPE)).reshape(1 + USERS, N * N)
identity = np.eye(N)
at_least_identity = mp.Shifted(mp.PositiveSemidefinite(N), identity.ravel())


def system(i):
    shared = np.array([[-1, 2, 0], [0, -1.5, 1], [0, 0, -1]])
    return shared + 0.15 * np.random.default_rng(i).normal(size=(N, N))


def user(i):
    a, p, slack = system(i), places[0], places[1 + i]
    # By rows, AᵀP + P A is this matrix times P.
    lyapunov = np.kron(a.T, identity) + np.kron(identity, a.T)
    defines_slack = mp.AffineSubspace(np.hstack([lyapunov, np.eye(N * N)]), 0)
    sets = [
        mp.Sliced(defines_slack, [*p, *slack]),
        mp.Sliced(at_least_identity, slack),
        mp.Sliced(at_least_identity, p),
    ]
    return mp.User(mp.Sliced(mp.ElasticNet(l1=0, l2=1), p) / USERS, sets)


problem = mp.Problem(USERS, user=user, shape=SHAPE)
result = mp.Experiment(problem, algorithm="pdhg", tolerance=1e-9, iterations=100_000).run()
if result:
    run = result["pdhg"]
    print(run.status)
    print(run.solution[0].round(4))
