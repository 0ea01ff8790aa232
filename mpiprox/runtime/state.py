"""A method's state: naming its parts for a checkpoint, and keeping it as a checkpoint would be.

A restored state has separate, C-ordered arrays. A running one may come to hold one array twice, as
in `State(x, x)`, and a later write would then change both. So that a resumed run has the bits of an
uninterrupted one, the running state is unaliased after each iteration.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Entries, Floats, Ints, label_keys
from mpiprox.common.errors import InputError
from mpiprox.network.links import Links
from mpiprox.runtime.holdings import CouplingRows, Holdings, WholeHoldings
from mpiprox.runtime.tile import Tile

Array = NDArray[Any]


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


class RowsOfArrays(Protocol):
    """What a state's arrays may have a row for, besides the users. `Users` has these."""

    coupling: CouplingRows | None

    @property
    def links(self) -> Links: ...

    @property
    def holdings(self) -> Holdings | WholeHoldings: ...


@dataclasses.dataclass
class Estimates:
    """The state of a method that keeps nothing else."""

    x: Floats


@dataclasses.dataclass
class _TileStates:
    """Stands in a state for the `state` of all the tiles."""

    tiles: list[Tile]


@dataclasses.dataclass
class Tiled:
    """The state of a method that keeps the rest in each tile's `state`."""

    x: Floats
    state: _TileStates

    @classmethod
    def begin(cls, tiles: list[Tile], x: Floats, start: Callable[[Tile], object]) -> "Tiled":
        for tile in tiles:
            tile.x = tile.take(x)
            tile.mixed = None
            tile.state = start(tile)
            arrays = [array for *_, array in _arrays(Estimates(tile.state))]
            for n, array in enumerate(arrays):
                if any(np.shares_memory(array, other) for other in [x, *arrays[:n]]):
                    raise InputError(
                        "an algorithm's state shares memory with x or with itself; use a copy"
                    )
        return cls(x, _TileStates(tiles))


def _arrays(state: object) -> list[tuple[object, str, Array]]:
    return [
        (holder, name, own) for holder, name, own in _fields(state) if isinstance(own, np.ndarray)
    ]


def count_arrays(state: object) -> int:
    return len(_arrays(state))


def copy_arrays(state: object) -> None:
    """Make a state's arrays its own, so that restoring it overwrites nothing else."""
    for holder, name, array in _arrays(state):
        object.__setattr__(holder, name, array.copy())


def unalias_arrays(state: object) -> None:
    """Leave the arrays as a checkpoint would give them back: C-ordered, and sharing no memory."""
    seen: dict[int, list[Array]] = {}
    for holder, name, array in _arrays(state):
        on_same_base = seen.setdefault(id(array if array.base is None else array.base), [])
        shares = on_same_base and any(np.may_share_memory(array, other) for other in on_same_base)
        if shares or not array.flags.carray:
            object.__setattr__(holder, name, array.copy())
        else:
            on_same_base.append(array)


class Unaliaser:
    """Calls `unalias_arrays` after an iteration, unless a quick look shows that there is no need.

    It remembers the last state that it went through, since many methods change theirs in place.
    """

    def __init__(self) -> None:
        self._state: object = None
        self._fields: list[tuple[object, str, object]] = []

    def __call__(self, state: object) -> None:
        if state is self._state and self._holds_the_same():
            return
        if not _has_own_arrays(state):
            unalias_arrays(state)
            self._state = state
            self._fields = list(_fields(state))

    def _holds_the_same(self) -> bool:
        for holder, name, value in self._fields:  # noqa: SIM110 (`all` would be slower)
            if getattr(holder, name) is not value:
                return False
        return True


def _has_own_arrays(state: object) -> bool:
    """Whether its fields are all different C-ordered arrays that own their memory."""
    seen = set()
    for name in getattr(state, "__dataclass_fields__", ()):
        value = getattr(state, name, None)
        if type(value) is not np.ndarray or value.base is not None or not value.flags.carray:
            return False
        if id(value) in seen:
            return False
        seen.add(id(value))
    return True


def _fields(holder: object) -> Iterator[tuple[object, str, object]]:
    """Each array or further dataclass in a state, with its holder and its name there."""
    for name in getattr(holder, "__dataclass_fields__", ()):
        value = getattr(holder, name, None)
        if isinstance(value, np.ndarray):
            yield holder, name, value
        elif hasattr(value, "__dataclass_fields__"):
            yield holder, name, value
            yield from _fields(value)


@dataclasses.dataclass
class SavedArray:
    """An array that broadcasts to (users, samples, ...). `points` is (users, samples)."""

    array: Array
    points: tuple[int, ...]

    def entries(self) -> Entries:
        return Entries.of(self._broadcast(self.array).astype(np.float64))

    def restore(self, entries: Entries) -> None:
        if entries.values.size != self._broadcast(self.array).size:
            raise changed_signature()
        stored = entries.values.reshape(self._broadcast(self.array).shape)
        self.array[...] = stored[: self.array.shape[0], : self.array.shape[1]]

    def _broadcast(self, array: Array) -> Array:
        return np.broadcast_to(array, (*self.points, *array.shape[2:]))


