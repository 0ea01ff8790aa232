"""The objectives of several users, applied at once to an array of shape (users, samples, d)."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Bools, Floats, Ints, aligned_zeros
from mpiprox.common.errors import InputError
from mpiprox.operators.binding import Binding, binding_of
from mpiprox.operators.checks import checked_result
from mpiprox.operators.objective import (
    Objective,
    Split,
    Step,
    Use,
    batched_objective,
    has,
    outside_domain,
    unsolved,
)
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.row_terms import rows_taken
from mpiprox.operators.separable import Coefficients, Separable, coefficients


class _Dispatch(NamedTuple):
    """For one `Use`, which users the kernels serve and which Python serves."""

    #: Each user's binding or None. It is None as a whole if no user has one.
    compiled: tuple[Binding | None, ...] | None
    #: The other users: their places, their batched objectives, and their names for messages.
    in_python: list[tuple[int, Objective, str]]

    def among(self, chosen: Bools) -> "_Dispatch":
        """The same without the users that are not chosen."""
        compiled = self.compiled and only_chosen(self.compiled, chosen)
        return _Dispatch(compiled, [entry for entry in self.in_python if chosen[entry[0]]])


def only_chosen(bindings: tuple[Binding | None, ...], chosen: Bools) -> tuple[Binding | None, ...]:
    """With None, which the kernels skip, for the users that are not chosen."""
    pairs = zip(bindings, chosen.tolist(), strict=True)
    return tuple([binding if is_chosen else None for binding, is_chosen in pairs])


class ObjectiveStack:
    """The objectives of a tile's users, with the bindings that are made from them.

    One call of the kernels serves all users whose objective is compiled, and a loop serves the
    others. A user's results never depend on who shares its stack.

    `prox` and `descend` work in place. Their step is a float, or has an entry for each sample,
    or has the shape (users, samples, 1 or d).

    Given `chosen`, a vector by user, a call treats the other users' objectives as zero.
    """

    def __init__(self, objectives: list[Objective], dimension: int) -> None:
        self._given = objectives
        self.dimension = dimension
        self._by_use: dict[Use, _Dispatch] = {}
        self._parts: dict[bool, tuple[Part, Part]] = {}

    def objectives(self) -> list[Objective]:
        return self._given

    def parts(self, all_as_smooth: bool) -> tuple["Part", "Part"]:
        """The smooth parts and the rests, of which a method takes gradients and proxes.

        With `all_as_smooth`, the first holds the whole objectives.
        """
        if all_as_smooth not in self._parts:
            splits = [_split(f, all_as_smooth) for f in self.objectives()]
            smooth, rest = zip(*splits, strict=True)
            self._parts[all_as_smooth] = Part(smooth, self.dimension), Part(rest, self.dimension)
        return self._parts[all_as_smooth]

    def _dispatch(self, use: Use, chosen: Bools | None = None) -> _Dispatch:
        # Binding may factorise or copy a matrix, so it waits for the first use.
        if use not in self._by_use:
            objectives = self.objectives()
            compiled = tuple(binding_of(f, use, self.dimension) for f in objectives)
            in_python = [
                (user, batched_objective(f), type(f).__name__)
                for user, f in enumerate(objectives)
                if compiled[user] is None
            ]
            self._by_use[use] = _Dispatch(compiled if any(compiled) else None, in_python)
        return self._by_use[use] if chosen is None else self._by_use[use].among(chosen)

    def rows_taken(self, batch: int | None = None) -> Ints:
        """By user, the rows of data that a subgradient goes through, or a batch of that size."""
        return np.array([rows_taken(f, batch) for f in self.objectives()], np.int64)

    def in_python(self) -> list[Objective]:
        """The objectives that are not compiled."""
        return [self._given[user] for user, *_ in self._dispatch("value").in_python]

    @cached_property
    def _without_steps_by_coordinate(self) -> str | None:
        """The name of an objective whose prox needs one step for all coordinates, if any does."""
        return next(
            (type(f).__name__ for f in self.objectives() if not f.steps_by_coordinate), None
        )

    def prox(self, v: Floats, step: Step, chosen: Bools | None = None) -> Floats:
        by_coordinate = isinstance(step, np.ndarray) and step.ndim == 3 and step.shape[2] > 1
        if by_coordinate and (name := self._without_steps_by_coordinate):
            raise InputError(f"the prox of {name} takes no steps that differ by coordinate")
        compiled, in_python = self._dispatch("prox", chosen)
        if compiled:
            failed = kernels.compiled.each_prox(compiled, v, _by_point(step))
            if failed is not None:
                raise unsolved(self.objectives()[failed // v.shape[1]])
        for user, f, name in in_python:
            v[user] = checked_result(
                f.prox(v[user], _of_user(step, user)), v.shape[1:], f"{name}.prox"
            )
        return v

    def descend(self, v: Floats, step: Step, chosen: Bools | None = None) -> Floats:
        """v − step g, for a subgradient g at v."""
        compiled, in_python = self._dispatch("subgradient", chosen)
        if compiled:
            work = np.empty(v.shape[2])
            failed = kernels.compiled.each_descend(compiled, v, _by_point(step), work)
            if failed is not None:
                raise outside_domain(self.objectives()[failed // v.shape[1]])
        for user, f, name in in_python:
            g = checked_result(f.subgradient(v[user]), v.shape[1:], f"{name}.subgradient")
            v[user] -= _of_user(step, user) * g
        return v

    def subgradient(
        self, x: Floats, out: Floats, uniform: Floats | None = None, chosen: Bools | None = None
    ) -> None:
        """Write subgradients at x to `out`; with `uniform`, estimates from mini-batches."""
        compiled, in_python = self._by_use.get("subgradient") or self._dispatch("subgradient")
        if compiled:
            failed = kernels.compiled.each_slope(compiled, x, uniform, out, chosen)
            if failed is not None:
                raise outside_domain(self.objectives()[failed // x.shape[1]])
        for user, f, name in in_python:
            if chosen is not None and not chosen[user]:
                out[user] = 0
                continue
            if uniform is None:
                g = f.subgradient(x[user].copy())
                source = f"{name}.subgradient"
            else:
                g = f.batch_gradient(x[user].copy(), uniform[user])
                source = f"{name}.batch_gradient"
            out[user] = checked_result(g, x.shape[1:], source)

    def value(self, x: Floats, chosen: Bools | None = None) -> Floats:
        """f_i at each point, of shape (users, samples)."""
        values = np.zeros(x.shape[:2])
        compiled, in_python = self._dispatch("value", chosen)
        if compiled:
            kernels.compiled.each_value(compiled, x, values)
        for user, f, name in in_python:
            values[user] = checked_result(f.value(x[user].copy()), x.shape[1:2], f"{name}.value")
        return values

    def value_where_defined(self, x: Floats) -> Floats:
        """`value` for points that may lie outside a domain: NaN where a user's code fails."""
        return self._where_defined(lambda stack, points: stack.value(points), x, x.shape[:2])

    def subgradient_where_defined(self, x: Floats) -> Floats:
        """The same for subgradients."""
        return self._where_defined(_new_subgradients, x, x.shape)

    def _where_defined(
        self, call: Callable[["ObjectiveStack", Floats], Floats], x: Floats, shape: tuple[int, ...]
    ) -> Floats:
        with np.errstate(all="ignore"):
            with contextlib.suppress(Exception):
                return call(self, x)
            found = np.full(shape, np.nan)
            for user, alone in enumerate(self._each_alone):
                with contextlib.suppress(Exception):
                    found[user] = call(alone, x[user, None])[0]
                    continue
                # Point by point, so that it does not matter which points share a rank.
                for sample, point in enumerate(x[user]):
                    with contextlib.suppress(Exception):
                        found[user, sample] = call(alone, point[None, None])[0, 0]
        return found

    @cached_property
    def _each_alone(self) -> list["ObjectiveStack"]:
        return [ObjectiveStack([f], self.dimension) for f in self.objectives()]


