"""A test of an objective or set against the inequalities that define it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.checks import checked_result
from mpiprox.operators.convex_set import ConvexSet, project_points
from mpiprox.operators.foreign import adopted
from mpiprox.operators.implicit_sets import FixedPoints
from mpiprox.operators.objective import Objective, batched_objective, has

#: A property's name, and two sides of an inequality `left ≤ right` that it implies.
_Claims = Iterator[tuple[str, Any, Any]]


def check_operator(
    operator: Objective | ConvexSet,
    dimension: int,
    *,
    trials: int = 100,
    tolerance: float = 1e-8,
    seed: int = 0,
) -> dict[str, float]:
    """Test an objective or a set at random points, against the inequalities that define it.

    These are the subgradient inequality, the optimality condition of the prox or the projection,
    and firm nonexpansiveness.

    Args:
        operator: An `Objective`, a `ConvexSet` or a PyProximal operator.
        dimension: The length of the points.
        trials: How many pairs of points to try.
        tolerance: The largest relative violation that counts as rounding.
        seed: The seed of the points.

    Returns:
        The properties that were tested, each with its largest relative violation.

    Raises:
        InputError: If the operator breaks a property.

    >>> "idempotence" in check_operator(mp.Simplex(), dimension=4)
    True
    """
    operator = adopted(operator)
    if not isinstance(operator, Objective | ConvexSet):
        raise InputError(f"give an instance of an Objective or a ConvexSet, not {operator!r}")
    rng = np.random.default_rng(seed)
    worst: dict[str, float] = {}
    for _ in range(trials):
        x, y = 10 ** rng.uniform(-1, 1.5) * rng.normal(size=(2, dimension))
        # Some errors show only between close points.
        y = x + 10 ** rng.uniform(-3, 0) * (y - x)
        if isinstance(operator, Objective):
            claims = _objective_claims(batched_objective(operator), x, y, 10 ** rng.uniform(-2, 1))
        else:
            claims = _set_claims(operator, x, y)
        for name, left, right in claims:
            violation = (left - right) / (1 + abs(left) + abs(right))
            if not violation <= tolerance:
                raise InputError(
                    f"{type(operator).__name__} fails the test of {name} by {left - right:.3g}, "
                    f"near x = {np.array2string(x, precision=3, threshold=8)}"
                )
            worst[name] = max(worst.get(name, 0.0), float(violation))
    if not worst:
        raise InputError(f"{type(operator).__name__} defines neither a subgradient nor a prox")
    return worst


def _objective_claims(f: Objective, x: Floats, y: Floats, step: float) -> _Claims:
    checked_result(f.value(x), (), "value")
    if has(f, "subgradient"):
        checked_result(f.subgradient(x), x.shape, "subgradient")
        for other in y, 2 * x - y:
            yield (
                "the subgradient inequality",
                f.value(x) + f.subgradient(x) @ (other - x),
                f.value(other),
            )
    if has(f, "prox"):
        p = checked_result(f.prox(x, step), x.shape, "prox")
        q = f.prox(y, step)
        yield "firm nonexpansiveness", (p - q) @ (p - q), (p - q) @ (x - y)
        for other in q, x, p + (y - x), p - (y - x), p + 1e-3 * (x - p), p - 1e-3 * (x - p):
            below = f.value(p) + (x - p) @ (other - p) / step
            yield "the optimality condition of the prox", below, f.value(other)
        together = f.prox(np.stack((x, y)), np.full((2, 1), step))
        yield "treating points separately", np.abs(together - (p, q)).max(), 0


def _set_claims(convex_set: ConvexSet, x: Floats, y: Floats) -> _Claims:
    p = checked_result(project_points(convex_set, x), x.shape, "project")
    q = project_points(convex_set, y)
    yield (
        "treating points separately",
        np.abs(project_points(convex_set, np.stack((x, y))) - (p, q)).max(),
        0,
    )
    if convex_set.exact and convex_set.count == 1:
        yield "idempotence", np.abs(project_points(convex_set, p) - p).max(), 0
        yield "the optimality condition of the projection", (x - p) @ (q - p), 0
        yield "firm nonexpansiveness", (p - q) @ (p - q), (p - q) @ (x - y)
    elif convex_set.exact or isinstance(convex_set, FixedPoints):
        yield "nonexpansiveness", (p - q) @ (p - q), (x - y) @ (x - y)
