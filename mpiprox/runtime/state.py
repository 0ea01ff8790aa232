"""A method's state: keeping its arrays apart, and naming its parts for a checkpoint."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Entries, Floats, label_keys
from mpiprox.common.errors import InputError
from mpiprox.network.links import Links
from mpiprox.runtime.tile import Tile


def per_link() -> Any:
    """Mark a field of a method's state as an array of shape (links, samples, ...).

    Returns:
        The field's default, as in `z: np.ndarray = per_link()`.
    """
    return dataclasses.field(metadata={"per_link": True})


def stored_as(name: str, *, by_link: bool = False) -> Any:
    """Mark a field of a state whose name in checkpoints, which must not change, is another."""
    return dataclasses.field(metadata={"stored_as": name, "per_link": by_link})


@runtime_checkable
class Saved(Protocol):
    """A part that saves itself. Its entries count users and samples from its own first."""

    def entries(self) -> Entries: ...

    def restore(self, entries: Entries) -> None: ...


@dataclasses.dataclass
class Estimates:
    """The state of a method that keeps nothing else."""

    x: Floats


@dataclasses.dataclass
class _TileStates:
    tiles: list[Tile]


@dataclasses.dataclass
class Tiled:
    """The state of a method that keeps the rest in each tile's `state`."""

    x: Floats
    state: _TileStates

    @classmethod
    def begin(cls, tiles: list[Tile], x: Floats, start: Callable[[Tile], Any]) -> "Tiled":
        for tile in tiles:
            tile.x, tile.average = x[tile.rows], None
            tile.state = start(tile)
            arrays = [array for *_, array in _arrays(Estimates(tile.state))]
            for n, array in enumerate(arrays):
                if any(np.shares_memory(array, other) for other in [x, *arrays[:n]]):
                    raise InputError(
                        "an algorithm's state shares memory with x or with itself; use a copy"
                    )
        return cls(x, _TileStates(tiles))


def _arrays(state: Any) -> list[tuple[Any, str, NDArray[Any]]]:
    return [place for place in _places(state) if isinstance(place[2], np.ndarray)]


def count_arrays(state: Any) -> int:
    return len(_arrays(state))


def copy_arrays(state: Any) -> None:
    """Make a state's arrays its own, so that restoring it overwrites nothing else."""
    for holder, name, array in _arrays(state):
        object.__setattr__(holder, name, array.copy())


def unalias_arrays(state: Any) -> None:
    """Leave the arrays as a checkpoint would give them back: C-ordered, and sharing no memory."""
    seen: dict[int, list[NDArray[Any]]] = {}
    for holder, name, array in _arrays(state):
        kin = seen.setdefault(id(array if array.base is None else array.base), [])
        shares = kin and any(np.may_share_memory(array, other) for other in kin)
        if shares or not array.flags.carray:
            object.__setattr__(holder, name, array.copy())
        else:
            kin.append(array)


class Unaliaser:
    """Calls `unalias_arrays`, but not where a quick look shows that it would do nothing."""

    def __init__(self) -> None:
        self._state: Any = None
        self._places: list[tuple[Any, str, Any]] = []

    def __call__(self, state: Any) -> None:
        if state is self._state and self._holds_the_same():
            return
        if not _has_own_arrays(state):
            unalias_arrays(state)
            self._state, self._places = state, list(_places(state))

    def _holds_the_same(self) -> bool:
        for holder, name, value in self._places:  # noqa: SIM110
            if getattr(holder, name) is not value:
                return False
        return True


def _has_own_arrays(state: Any) -> bool:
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


def _places(holder: Any) -> Iterator[tuple[Any, str, Any]]:
    """Where a state holds an array or a further dataclass."""
    for name in getattr(holder, "__dataclass_fields__", ()):
        value = getattr(holder, name, None)
        if isinstance(value, np.ndarray):
            yield holder, name, value
        elif hasattr(value, "__dataclass_fields__"):
            yield holder, name, value
            yield from _places(value)


