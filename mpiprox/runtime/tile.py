"""A few users with all their samples: the unit that is updated while messages travel."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.common.counters import Counters
from mpiprox.common.errors import InputError
from mpiprox.operators.checks import checked_result
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Step
from mpiprox.operators.objective_stack import ObjectiveStack
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Separable
from mpiprox.operators.set_stack import PythonPiece, SetStack, is_in_tables
from mpiprox.problems.user import User
from mpiprox.runtime.draws import Draws
from mpiprox.runtime.meter import Meter, Work

F = TypeVar("F", bound=Callable[..., Floats])
Number = TypeVar("Number", bound=np.generic)


def fused(update: F) -> F:
    """Let the kernels make one pass of an average and of all the calls in an `update`.

    The function then works in the engine's own buffers, and must not read v, because its calls
    may be put off until it has returned. A function that overrides or wraps a marked one is not
    marked.

    It takes effect if a tile has only separable objectives, balls and slabs. The bits are the same
    either way.

    Args:
        update: A function of (tile, v, k) that only hands v to the tile's `prox`, `descend` and
            `project`, and keeps neither v nor `tile.x`.

    Returns:
        The same function, marked.
    """
    update._fused = update  # type: ignore[attr-defined]
    return update


def is_fused(update: Callable[..., Floats]) -> bool:
    """The mark names its own function, because `functools.wraps` copies it to a wrapper."""
    function = getattr(update, "__func__", update)
    return getattr(function, "_fused", None) is function


def can_fuse(user: User) -> bool:
    """Whether the kernels can put off this user's step and projection, to make one pass of them.

    They can for operators that are kept in tables. Any other would read v before it is filled.
    """
    return is_plain(user.objective, Separable) and all(map(is_in_tables, user.sets))


class Tile:
    """A few of a rank's users with all their samples, as an `Algorithm` sees them.

    A tile holds these users' objectives, sets and draws, and counts the calls on them. Its arrays
    have shape (users, samples, d). Which users share a tile never changes a result.

    `prox`, `descend` and `project` overwrite their argument and return it. If the argument is the
    tile's own `x`, they work on a copy.

    Tiles are updated while the messages for other tiles still travel; a `Method` gets the same from
    `users.mix_tiles(x, update)`. `x` is x(k). `state` is what `start` returned: a float array
    (users, samples, …), or a dataclass of such arrays.
    """

    #: The current estimates x(k).
    x: Floats
    #: Whatever the algorithm's `start` returned.
    state: Any

    def __init__(
        self,
        objective: ObjectiveStack,
        sets: SetStack,
        draws: Draws,
        starts: dict[int, Floats],
        rows: slice,
        kept: list[User],
        fuses: bool,
    ) -> None:
        self.objective = objective
        self.sets = sets
        self.draws = draws
        self.labels = draws.labels
        #: The first estimates of the users that give one, by their place in the tile.
        self.starts = starts
        #: The tile's rows in the rank's arrays, which have a row for each user.
        self.rows = rows
        #: Its users, as an index into arrays by user.
        self.members: slice | Ints = rows
        self.size = len(sets.counts)
        self.users_with_sets = int(np.count_nonzero(sets.counts))
        self.shape = self.size, len(self.labels.samples), objective.dimension
        self.projections = draws.per_iteration
        #: Whether `can_fuse` holds for all its users.
        self.fuses = fuses
        self.meter = Meter(Counters())
        #: The neighbours' average v that the engine last handed out, which needs no checking.
        self.mixed: Floats | None = None
        self.x = np.empty(0)
        self._kept = kept
        #: For a method that needs `LOCAL_SOLVES`, the sets of the users that have any, by place.
        self.own_sets: dict[int, list[ConvexSet]] = {}

    @property
    def counters(self) -> Counters:
        """What the run has cost so far."""
        return self.meter.counters

    def chosen(self) -> Bools | None:
        """Which of its users work; None for all. Its calls leave the others' points alone."""
        return self.meter.chosen(self.members)

    def prox(self, v: Floats, step: Step) -> Floats:
        """prox_{step f_i}(v_i)."""
        chosen = self.meter.charge(self.prox_work)
        return self.objective.prox(v if v is self.mixed else self._to_overwrite(v), step, chosen)

    def descend(self, v: Floats, step: Step) -> Floats:
        """v_i − step g_i, for a subgradient g_i of f_i at v_i."""
        chosen = self.meter.charge(self.subgradient_work)
        return self.objective.descend(v if v is self.mixed else self._to_overwrite(v), step, chosen)

    def project(self, v: Floats, k: int) -> Floats:
        """The projection onto the set Ω_i(k), or onto each of a mini-batch in turn."""
        chosen = self.meter.charge(self._projection_work)
        if v is not self.mixed:
            v = self._to_overwrite(v)
        for draw in range(k * self.projections, (k + 1) * self.projections):
            for piece, index in self.draws.at(draw):
                rows = index if chosen is None else np.where(chosen[:, None], index, -1)
                piece.project(v, rows, draw)
        return v

    @cached_property
    def prox_work(self) -> Work:
        """What a prox of the whole objectives costs."""
        return Work.of_proxes(self.members, np.ones(self.size), self.objective)

    @cached_property
    def subgradient_work(self) -> Work:
        """What a subgradient of the whole objectives costs."""
        return Work(self.members, gradients=1, row_gradients=self.objective.rows_taken())

    @cached_property
    def _work_of_one_projection(self) -> Work:
        """What one projection by each user that has sets costs."""
        return Work(self.members, projections=self.sets.counts > 0)

    @cached_property
    def _projection_work(self) -> Work:
        return Work(self.members, projections=(self.sets.counts > 0) * self.projections)

    def take(self, x: Floats) -> Floats:
        """Its users' part of the rank's estimates, in the tile's shape. It may be a view."""
        return x[self.rows]

    def put(self, x: Floats, values: Floats) -> None:
        """Write to that part."""
        x[self.rows] = values

    def copies_of(self, point: Floats) -> Floats:
        """What each of its users has of a point on which all agree."""
        return point.repeat(self.size, axis=0)

    def python_calls(self) -> tuple[float, float]:
        """The expected number of calls of Python operators in an iteration.

        The first counts calls that serve all samples at once, and the second those for one sample.
        """
        calls = [(f.batched, 1.0) for f in self.objective.in_python()]
        for piece in self.sets.pieces:
            if isinstance(piece, PythonPiece):
                chances = 1 / np.repeat(self.sets.counts, piece.counts)
                calls += zip([part.batched for part in piece.sets], chances, strict=True)
        once = sum(chance for is_batched, chance in calls if is_batched)
        return once, sum(chance for _, chance in calls) - once

    def _to_overwrite(self, v: Floats) -> Floats:
        """v, checked; or a copy, if the kernels cannot or must not write to it."""
        v = checked_result(v, self.shape, "the argument of prox, descend or project")
        if np.may_share_memory(v, self.x):
            if self.mixed is None:
                raise InputError(
                    "in `start`, prox, descend and project cannot take users.x itself: give them a "
                    "copy, and to move the start, assign the result to users.x[...]"
                )
            return v.copy()
        return np.require(v, np.float64, ["C", "W"])


