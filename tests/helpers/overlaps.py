"""Seeded problems whose users hold overlapping parts of x, with CVXPY's answers to them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

import mpiprox as mp
from tests.helpers.random_problems import mixed_problem


def random_coordinates(rng, users, d):
    """Each user holds two or more, in no order. Nearly all hold coordinate 0."""
    held = [{*rng.permutation(d)[: rng.integers(2, 5)].tolist()} for _ in range(users)]
    for own in held[1:]:
        own.add(0)
    for j in range(d):
        held[rng.integers(users)].add(j)
    return [rng.permutation(sorted(own)) for own in held]


@dataclass
class Overlap:
    """Any operators. The objective is strongly convex, and the constraints have room to spare."""

    users: list
    dimension: int
    coupling: mp.Coupling | None
    #: The coupling as one matrix for all of x.
    matrix: np.ndarray

    @classmethod
    def random(cls, seed, users, coupled, d=9):
        rng = np.random.default_rng(seed)
        point = rng.uniform(-0.3, 0.3, d)
        matrix = np.zeros((3, d))
        built = []
        for i, own in enumerate(random_coordinates(rng, users, d)):
            objective = mixed_problem(seed + i, 1, len(own)).user(0).objective
            rows, centres = rng.normal(size=(2, 2, len(own)))
            sets = [
                mp.HalfSpaces(rows, rows @ point[own] + 0.3),
                mp.Slabs(2 * np.eye(len(own))[0], -1, 0.7),
                mp.Box(-0.5, rng.uniform(0.4, 1)),
                mp.Balls(centres, np.linalg.norm(centres - point[own], axis=1) + 0.3),
                mp.L1Ball(0.3 * len(own) + 0.2),
            ]
            contribution = None
            if coupled and (i == 0 or rng.random() < 0.7):
                in_row = (rng.random((3, 1)) < 0.7) | (i == 0)
                contribution = rng.normal(size=(3, len(own))) * in_row
                matrix[:, own] += contribution
                if i % 2:
                    contribution = scipy.sparse.csr_array(contribution)
            chosen = [sets[n] for n in rng.permutation(5)[: rng.integers(0, 3)]]
            built.append(mp.User(objective, chosen, coordinates=own, contribution=contribution))
        level = matrix @ point
        coupling = (
            mp.Coupling(level - [0, np.inf, 0.1], level + np.arange(3) / 10) if coupled else None
        )
        return cls(built, d, coupling, matrix)

    def problem(self):
        """Through `user(i)`, so that nothing shows it to be local in advance."""
        users = self.users
        return mp.Problem(len(users), self.dimension, users.__getitem__, coupling=self.coupling)

    def truth(self):
        """x*, f* and the prices."""
        import cvxpy as cp

        x = cp.Variable(self.dimension)
        objective = sum(user.objective.conic(x[user.coordinates]) for user in self.users)
        constraints = [
            constraint
            for user in self.users
            for part in user.sets
            for constraint in part.conic(x[user.coordinates])
        ]
        if self.coupling:
            total = cp.Variable(3)
            finite = np.isfinite(self.coupling.lower)
            constraints += [total[finite] >= self.coupling.lower[finite]]
            constraints += [total <= self.coupling.upper, self.matrix @ x == total]
        value = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
        return x.value, value, constraints[-1].dual_value if self.coupling else None


def split_program(program, users, seed, coupled=False):
    """A `Program` whose rows go to the users in turn, each with only the columns that it needs. If
    `coupled`, the first two rows are a coupling instead."""
    rng = np.random.default_rng(seed)
    first = 2 if coupled else 0
    d = len(program.cost)
    owner = rng.integers(users, size=d)
    built = []
    for i in range(users):
        rows = slice(first + i, None, users)
        is_held = program.rows[rows].any(axis=0) | (owner == i)
        is_held[rng.integers(d)] = True
        own = np.flatnonzero(is_held)
        owns = owner[own] == i
        lower, upper = np.where(owns, program.bounds[:, own], [[-np.inf], [np.inf]])
        sets = [mp.Slabs(program.rows[rows][:, own], *program.sides[:, rows]), mp.Box(lower, upper)]
        contribution = program.rows[:2, own] * owns if coupled else None
        cost = mp.Linear(program.cost[own] * owns)
        built.append(mp.User(cost, sets, coordinates=own, contribution=contribution))
    return mp.Problem(built, coupling=mp.Coupling(*program.sides[:, :2]) if coupled else None)


def masked_weights(weights, holds):
    """For each coordinate, W among its holders: (d, users, users). `holds` is (users, d)."""
    both = holds.T[:, :, None] & holds.T[:, None, :]
    masked = weights * both * (1 - np.eye(len(weights)))
    return masked + np.eye(len(weights)) * (1 - masked.sum(axis=2, keepdims=True))


def holdings_of(result):
    """Who holds what in a result, relays too: (users, d)."""
    part = result.part("holdings")
    holds = np.zeros((part.user.max() + 1, part.coordinate.max() + 1), bool)
    holds[part.user, part.coordinate] = True
    return holds


def pulled_to(centres, held, **more):
    """User i has ‖x − centres[i]‖²/2 in what it holds."""
    return [
        mp.User(mp.Shifted(mp.ElasticNet(0, 1), centre), coordinates=own, **more)
        for centre, own in zip(centres, held, strict=True)
    ]


def star_of(users, private=2):
    """All hold coordinate 0, and each some of its own."""

    def user(i):
        own = range(1 + private * i, 1 + private * (i + 1))
        return mp.User(mp.Huber(5, centre=i / users), coordinates=[0, *own])

    return mp.Problem(users, 1 + private * users, user)