@dataclasses.dataclass
class SavedKeyedArray:
    """An array (rows, samples, ...) with any number of rows for a user, as by link or by holding.

    Each entry is labelled with its row's `user`, its sample, and its row's `key`.
    """

    array: Array
    user: Ints
    key: Ints

    @classmethod
    def by_link(cls, array: Array, links: Links) -> "SavedKeyedArray":
        return cls(array, links.user, links.neighbour)

    def _labels(self) -> tuple[Ints, Ints]:
        samples = self.array.shape[1]
        row, sample = np.divmod(np.arange(len(self.user) * samples), samples)
        labels = np.stack((self.user[row], sample, self.key[row]), axis=1)
        return labels, np.argsort(label_keys(labels))

    def entries(self) -> Entries:
        labels, order = self._labels()
        values = self.array.reshape(len(labels), int(np.prod(self.array.shape[2:])))
        return Entries(labels[order], values[order].astype(np.float64))

    def restore(self, entries: Entries) -> None:
        if entries.values.size != self.array.size:
            raise changed_signature()
        values = np.empty_like(entries.values)
        values[self._labels()[1]] = entries.values
        self.array[...] = values.reshape(self.array.shape)


@dataclasses.dataclass
class _SavedNumber:
    """A number that all users share. It is stored once for each user and sample."""

    holder: object
    name: str
    points: tuple[int, ...]

    def entries(self) -> Entries:
        return Entries.of(np.full(self.points, getattr(self.holder, self.name), np.float64))

    def restore(self, entries: Entries) -> None:
        value = float(entries.values[0, 0])
        first = getattr(self.holder, self.name)
        # The file holds floats. An int or a bool gets its type back, unless it has become a float.
        was_whole = not isinstance(first, float) and value.is_integer()
        object.__setattr__(self.holder, self.name, type(first)(value) if was_whole else value)


@dataclasses.dataclass
class _Joined:
    """One part of the states of all tiles."""

    parts: list[Saved]
    tiles: list[Tile]

    def entries(self) -> Entries:
        each = [part.entries() for part in self.parts]
        labels = [
            own.labels + np.array([tile.rows.start, 0, 0])
            for own, tile in zip(each, self.tiles, strict=True)
        ]
        return Entries(np.concatenate(labels), np.concatenate([own.values for own in each]))

    def restore(self, entries: Entries) -> None:
        for part, tile in zip(self.parts, self.tiles, strict=True):
            own = slice(*np.searchsorted(entries.labels[:, 0], [tile.rows.start, tile.rows.stop]))
            labels = entries.labels[own] - np.array([tile.rows.start, 0, 0])
            part.restore(Entries(labels, entries.values[own]))


def saved_parts(
    state: Any, points: tuple[int, ...], users: RowsOfArrays, prefix: str = ""
) -> dict[str, Saved]:
    """The parts of a dataclass by name. `points` is (users, samples)."""
    parts: dict[str, Saved] = {}
    for field in dataclasses.fields(state):
        name = prefix + field.metadata.get("stored_as", field.name)
        value = getattr(state, field.name)
        if field.metadata.get("per_link"):
            _require_rows(name, value, "links", len(users.links), points[1])
            parts[name] = SavedKeyedArray.by_link(value, users.links)
        elif field.metadata.get("per_coupling_row") and users.coupling is not None:
            parts[name] = _by_holding(name, value, users.coupling, points[1])
        else:
            parts |= _parts_of(state, field.name, name, points, users)
    return parts


def _require_rows(name: str, value: Any, kind: str, rows: int, samples: int) -> None:
    if not _is_array(value) or value.shape[:2] != (rows, samples):
        raise InputError(f"the state's {name} must be an array of shape ({kind}, samples, ...)")


def _by_holding(name: str, value: Any, holdings: Holdings, samples: int) -> SavedKeyedArray:
    _require_rows(name, value, "holdings", len(holdings), samples)
    user, _, place = holdings.labels.T
    return SavedKeyedArray(value, user, place)


def _parts_of(
    holder: object, field: str, name: str, points: tuple[int, ...], users: RowsOfArrays
) -> dict[str, Saved]:
    value = getattr(holder, field)
    if value is None:
        return {}
    if isinstance(value, _TileStates):
        each = [_parts_of(tile, "state", name, tile.shape[:2], users) for tile in value.tiles]
        if any(own.keys() != each[0].keys() for own in each):
            raise changed_signature()
        return {part: _Joined([own[part] for own in each], value.tiles) for part in each[0]}
    if isinstance(value, int | float | np.integer | np.bool_):
        return {name: _SavedNumber(holder, field, points)}
    if _is_array(value) and value.shape[0] in (1, points[0]) and value.shape[1] in (1, points[1]):
        return {name: SavedArray(value, points)}
    # If each user has one holding, the case above has given the same labels.
    if _is_array(value) and isinstance(holdings := users.holdings, Holdings):
        rows = users.coupling
        if rows is not None and len(value) == len(rows) != len(holdings):
            raise InputError(
                f"if the state's {name} is by coupling row, mark it per_coupling_row()"
            )
        return {name: _by_holding(name, value, holdings, points[1])}
    if isinstance(value, Saved):
        return {name: value}
    if dataclasses.is_dataclass(value):
        return saved_parts(value, points, users, f"{name}.")
    raise InputError(
        f"a method's {name} must be a float array of shape (users, samples, ...), an array by link "
        "marked with per_link(), a number, or a dataclass of these, so that checkpoints can hold it"
    )


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim >= 2 and value.dtype.kind in "biuf"


def signatures(parts: dict[str, Saved]) -> dict[str, object]:
    """What must not change between `start` and a checkpoint: each part's shape and type."""
    return {
        name: (part.array.shape, part.array.dtype)
        if isinstance(part, SavedArray | SavedKeyedArray)
        else type(part)
        for name, part in parts.items()
    }


def changed_signature() -> InputError:
    return InputError(
        "a method's `start` must make every array that its state will hold, with the shape and "
        "dtype that it will have"
    )