class LocalTile(Tile):
    """Users with local variables, who all hold equally many. They need not be consecutive, and the
    tile's d is their width. `places` has each one's holdings, of shape (users, d)."""

    members: Ints
    places: Ints

    def take(self, x: Floats) -> Floats:
        return np.ascontiguousarray(x[self.places, :, 0].transpose(0, 2, 1))

    def put(self, x: Floats, values: Floats) -> None:
        x[self.places, :, 0] = values.transpose(0, 2, 1)

    def copies_of(self, point: Floats) -> Floats:
        return self.take(point)


def in_order_of_user(tiles: list[Tile], by_tile: list[NDArray[Number]]) -> NDArray[Number]:
    """One array by user from those of the tiles."""
    joined = np.empty((sum(tile.size for tile in tiles), *by_tile[0].shape[1:]), by_tile[0].dtype)
    for tile, values in zip(tiles, by_tile, strict=True):
        joined[tile.members] = values
    return joined


def kept_users(tiles: list[Tile]) -> list[User]:
    """The rank's users as the problem built them, in order, for a method that `reads_users`."""
    numbers = np.concatenate([tile.labels.users for tile in tiles])
    users = [user for tile in tiles for user in tile._kept]
    return [users[place] for place in np.argsort(numbers).tolist()]
