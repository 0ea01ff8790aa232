"""Keeping a running state as a checkpoint would give it back.

A restored state has separate, C-ordered arrays. A running one may come to hold one array twice, as
in `State(x, x)`, and a later write would then change both. So that a resumed run has the bits of an
uninterrupted one, the running state is unaliased after each iteration.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiprox.kernels import are_separate

Array = NDArray[Any]


def array_fields(state: object) -> list[tuple[object, str, Array]]:
    """Each array in a state, with its holder and its name there."""
    return [
        (holder, name, own) for holder, name, own in _fields(state) if isinstance(own, np.ndarray)
    ]


def arrays_in(state: object) -> list[Array]:
    return [array for *_, array in array_fields(state)]


def copy_arrays(state: object) -> None:
    """Make a state's arrays its own, so that restoring it overwrites nothing else."""
    for holder, name, array in array_fields(state):
        object.__setattr__(holder, name, array.copy())


def unalias_arrays(state: object) -> None:
    """Leave the arrays as a checkpoint would give them back: C-ordered, and sharing no memory."""
    seen: dict[int, list[Array]] = {}
    for holder, name, array in array_fields(state):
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
        self._kind: type = type(None)
        self._values_of = _getter_of_fields(None)
        self._state: object = None
        self._fields: list[tuple[object, str, object]] = []

    def check(self, state: object) -> None:
        if state is self._state and self._holds_the_same():
            return
        if type(state) is not self._kind:
            self._kind = type(state)
            self._values_of = _getter_of_fields(state)
        try:
            is_sound = are_separate(self._values_of(state))
        except AttributeError:  # A field need not be set.
            is_sound = False
        if not is_sound:
            unalias_arrays(state)
            self._state = state
            self._fields = list(_fields(state))

    def _holds_the_same(self) -> bool:
        for holder, name, value in self._fields:  # noqa: SIM110 (`all` would be slower)
            if getattr(holder, name) is not value:
                return False
        return True


def _getter_of_fields(state: object) -> Callable[[object], tuple[object, ...]]:
    """With fewer than two fields it gives the state itself, which fails the quick look."""
    names = list(getattr(state, "__dataclass_fields__", ()))
    return operator.attrgetter(*names) if len(names) > 1 else lambda whole: (whole,)


def _fields(holder: object) -> Iterator[tuple[object, str, object]]:
    """Each array or further dataclass in a state, with its holder and its name there."""
    for name in getattr(holder, "__dataclass_fields__", ()):
        value = getattr(holder, name, None)
        if isinstance(value, np.ndarray):
            yield holder, name, value
        elif hasattr(value, "__dataclass_fields__"):
            yield holder, name, value
            yield from _fields(value)
