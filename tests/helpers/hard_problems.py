"""Seeded problems whose status is known by construction, and is easily mistaken."""

from fractions import Fraction

import numpy as np

import mpiprox as mp

D = 4


class Rough(mp.ConvexSet):
    """A projection that is good to seven digits, as an inner solver's would be."""

    def __init__(self, inner):
        self.inner = inner

    def project(self, x):
        return self.inner.project(x) + 1e-7 * np.linalg.norm(x) * np.sin(
            1e9 * x / abs(x).max(initial=1e-99)
        )


def _equations(rng, condition):
    left, right = (np.linalg.qr(rng.normal(size=(n, 2)))[0] for n in (2, D))
    return mp.AffineSubspace(rows := left * [1, 1 / condition] @ right.T, rows @ rng.normal(size=D))


#: Each takes a generator. The sets are of about unit size.
SETS = {
    "box": lambda rng: mp.Box(-rng.random(D), np.where(rng.random(D) < 0.7, 1, np.inf)),
    "half-space": lambda rng: mp.HalfSpaces(rng.normal(size=D), rng.normal()),
    "slab": lambda rng: mp.Slabs(rng.normal(size=D), -rng.random(), rng.choice([0, 1])),
    "affine": lambda rng: _equations(rng, 1),
    "ball": lambda rng: mp.Balls(rng.normal(size=D), 1 + rng.random()),
    "simplex": lambda rng: mp.Simplex(1 + rng.random()),
    "l1 ball": lambda rng: mp.L1Ball(1 + rng.random(), rng.normal(size=D)),
    "cone": lambda rng: mp.SecondOrderCone(),
    "semidefinite": lambda rng: mp.PositiveSemidefinite(2),
    "nuclear ball": lambda rng: mp.NuclearBall((2, 2), 1 + rng.random()),
    "sliced cone": lambda rng: mp.Sliced(mp.SecondOrderCone(), rng.permutation(D)[:3]),
    "sliced ball": lambda rng: mp.Sliced(mp.Balls([0, 0], 1), rng.permutation(D)[:2]),
    "sliced simplex": lambda rng: mp.Sliced(mp.Simplex(), rng.permutation(D)[:2]),
    "rough ball": lambda rng: Rough(mp.Balls(rng.normal(size=D), 1)),
    "rough cone": lambda rng: Rough(mp.SecondOrderCone()),
}


def _objective(rng, near):
    """Bounded below, and least somewhere around `near`."""
    target = near + 3 * rng.normal(size=D)
    return rng.choice(
        [
            mp.LeastSquares(np.eye(D), target),
            mp.WeightedL1(1, target),
            mp.EuclideanNorm(1, target),
            mp.Shifted(mp.ElasticNet(0, 1), target),
        ]
    )


def _face(rng, kind):
    """A set, a point on its boundary, and the unit normal there."""
    while True:
        convex_set, outside = SETS[kind](rng), 3 * rng.normal(size=D)
        touching = (convex_set.inner if isinstance(convex_set, Rough) else convex_set).project(
            outside
        )
        if (distance := np.linalg.norm(outside - touching)) > 0.1:
            return convex_set, touching, (outside - touching) / distance


def nearest_point(seed, kind):
    """A projection onto a set inside a loose box, and its least value."""
    rng = np.random.default_rng([seed, *kind.encode()])
    convex_set, target = SETS[kind](rng), rng.integers(-4, 5, D).astype(float)
    box = mp.Box(-20, 20) if seed % 2 else mp.Box(upper=20)
    users = [
        mp.User(mp.LeastSquares(np.eye(D), target)),
        mp.User(sets=convex_set),
        mp.User(sets=box),
    ]
    return mp.Problem(users), ((convex_set.project(target) - target) ** 2).sum() / 2


def meeting_sets(seed, kind, offset=0.0):
    """A set of this kind and a few others, all moved so that one point is on every boundary. Most
    have a loose box too, which makes any vector look like the sum of normals."""
    rng = np.random.default_rng([seed, *kind.encode()])
    point = offset * rng.normal(size=D) + rng.normal(size=D)
    users = [mp.User(_objective(rng, point))]
    for name in kind, *rng.choice(list(SETS), rng.integers(0, 3)):
        convex_set, touching, _ = _face(rng, name)
        users.append(mp.User(sets=mp.Shifted(convex_set, point - touching)))
    room = 10 ** rng.uniform(0, 2)
    boxes = [mp.Box(point - room, point + room), mp.Box(upper=point + room), ()]
    return mp.Problem([*users, mp.User(sets=boxes[seed % 3])])


def facing_sets(seed, kind, gap, offset=0.0):
    """A set, and a ball or a half-space at this distance from it. With no gap they just touch."""
    rng = np.random.default_rng([seed, *kind.encode()])
    point = offset * rng.normal(size=D) + rng.normal(size=D)
    convex_set, touching, normal = _face(rng, kind)
    nearest = point + gap * normal
    other = mp.Balls(nearest + normal, 1) if seed % 2 else mp.HalfSpaces(-normal, -normal @ nearest)
    users = [
        mp.User(_objective(rng, point), mp.Box(point - 10, point + 10) if seed % 3 else ()),
        mp.User(sets=mp.Shifted(convex_set, point - touching)),
        mp.User(sets=other),
    ]
    return mp.Problem(users)


def repeated_equations(seed, condition):
    """Two users hold the same nearly dependent equations, in different orders."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(D, D)))[0] for _ in range(2))
    rows, point = left * np.geomspace(1, 1 / condition, D) @ right, rng.normal(size=D)
    levels = rows @ point
    return mp.Problem(
        [
            mp.User(_objective(rng, point), mp.AffineSubspace(rows, levels)),
            mp.User(sets=[mp.AffineSubspace(rows[::-1], levels[::-1]), mp.Box(-9, 9)]),
        ]
    )


def trend(seed):
    """The Gram matrix and the linear term of a polynomial fit, far from the origin."""
    rng = np.random.default_rng(seed)
    times = rng.choice([100, 1990, 45_000]) + np.arange(float(rng.integers(12, 60)))
    rows = np.vander(times, rng.integers(3, 6))
    targets = np.sin(times / rng.uniform(2, 9)) + rng.normal(size=len(times)) * (seed % 2)
    return rows.T @ rows, -rows.T @ targets


def narrow_bowl(seed):
    """A matrix whose condition number is 1e8 to 1e16, and any linear term."""
    rng = np.random.default_rng(seed)
    d = rng.integers(2, 8)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    matrix = axes * np.geomspace(1, 10 ** -rng.uniform(8, 16), d) @ axes.T
    return (matrix + matrix.T) / 2, rng.normal(size=d)


def trough(seed):
    """A matrix of whole numbers that is singular, and a linear term outside its range."""
    rng = np.random.default_rng(seed)
    d = rng.integers(2, 8)
    root = rng.integers(-9, 10, (rng.integers(1, d), d)) * 2.0 ** rng.integers(-6, 7, d)
    return root.T @ root, rng.normal(size=d)


def exact_least(matrix, linear):
    """Of xᵀ matrix x / 2 + ⟨linear, x⟩, in fractions; None unless the matrix is definite."""
    rows, least = [list(map(Fraction, row)) for row in np.c_[matrix, linear].tolist()], 0
    while rows:
        (pivot, *rest), *rows = rows
        if pivot <= 0:
            return None
        least -= rest[-1] ** 2 / pivot / 2
        rows = [
            [a - first / pivot * b for a, b in zip(row, rest, strict=True)] for first, *row in rows
        ]
    return float(least)