def _new_subgradients(stack: ObjectiveStack, x: Floats) -> Floats:
    slopes = np.empty(x.shape)
    stack.subgradient(x, slopes)
    return slopes


def _split(f: Objective, all_as_smooth: bool) -> Split:
    """If no prox will be taken of the rest, all of f counts as smooth, so nothing is ignored."""
    smooth, rest = f.smooth_and_rest()
    if rest is not None and (all_as_smooth or not has(rest, "prox")):
        return f, None
    return smooth, rest


class Part:
    """A stack of the users' smooth parts, or of their rests. A user without one has zero."""

    def __init__(self, parts: tuple[Objective | None, ...], dimension: int) -> None:
        zero = Separable()
        self.stack = stack_objectives([zero if f is None else f for f in parts], dimension)
        #: Which users have such a part, and how many.
        self.is_present = np.array([f is not None for f in parts])
        self.count = int(self.is_present.sum())


class SeparableStack(ObjectiveStack):
    """A stack of plain `Separable` objectives. It keeps only a table of their coefficients."""

    def __init__(
        self,
        table: Coefficients,
        constants: Floats | float,
        for_values: ObjectiveStack | None = None,
    ) -> None:
        """`for_values` gives the values if the table cannot; see `Separable._unexpanded`."""
        super().__init__([], table[0].shape[1])
        self._coefficients = table
        self._constants = np.reshape(constants, (-1, 1))
        self._for_values = for_values

    def objectives(self) -> list[Objective]:
        """Made anew from the table."""
        a, b, linear, square = self._coefficients
        if linear is None or square is None:
            linear = square = np.zeros(len(a))
        return [*map(Separable, a, b, linear, square, np.full(len(a), self._constants[:, 0]))]

    def in_python(self) -> list[Objective]:
        return []

    def rows_taken(self, batch: int | None = None) -> Ints:
        return np.zeros(len(self._coefficients[0]), np.int64)

    def prox(self, v: Floats, step: Step, chosen: Bools | None = None) -> Floats:
        if chosen is not None or (isinstance(step, np.ndarray) and step.ndim == 3):
            return super().prox(v, step, chosen)
        kernels.separable_prox(v, step, *self._coefficients)
        return v

    def descend(self, v: Floats, step: Step, chosen: Bools | None = None) -> Floats:
        if chosen is not None or (isinstance(step, np.ndarray) and step.ndim == 3):
            return super().descend(v, step, chosen)
        kernels.separable_descend(v, step, *self._coefficients)
        return v

    def value(self, x: Floats, chosen: Bools | None = None) -> Floats:
        if self._for_values:
            return self._for_values.value(x, chosen)
        if chosen is not None:
            return super().value(x, chosen)
        out = np.empty(x.shape[:2])
        kernels.separable_value(x, *self._coefficients, out)
        return out + self._constants


def stack_objectives(objectives: list[Objective], dimension: int) -> ObjectiveStack:
    """A table if all of them are plain `Separable`s, and otherwise a general stack."""
    separable = [f for f in objectives if is_plain(f, Separable)]
    if len(separable) < len(objectives):
        return ObjectiveStack(objectives, dimension)
    constants = np.array([f.constant for f in separable])
    is_expanded = any(f._unexpanded for f in separable)
    for_values = ObjectiveStack(objectives, dimension) if is_expanded else None
    return SeparableStack(coefficients(separable, dimension, aligned_zeros), constants, for_values)


def _by_point(step: Step) -> Step:
    """The step as the compiled operators take it: a float, or an array with three axes."""
    if not isinstance(step, np.ndarray):
        return step
    return np.ascontiguousarray(step if step.ndim == 3 else step[None, :, None], dtype=np.float64)


def _of_user(step: Step, user: int) -> Step:
    """One user's step, in a shape that broadcasts against its points (samples, d)."""
    if not isinstance(step, np.ndarray):
        return step
    return step[user] if step.ndim == 3 else step[:, None]
