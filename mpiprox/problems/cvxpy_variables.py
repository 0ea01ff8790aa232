"""Where the CVXPY variables of several users lie in x. It reads them without importing CVXPY."""

from __future__ import annotations

import collections
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from mpiprox.common.arrays import Bools, Floats, Ints, offsets
from mpiprox.common.errors import InputError

if TYPE_CHECKING:
    from cvxpy import Constraint, Variable

Vector = TypeVar("Vector", Floats, Bools)
#: What CVXPY gives as a constraint's `dual_value`.
DualValue = float | Floats | list[Floats]
_HOW_TO_SHARE = "to share it, give it to every from_cvxpy as part of `variable`"


class Mention(NamedTuple):
    """The entries of a variable that one user's model mentions, ascending and counted by rows."""

    variable: Variable
    entries: Ints

    def bounds(self) -> list[Floats]:
        """The lower and the upper side of the attribute `bounds`, at the entries."""
        if self.variable.bounds is None:
            return [np.full(len(self.entries), side) for side in (-np.inf, np.inf)]
        # A side may be a parameter.
        sides = [getattr(side, "value", side) for side in self.variable.bounds]
        if any(side is None for side in sides):
            raise InputError(f"a bound of the variable {self.variable.name()} has no value")
        return [np.broadcast_to(side, self.variable.shape).flat[self.entries] for side in sides]


class Constraints(NamedTuple):
    """Those of one user's model, in terms of one vector variable of this `width`."""

    width: int
    given: list[Constraint]
    #: By the variables' attributes.
    implied: list[Constraint]


class Layout:
    """x as all variables that the users mention, in the order of their making, each by rows."""

    def __init__(self, mentions: Sequence[list[Mention]]) -> None:
        by_id = {own.variable.id: own.variable for own in itertools.chain(*mentions)}
        self.variables = [by_id[key] for key in sorted(by_id)]
        ends = offsets([variable.size for variable in self.variables]).tolist()
        starts = dict(zip(sorted(by_id), ends, strict=False))
        self.dimension: int = ends[-1]
        #: Each user's.
        self.coordinates = [
            np.concatenate([starts[variable.id] + entries for variable, entries in own])
            for own in mentions
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        is_matrix = len(self.variables) == 1 and self.variables[0].ndim > 1
        return self.variables[0].shape if is_matrix else (self.dimension,)

    def unmentioned(self) -> tuple[Ints, Floats]:
        """The coordinates that nobody mentions, and the values nearest to 0 that they may take."""
        is_unmentioned = np.full(self.dimension, True)
        is_unmentioned[np.concatenate(self.coordinates)] = False
        values = []
        for variable, own in _split(self.variables, is_unmentioned):
            entries = np.flatnonzero(own)
            values.append(np.clip(0.0, *Mention(variable, entries).bounds()))
        return np.flatnonzero(is_unmentioned), np.concatenate(values)

    def names(self) -> list[str]:
        """Such as P[0,3], counted from 0 as in CVXPY."""
        names = []
        seen: collections.Counter[str] = collections.Counter()
        for number, variable in enumerate(self.variables, 1):
            name = variable.name()
            # CVXPY's own name holds a serial number, which may differ from one job to the next.
            name = f"var{number}" if name == f"var{variable.id}" else name
            seen[name] += 1
            name += f" ({seen[name]})" if seen[name] > 1 else ""
            places = (",".join(map(str, place)) for place in np.ndindex(variable.shape))
            names += [f"{name}[{place}]" if place else name for place in places]
        return names


def _split(variables: list[Variable], x: Vector) -> Iterator[tuple[Variable, Vector]]:
    """Each variable with its stretch of a vector that holds them one after another."""
    ends = offsets([variable.size for variable in variables])
    return zip(variables, np.split(x, ends[1:-1]), strict=True)


def require_same_places(listed: Sequence[list[Variable]]) -> None:
    """`listed` has the variables of each user that holds all of x."""
    places: dict[int, int] = {}
    for variables in listed:
        start = 0
        for variable in variables:
            if places.setdefault(variable.id, start) != start:
                raise InputError(
                    f"the variable {variable.name()} has different places in x; give every "
                    "from_cvxpy the same list of variables"
                )
            start += variable.size


def require_private(auxiliaries: Sequence[list[Mention]], listed: Sequence[list[Variable]]) -> None:
    """No entry of a user's auxiliaries may occur in another user's model."""
    in_x = {variable.id for variable in itertools.chain(*listed)}
    by_id = collections.defaultdict(list)
    for mention in itertools.chain(*auxiliaries):
        by_id[mention.variable.id].append(mention)
    for key, mentions in by_id.items():
        entries = np.concatenate([own.entries for own in mentions])
        if key in in_x or len(np.unique(entries)) < len(entries):
            raise InputError(
                f"several users mention the variable {mentions[0].variable.name()}, but some "
                f"from_cvxpy was not given it; {_HOW_TO_SHARE}, or give no `variable` at all; to "
                "keep it private, make one for each user"
            )


def newest_serial_number() -> int:
    """A CVXPY variable that is made from here on has a higher `id`."""
    return sys.modules["cvxpy"].Variable().id if sys.modules.get("cvxpy") else -1


def require_made_after(serial_number: int, auxiliaries: list[Mention]) -> None:
    """An older variable may occur in the models of other ranks' users, which no rank could see."""
    for variable, _ in auxiliaries:
        if variable.id < serial_number:
            raise InputError(
                f"from_cvxpy was not given the variable {variable.name()}, which was made outside "
                f"user(i); {_HOW_TO_SHARE}; to keep it private, make it inside user(i)"
            )


def assign(parts: Sequence[tuple[list[Variable], Floats]]) -> None:
    """Each part has some variables, and their values one after another."""
    found: dict[int, tuple[Variable, Floats]] = {}
    for variables, values in parts:
        for variable, own in _split(variables, values):
            _, first = found.setdefault(variable.id, (variable, own))
            if not np.array_equal(first, own, equal_nan=True):
                raise InputError(
                    f"the variable {variable.name()} stands for different coordinates of x, so "
                    "it has no one value"
                )
    for variable, own in found.values():
        # Setting `value` would refuse a point that misses a bound by the run's tolerance.
        variable.save_value(own.reshape(variable.shape).copy())
