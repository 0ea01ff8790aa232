"""An algorithm's state as named entries, to write to a checkpoint and to read back."""

import dataclasses
import itertools
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mpiprox.arrays import Entries, Floats
from mpiprox.errors import InputError


@runtime_checkable
class Saved(Protocol):
    """Its entries count users and samples from the tile's first."""

    def entries(self) -> Entries: ...

    def restore(self, entries: Entries) -> None: ...


@dataclasses.dataclass
class SavedArray:
    array: Floats

    def entries(self) -> Entries:
        return Entries.of(self.array)

    def restore(self, entries: Entries) -> None:
        self.array[...] = entries.values.reshape(self.array.shape)


def saved_parts(state: Any, points: tuple[int, ...], name: str = "state") -> dict[str, Saved]:
    """`points` is the tile's (users, samples)."""
    if state is None:
        return {}
    if isinstance(state, Saved):
        return {name: state}
    if isinstance(state, np.ndarray) and state.dtype == np.float64 and state.shape[:2] == points:
        return {name: SavedArray(state)}
    if not dataclasses.is_dataclass(state):
        raise InputError(
            f"an algorithm's {name} must be a float array of shape (users, samples, ...), or a "
            "dataclass of such arrays, so that checkpoints can hold it"
        )
    parts: dict[str, Saved] = {}
    for field in dataclasses.fields(state):
        parts |= saved_parts(getattr(state, field.name), points, f"{name}.{field.name}")
    return parts


def require_own_memory(parts: dict[str, Saved], x: Floats) -> None:
    """Restoring one of two arrays that overlap would overwrite the other."""
    arrays = [x, *(part.array for part in parts.values() if isinstance(part, SavedArray))]
    if any(np.shares_memory(*pair) for pair in itertools.combinations(arrays, 2)):
        raise InputError("an algorithm's state shares memory with x or with itself; use a copy")
