"""The standard methods as plain loops over users, written from the papers' recursions."""

from dataclasses import dataclass

import numpy as np

import mpiprox as mp
from mpiprox.kernels.streams import uniform
from tests.helpers import naive


@dataclass
class Ridge:
    """f_i(x) = ‖A_i x − b_i‖²/2 + ‖x‖²/10 + l1 ‖x‖₁."""

    a: np.ndarray
    b: np.ndarray
    l1: float = 0

    @classmethod
    def random(cls, users=9, rows=6, d=4, l1=0, seed=0):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(users, rows, d))
        return cls(a, a @ rng.normal(size=d) + rng.normal(size=(users, rows)), l1)

    def gradient(self, i, x):
        """Without the L1 term."""
        return self.hessian(i) @ x - self.b[i] @ self.a[i]

    def problem(self):
        users, _, d = self.a.shape

        def user(i):
            if self.l1:
                loss = mp.LeastSquares(self.a[i], self.b[i])
                return mp.User(mp.Sum([loss, mp.ElasticNet(self.l1, 0.2)]))
            rows = np.vstack((self.a[i], 0.2**0.5 * np.eye(d)))
            return mp.User(mp.LeastSquares(rows, np.append(self.b[i], np.zeros(d))))

        return mp.Problem(users, d, user)

    def start(self, sample):
        users, _, d = self.a.shape
        return np.array([4 * uniform(0, "start", i, sample, count=d) - 2 for i in range(users)])

    def hessian(self, i):
        return self.a[i].T @ self.a[i] + 0.2 * np.eye(self.a.shape[2])

    def gradients(self, x):
        return np.array([self.hessian(i) @ x[i] - self.b[i] @ self.a[i] for i in range(len(x))])

    def shrunk(self, z, step):
        return np.sign(z) * np.maximum(abs(z) - step * self.l1, 0)

    def prox(self, i, v, step):
        system = np.eye(len(v)) + step * self.hessian(i)
        return np.linalg.solve(system, v + step * self.b[i] @ self.a[i])

    def optimum(self):
        """By proximal gradient steps on the sum."""
        users, x = len(self.a), np.zeros(self.a.shape[2])
        hessian = np.mean([self.hessian(i) for i in range(users)], axis=0)
        pull, step = np.einsum("ir,ird->d", self.b, self.a) / users, 1 / np.linalg.norm(hessian, 2)
        for _ in range(2000):
            x = self.shrunk(x - step * (hessian @ x - pull), step)
        return x


def top(count):
    def compress(x):
        kept = sorted(range(len(x)), key=lambda j: -abs(x[j]))[:count]
        return np.array([x[j] if j in kept else 0 for j in range(len(x))])

    return compress


class Wire:
    """One round an iteration. `message` is as for `naive.iterates`."""

    def __init__(self, weights, sample, message=naive.exact_message, compress=lambda x: x):
        self.weights, self.sample, self.message, self.compress = weights, sample, message, compress
        self.sent = {}

    def hear(self, k, i, j, own):
        """What i hears of what j sent to it; `own` if that is lost."""
        history = {t: {j: sent[j, i], i: own} for t, sent in self.sent.items()}
        return self.message(history, k, i, j, self.sample)

    def mix(self, k, *arrays):
        w, users = self.weights(k), range(len(arrays[0]))
        coded = [np.concatenate([self.compress(array[j]) for array in arrays]) for j in users]
        self.sent[k] = {(j, i): coded[j] for j in users for i in users}
        exact, sums = np.hstack(arrays), []
        for i in users:
            others = (j for j in users if w[i, j] and j != i)
            sums.append(
                w[i, i] * exact[i] + sum(w[i, j] * self.hear(k, i, j, exact[i]) for j in others)
            )
        return np.split(np.array(sums), np.cumsum([a.shape[1] for a in arrays])[:-1], axis=1)


def dgd(f, wire, x, step):
    for k in range(10**6):
        yield x
        (mixed,) = wire.mix(k, x)
        x = f.shrunk(mixed - step / (k + 1) * f.gradients(x), step / (k + 1))


def extra(f, wire, x, step):
    yield x
    (mixed,) = wire.mix(0, x)
    z = mixed - step * f.gradients(x)
    for k in range(1, 10**6):
        old, old_mixed, x = x, mixed, f.shrunk(z, step)
        yield x
        (mixed,) = wire.mix(k, x)
        z = z + mixed - (old + old_mixed) / 2 - step * (f.gradients(x) - f.gradients(old))


def nids(f, wire, x, step):
    yield x
    z = x - step * f.gradients(x)
    for k in range(1, 10**6):
        old, x = x, f.shrunk(z, step)
        yield x
        message = 2 * x - old - step * (f.gradients(x) - f.gradients(old))
        z = z - x + (message + wire.mix(k, message)[0]) / 2


def gradient_tracking(f, wire, x, step):
    t = f.gradients(x)
    for k in range(10**6):
        yield x
        mixed_x, mixed_t = wire.mix(k, x, t)
        old, x = x, mixed_x - step * t
        t = mixed_t + f.gradients(x) - f.gradients(old)


def push_diging(f, wire, x, step):
    u, w, t = x, np.ones((len(x), 1)), f.gradients(x)
    for k in range(10**6):
        yield x
        u, w, t = wire.mix(k, u - step * t, w, t)
        old, x = x, u / w
        t = t + f.gradients(x) - f.gradients(old)


def admm(f, wire, x, rho, neighbours):
    z = {(i, j): rho * x[i] for i in range(len(x)) for j in neighbours[i]}
    for k in range(10**6):
        yield x
        reach = [1 / (rho * len(others)) for others in neighbours]
        pulls = [sum(z[i, j] for j in others) for i, others in enumerate(neighbours)]
        x = np.array([f.prox(i, reach[i] * pulls[i], reach[i]) for i in range(len(x))])
        wire.sent[k] = {(i, j): wire.compress(2 * rho * x[i] - z[i, j]) for i, j in z}
        for i, j in z:
            if wire.weights(k)[i, j] and (heard := wire.hear(k, i, j, None)) is not None:
                z[i, j] = (z[i, j] + heard) / 2


def choco(f, wire, x, step, gamma):
    """Every user keeps its own copy of each h_j."""
    users = range(len(x))
    copies = [np.zeros_like(x) for _ in users]
    for k in range(10**6):
        yield x
        x = x - step / (k + 1) * f.gradients(x)
        changes = [wire.compress(x[j] - copies[j][j]) for j in users]
        copies = [own + changes for own in copies]
        x = x + gamma * np.array([wire.weights(k)[i] @ copies[i] - copies[i][i] for i in users])