@dataclasses.dataclass
class SavedArray:
    """An array that broadcasts to (users, samples, ...), which are the `points`."""

    array: NDArray[Any]
    points: tuple[int, ...]

    def entries(self) -> Entries:
        return Entries.of(self._stretched(self.array).astype(np.float64))

    def restore(self, entries: Entries) -> None:
        if entries.values.size != self._stretched(self.array).size:
            raise changed_signature()
        stored = entries.values.reshape(self._stretched(self.array).shape)
        self.array[...] = stored[: self.array.shape[0], : self.array.shape[1]]

    def _stretched(self, array: NDArray[Any]) -> NDArray[Any]:
        return np.broadcast_to(array, (*self.points, *array.shape[2:]))


@dataclasses.dataclass
class SavedLinkArray:
    """An entry's key is the number of the neighbour."""

    array: NDArray[Any]
    links: Links

    def _labels(self) -> tuple[Any, Any]:
        samples = self.array.shape[1]
        link, sample = np.divmod(np.arange(len(self.links) * samples), samples)
        labels = np.stack((self.links.user[link], sample, self.links.neighbour[link]), axis=1)
        return labels, np.argsort(label_keys(labels))

    def entries(self) -> Entries:
        labels, order = self._labels()
        values = self.array.reshape(len(labels), int(np.prod(self.array.shape[2:])))
        return Entries(labels[order], values[order].astype(np.float64))

    def restore(self, entries: Entries) -> None:
        values = np.empty_like(entries.values)
        values[self._labels()[1]] = entries.values
        self.array[...] = values.reshape(self.array.shape)


@dataclasses.dataclass
class _SavedNumber:
    holder: Any
    name: str
    points: tuple[int, ...]

    def entries(self) -> Entries:
        return Entries.of(np.full(self.points, getattr(self.holder, self.name), np.float64))

    def restore(self, entries: Entries) -> None:
        value, first = float(entries.values[0, 0]), getattr(self.holder, self.name)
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
    state: Any, points: tuple[int, ...], links: Callable[[], Links], prefix: str = ""
) -> dict[str, Saved]:
    """The parts of a dataclass by name. `points` is (users, samples)."""
    parts: dict[str, Saved] = {}
    for field in dataclasses.fields(state):
        name = prefix + field.metadata.get("stored_as", field.name)
        value = getattr(state, field.name)
        if not field.metadata.get("per_link"):
            parts |= _parts_of(state, field.name, name, points, links)
        elif _is_array(value) and value.shape[:2] == (len(links()), points[1]):
            parts[name] = SavedLinkArray(value, links())
        else:
            raise InputError(f"the state's {name} must be an array of shape (links, samples, ...)")
    return parts


def _parts_of(
    holder: Any, field: str, name: str, points: tuple[int, ...], links: Callable[[], Links]
) -> dict[str, Saved]:
    value = getattr(holder, field)
    if value is None:
        return {}
    if isinstance(value, _TileStates):
        each = [_parts_of(tile, "state", name, tile.shape[:2], links) for tile in value.tiles]
        if any(own.keys() != each[0].keys() for own in each):
            raise changed_signature()
        return {part: _Joined([own[part] for own in each], value.tiles) for part in each[0]}
    if isinstance(value, int | float | np.integer | np.bool_):
        return {name: _SavedNumber(holder, field, points)}
    if _is_array(value) and value.shape[0] in (1, points[0]) and value.shape[1] in (1, points[1]):
        return {name: SavedArray(value, points)}
    if isinstance(value, Saved):
        return {name: value}
    if dataclasses.is_dataclass(value):
        return saved_parts(value, points, links, f"{name}.")
    raise InputError(
        f"a method's {name} must be a float array of shape (users, samples, ...), an array by link "
        "marked with per_link(), a number, or a dataclass of these, so that checkpoints can hold it"
    )


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim >= 2 and value.dtype.kind in "biuf"


def signatures(parts: dict[str, Saved]) -> dict[str, object]:
    """What must not change between `start` and a checkpoint: each part's shape and type."""
    return {
        name: (part.array.shape, part.array.dtype)
        if isinstance(part, SavedArray | SavedLinkArray)
        else type(part)
        for name, part in parts.items()
    }


def changed_signature() -> InputError:
    return InputError(
        "a method's `start` must make every array that its state will hold, with the shape and "
        "dtype that it will have"
    )
