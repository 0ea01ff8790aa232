"""A method's state: the marks on its fields, and the states that several methods share."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mpiprox.common.arrays import Entries, Floats
from mpiprox.common.errors import InputError
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.unaliasing import arrays_in


def per_link() -> Any:
    """Mark a field of a method's state as an array of shape (links, samples, ...).

    Returns:
        The field's default, as in `z: np.ndarray = per_link()`.
    """
    return dataclasses.field(metadata={"per_link": True})


def per_coupling_row() -> Any:
    """Mark a field of a method's state as an array by holding of `users.coupling`.

    Returns:
        The field's default, as in `y: np.ndarray = per_coupling_row()`.
    """
    return dataclasses.field(metadata={"per_coupling_row": True})


def stored_as(name: str, *, by_link: bool = False) -> Any:
    """Mark a field of a state whose name in checkpoints, which must not change, is another."""
    return dataclasses.field(metadata={"stored_as": name, "per_link": by_link})


@runtime_checkable
class Saved(Protocol):
    """A part of a state that a checkpoint holds. Its entries number the users and the samples
    from the rank's own first ones."""

    def entries(self) -> Entries: ...

    def restore(self, entries: Entries) -> None: ...


class OtherState(InputError):
    """A checkpoint's parts are not those of the state."""


@dataclasses.dataclass
class Estimates:
    """The state of a method that keeps nothing else."""

    x: Floats


@dataclasses.dataclass
class TileStates:
    """Stands in a state for the `state` of all the tiles."""

    tiles: list[Tile]


@dataclasses.dataclass
class Tiled:
    """The state of a method that keeps the rest in each tile's `state`."""

    x: Floats
    state: TileStates

    @classmethod
    def begin(cls, tiles: list[Tile], x: Floats, start: Callable[[Tile], object]) -> "Tiled":
        for tile in tiles:
            tile.x = tile.take(x)
            tile.mixed = None
            tile.state = start(tile)
            arrays = arrays_in(Estimates(tile.state))
            for n, array in enumerate(arrays):
                if any(np.shares_memory(array, other) for other in [x, *arrays[:n]]):
                    raise InputError(
                        "an algorithm's state shares memory with x or with itself; use a copy"
                    )
        return cls(x, TileStates(tiles))
