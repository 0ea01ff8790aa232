"""Norms and their relatives, each with a prox in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, Ints, nonnegative_array, norms, offsets, real_array
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, bind, vector
from mpiprox.operators.checks import require_room
from mpiprox.operators.objective import Objective, Step, Use

if TYPE_CHECKING:
    from cvxpy import Expression


class EuclideanNorm(Objective):
    """f(x) = weight ‖x − centre‖.

    The prox moves x towards the centre by step × weight, and stops there.

    Args:
        weight: A number that is not negative.
        centre: A number, or a vector of shape (d,).
    """

    batched = True
    lipschitz = True
    _knows_its_smoothness = True

    def __init__(self, weight: float = 1, centre: ArrayLike = 0) -> None:
        self.weight = float(nonnegative_array("weight", weight, 0))
        self.centre = real_array("centre", centre, 0, 1)
        self.dimension = len(self.centre) if self.centre.ndim else None

    def value(self, x: Floats) -> Any:
        return self.weight * norms(x - self.centre)[..., 0]

    def subgradient(self, x: Floats) -> Floats:
        length = norms(x - self.centre)
        return self.weight * (x - self.centre) / np.where(length > 0, length, 1)

    def prox(self, x: Floats, step: Step) -> Floats:
        length = norms(x - self.centre)
        kept = np.maximum(length - step * self.weight, 0) / np.where(length > 0, length, 1)
        return self.centre + kept * (x - self.centre)

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        return self.weight * cvxpy.norm(x - self.centre)

    def _bind(self, use: Use, d: int) -> Binding:
        return bind("euclidean_norm", d, self.weight, vector(self.centre, d))


class GroupLasso(Objective):
    """f(x) = Σ_g weights_g ‖x[groups_g]‖, which sets whole groups of coordinates to zero.

    Args:
        groups: Lists of coordinates, counted from 0. They must not overlap.
        weights: One number for each group, or one for all.

    >>> float(GroupLasso([[0, 1], [2]]).value(np.array([3.0, 4, -2])))
    7.0
    """

    batched = True
    lipschitz = True
    _knows_its_smoothness = True

    def __init__(self, groups: Sequence[Sequence[int]], weights: ArrayLike = 1) -> None:
        self.groups = [np.asarray(group) for group in groups]
        if not self.groups or any(g.ndim != 1 or g.dtype.kind not in "iu" for g in self.groups):
            raise InputError("groups must be lists of coordinate numbers")
        members = np.concatenate(self.groups)
        if members.min() < 0 or len(np.unique(members)) < len(members):
            raise InputError(
                "groups must be distinct coordinates from 0; for overlapping groups, take a Sum "
                "and use the subgradient algorithm"
            )
        given = nonnegative_array("weights", weights, 0, 1)
        if given.ndim and len(given) != len(groups):
            raise InputError(f"{len(groups)} groups need as many weights, not {len(given)}")
        self._members = members.astype(np.int64)
        self.norms = [EuclideanNorm(weight) for weight in np.full(len(groups), given)]

    def _parts(self, x: Floats) -> list[tuple[EuclideanNorm, Ints, Floats]]:
        """For each group: its norm, its coordinates, and the entries of x there."""
        require_room(self._members, x.shape[-1])
        return [(f, g, x.take(g, axis=-1)) for f, g in zip(self.norms, self.groups, strict=True)]

    def value(self, x: Floats) -> Any:
        return sum(norm.value(part) for norm, _, part in self._parts(x))

    def subgradient(self, x: Floats) -> Floats:
        subgradient = np.zeros(x.shape)
        for norm, group, part in self._parts(x):
            subgradient[..., group] = norm.subgradient(part)
        return subgradient

    def prox(self, x: Floats, step: Step) -> Floats:
        moved = x.astype(np.float64)
        for norm, group, part in self._parts(x):
            moved[..., group] = norm.prox(part, step)
        return moved

    def conic(self, x: Expression) -> Expression:
        first, *more = (norm.conic(x[g]) for norm, g in zip(self.norms, self.groups, strict=True))
        return sum(more, first)

    def _bind(self, use: Use, d: int) -> Binding:
        require_room(self._members, d)
        weights = np.array([norm.weight for norm in self.norms])
        starts = offsets([len(group) for group in self.groups])
        return bind("group_lasso", d, weights, starts, self._members)


class Huber(Objective):
    """f(x) = Σ_j h(x_j − centre_j), where h(t) = t²/2 up to |t| = delta and is linear beyond.

    Args:
        delta: A number that is not negative.
        centre: A number, or a vector of shape (d,).
    """

    batched = True
    lipschitz = True
    smoothness = 1.0
    steps_by_coordinate = True

    def __init__(self, delta: float = 1, centre: ArrayLike = 0) -> None:
        self.delta = float(nonnegative_array("delta", delta, 0))
        self.centre = real_array("centre", centre, 0, 1)
        self.dimension = len(self.centre) if self.centre.ndim else None

    def value(self, x: Floats) -> Any:
        clipped = self.subgradient(x)
        return (clipped * (x - self.centre - clipped / 2)).sum(axis=-1)

    def subgradient(self, x: Floats) -> Floats:
        return np.clip(x - self.centre, -self.delta, self.delta)

    def prox(self, x: Floats, step: Step) -> Floats:
        return x - step * np.clip((x - self.centre) / (1 + step), -self.delta, self.delta)

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        return cvxpy.sum(cvxpy.huber(x - self.centre, self.delta)) / 2  # type: ignore[arg-type]

    def _bind(self, use: Use, d: int) -> Binding:
        return bind("huber", d, self.delta, vector(self.centre, d))
