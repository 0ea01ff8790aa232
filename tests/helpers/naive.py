"""The methods as plain loops over users, with a dense W. They share only the random numbers with
the package."""

from dataclasses import dataclass

import numpy as np

import mpiprox as mp
from mpiprox.kernels.streams import uniform


@dataclass
class Instance:
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    r: np.ndarray

    @classmethod
    def random(cls, users=9, d=5, sets=4, seed=0):
        rng = np.random.default_rng(seed)
        shapes = (users, d), (users, d), (users, sets, d), (users, sets)
        a, b, c, r = (rng.random(shape) for shape in shapes)
        return cls(a, 2 * b, (c - 0.5) / d**0.5, 0.5 + r / 2)

    def problem(self):
        def user(i):
            return mp.User(mp.WeightedL1(self.a[i], self.b[i]), mp.Balls(self.c[i], self.r[i]))

        return mp.Problem(*self.a.shape, user)

    def start(self, sample, seed=0):
        users, d = self.a.shape
        return np.array([4 * uniform(seed, "start", i, sample, count=d) - 2 for i in range(users)])

    def prox(self, i, v, step):
        return self.b[i] + np.sign(v - self.b[i]) * np.maximum(
            abs(v - self.b[i]) - step * self.a[i], 0
        )

    def descend(self, i, v, step):
        return v - step * self.a[i] * np.sign(v - self.b[i])

    def project(self, i, j, v):
        length = np.linalg.norm(v - self.c[i, j])
        return (
            v
            if length <= self.r[i, j]
            else self.c[i, j] + (v - self.c[i, j]) * self.r[i, j] / length
        )

    def measures(self, x):
        """F, D and the disagreement of each user."""
        swept = x.copy()
        for i, j in np.ndindex(self.r.shape):
            swept[i] = self.project(i, j, swept[i])
        apart = np.linalg.norm([x - swept, x - x.mean(axis=0)], axis=2)
        return (self.a * abs(x - self.b)).sum(axis=1), *apart


def paper_weights(users):
    w = np.zeros((users, users))
    for first in range(0, users, 3):
        for i in range(4):
            for j in range(4):
                w[(first + i) % users, (first + j) % users] += 3 / 8 if {i, j} <= {1, 2} else 1 / 8
    return w


def metropolis(users, edges):
    w, degree = np.zeros((users, users)), np.bincount(np.ravel(edges).astype(int), minlength=users)
    for i, j in edges:
        w[i, j] = w[j, i] = 1 / (1 + max(degree[i], degree[j]))
    return w + np.diag(1 - w.sum(axis=1))


def ring_edges(users):
    return [(i, (i + 1) % users) for i in range(users)]


def without(w, is_down):
    w = w.copy()
    for i, j in zip(*np.nonzero(w), strict=True):
        if i != j and is_down(i, j):
            w[i, i], w[i, j] = w[i, i] + w[i, j], 0
    return w


def failing(w, probability, burst=1, seed=0):
    def is_down(k, i, j):
        ends = min(i, j), max(i, j)
        phase = int(burst * uniform(seed, "phase", *ends)[0])
        return uniform(seed, "link", *ends, start=(k + phase) // burst)[0] < probability

    return lambda k: without(w, lambda i, j: is_down(k, i, j))


def exact_message(history, k, i, j, sample):
    return history[k][j]


def iterates(
    instance,
    weights,
    iterations,
    sample,
    algorithm="proximal",
    step=lambda k: 1 / (k + 1),
    projections=1,
    message=exact_message,
    choose=None,
):
    """Every x(k) of one of the paper's algorithms. `message` is what i hears from j."""
    history, (users, sets) = [instance.start(sample)], instance.r.shape
    move = instance.prox if algorithm == "proximal" else instance.descend
    for k in range(iterations):
        w, following = weights(k), []
        for i in range(users):
            heard = {j: message(history, k, i, j, sample) for j in np.flatnonzero(w[i]) if j != i}
            x = move(i, w[i, i] * history[k][i] + sum(w[i, j] * heard[j] for j in heard), step(k))
            for luck in uniform(0, "draw", i, sample, start=k * projections, count=projections):
                x = instance.project(i, choose(luck) if choose else int(luck * sets), x)
            following.append(x)
        history.append(np.array(following))
    return np.array(history)


def primal_dual_iterates(instance, weights, iterations, sample, tau, sigma_0, sigma_1, up=1):
    """With draws that favour, from each hundredth iteration on, the sets with a dual."""
    x, (users, sets) = instance.start(sample), instance.r.shape
    history, favoured = [x], [[] for _ in range(users)]
    z, z_bar, y = np.zeros_like(x), np.zeros_like(x), np.zeros(instance.c.shape)
    for k in range(1, iterations + 1):
        x = np.array([instance.prox(i, x[i] - tau * z_bar[i], tau) for i in range(users)])
        history.append(x)
        for i in range(users):
            if k % 100 == 0:
                favoured[i] = [j for j in range(sets) if y[i, j].any()]
            luck, liked = uniform(0, "draw", i, sample, start=k)[0], favoured[i]
            if not liked:
                j, p = int(luck * sets), 1 / sets
            else:
                j = int(2 * luck * sets) if luck < 0.5 else liked[int((2 * luck - 1) * len(liked))]
                p = 0.5 / sets + 0.5 * (j in liked) / len(liked)
            du = sigma_0 * (x[i] - weights(k)[i] @ x)
            q = x[i] + y[i, j] / (sigma_1 * p)
            fresh = sigma_1 * p * (q - instance.project(i, j, q))
            dy, y[i, j] = fresh - y[i, j], fresh
            z[i] += du + dy
            z_bar[i] = z[i] + du / up + dy / p
    return np.array(history)


def faulty(names):
    def message(history, k, i, j, sample):
        def luck(name, **details):
            return uniform(0, f"fault {names.index(name)}", i, j, k, **details)

        if "loss" in names and luck("loss")[0] < 0.3:
            return history[k][i]
        x = history[max(0, k - int(4 * luck("delay")[0])) if "delay" in names else k][j]
        for name in names:
            if name == "noise":
                u = luck("noise", start=2 * len(x) * sample, count=2 * len(x))
                x = x + 0.1 * np.sqrt(-2 * np.log(1 - u[::2])) * np.cos(2 * np.pi * u[1::2])
            elif name == "quantisation":
                x = 0.037 * np.round(x / 0.037)
        return x

    return message


FAULTS = {
    "loss": {"probability": 0.3},
    "delay": {"most": 3},
    "noise": {"deviation": 0.1},
    "quantisation": {"resolution": 0.037},
}
