"""Seeded problems with a known truth: linear programs by HiGHS, and the others by CVXPY."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, milp

import mpiprox as mp


@dataclass
class Program:
    cost: np.ndarray
    rows: np.ndarray
    sides: np.ndarray
    bounds: np.ndarray

    @classmethod
    def random(cls, seed, kind="optimal"):
        """Degenerate: small whole numbers, a repeated row, and tight sides with no multiplier."""
        rng = np.random.default_rng(seed)
        n, d = rng.integers(3, 14, 2)
        rows = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.6)
        rows = np.round(2 * rows) if seed % 2 else rows * 10 ** rng.uniform(-1, 1, (n, d))
        rows[-1] = rows[0]
        x = rng.integers(-3, 4, d).astype(float)

        def around(levels):
            room = rng.choice([0, 0, 2, np.inf], (2, len(levels)))
            prices = rng.integers(0, 3, room.shape) * (room == 0)
            return levels + room * [[-1], [1]], prices[0] - prices[1]

        (sides, y), (bounds, z) = around(rows @ x), around(x)
        cost = y @ rows + z
        if kind == "infeasible":
            weights = rng.integers(0, 3, n) * np.isfinite(sides[0])
            least = weights @ np.where(weights, sides[0], 0)
            # The new row is a sum of others, plus one coordinate that has a lower bound.
            bounds[0, 0], extra = x[0], np.eye(d)[0]
            rows = np.vstack((rows, weights @ rows + extra))
            sides = np.column_stack((sides, [-np.inf, least + x[0] - 10 ** rng.uniform(-2, 1)]))
        if kind == "unbounded":
            ray = np.append(1, rng.integers(-1, 2, d - 1))
            for limits, rates in (sides, rows @ ray), (bounds, ray):
                limits[0, rates < 0], limits[1, rates > 0] = -np.inf, np.inf
            cost = cost - ray * (cost @ ray + 10 ** rng.uniform(-2, 1)) / (ray @ ray)
        if kind == "any":
            cost = rng.integers(-3, 4, d).astype(float)
            sides = sides + rng.integers(-2, 3, n) * rows.any(axis=1) * (rng.random(n) < 0.2)
        return cls(cost, rows, sides, bounds)

    def truth(self):
        def highs(cost):
            constraints = LinearConstraint(self.rows, *self.sides)
            options = {"presolve": False}
            return milp(cost, constraints=constraints, bounds=self.bounds, options=options)

        if highs(0 * self.cost).status == 2:
            return "infeasible", None
        found = highs(self.cost)
        assert found.status in (0, 3), found.message
        return ("optimal", found.fun) if found.status == 0 else ("unbounded", None)

    def problem(self, users, by_column=1.0, by_row=1.0, by_cost=1.0):
        """In other units: its x times `by_column` is this program's."""
        by_row = np.full(len(self.rows), by_row)
        rows, sides = by_row[:, None] * self.rows * by_column, by_row * self.sides
        cost = mp.Linear(by_cost * self.cost * by_column / users)

        def user(i):
            own = np.array_split(np.arange(len(rows)), users)[i]
            slabs = mp.Slabs(scipy.sparse.csr_array(rows[own]), *sides[:, own])
            return mp.User(cost, [slabs, *[mp.Box(*self.bounds / by_column)] * (i == 0)])

        return mp.Problem(users, len(self.cost), user)

    def error(self, x, best):
        levels = self.rows @ x
        outside = np.append(levels - np.clip(levels, *self.sides), x - np.clip(x, *self.bounds))
        size = np.linalg.norm(self.sides[np.isfinite(self.sides)])
        return max(
            abs(self.cost @ x - best) / (1 + abs(best)), np.linalg.norm(outside) / (1 + size)
        )


def mixed_problem(seed, users=3, d=5):
    """Any operators, nested in any way. The sets share a point, and one user bounds the problem."""
    point = np.append(np.full(d - 1, 0.1), 1)

    def objective(rng, d, depth=0):
        rows, signs = rng.normal(size=(7, d)), rng.choice([-1, 1], 7)
        if rng.random() < 0.3:
            rows = scipy.sparse.csr_array(rows * (rows > 0))
        root = rng.normal(size=(2, d))
        choices = [
            lambda: mp.WeightedL1(rng.random(d), rng.normal(size=d)),
            lambda: mp.ElasticNet(rng.random(), rng.random(d)),
            lambda: mp.Linear(rng.normal(size=d), 2),
            lambda: mp.LeastSquares(rows, rng.normal(size=7)),
            lambda: mp.AbsoluteDeviation(rows, rng.normal(size=7)),
            lambda: mp.Hinge(rows, signs),
            lambda: mp.Logistic(rows, signs),
            lambda: mp.Huber(0.5, rng.normal(size=d)),
            lambda: mp.Quadratic(root.T @ root, rng.normal(size=d)),
            lambda: mp.EuclideanNorm(2, rng.normal(size=d)),
            lambda: mp.TotalVariation(0.5),
        ]
        nested = [
            lambda: mp.Scaled(objective(rng, d, depth + 1), 3 * rng.random()),
            lambda: mp.Shifted(objective(rng, d, depth + 1), rng.normal(size=d)),
            lambda: mp.Sliced(objective(rng, 2, depth + 1), rng.permutation(d)[:2]),
            lambda: mp.Sum([objective(rng, d, depth + 1) for _ in range(2)]),
        ]
        return rng.choice(nested if rng.random() < 0.6 - 0.2 * depth else choices)()

    def user(i):
        rng = np.random.default_rng([seed, i])
        rows, centres = rng.normal(size=(3, d)), rng.normal(size=(3, d))
        sets = [
            mp.HalfSpaces(rows, rows @ point + 0.3),
            mp.Hyperplanes(rows[0], rows[0] @ point),
            mp.Slabs(2 * np.eye(d)[:2], -1, 0.5),
            mp.Box(-0.5, 1.5),
            mp.Balls(centres, np.linalg.norm(centres - point, axis=1) + 0.3),
            mp.L1Ball(3),
            mp.SecondOrderCone(),
            mp.AffineSubspace(np.ones(d), point.sum()),
        ]
        f = objective(rng, d)
        if i == 0:
            f = mp.Sum([f, mp.ElasticNet(0, 0.5)])
        return mp.User(
            f, [sets[n] for n in rng.permutation(8)[: rng.integers(0, 3) * (seed % 3 > 0)]]
        )

    return mp.Problem(users, d, user)
