"""The objectives of several users, applied to their block of shape (users, samples, d)."""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats, aligned_zeros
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
    unsolved,
)
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Coefficients, Separable, coefficients


class _Shares(NamedTuple):
    """For one use: each user's bound operator or None, if any has one; and the other users."""

    compiled: tuple[Binding | None, ...] | None
    in_python: list[tuple[int, Objective, str]]


class ObjectiveStack:
    """`prox` and `descend` work in place. Their step is a float, or has an entry for each sample,
    or has the shape (users, samples, 1 or d).

    One call of the kernels serves all users whose objective is compiled.
    """

    #: Whether the kernels can make one pass of an average, a step on this stack and a projection.
    fuses = False

    def __init__(self, objectives: list[Objective], dimension: int) -> None:
        self._given, self.dimension = objectives, dimension
        self._by_use: dict[Use, _Shares] = {}
        self._parts: dict[bool, tuple[Part, Part]] = {}

    def objectives(self) -> list[Objective]:
        return self._given

    def parts(self, all_as_smooth: bool) -> tuple["Part", "Part"]:
        """What a gradient method takes gradients of, and what it takes a prox of."""
        if all_as_smooth not in self._parts:
            splits = [_split(f, all_as_smooth) for f in self.objectives()]
            smooth, rest = zip(*splits, strict=True)
            self._parts[all_as_smooth] = Part(smooth, self.dimension), Part(rest, self.dimension)
        return self._parts[all_as_smooth]

    def _shares(self, use: Use) -> _Shares:
        # Binding may factorise or copy a matrix, so it waits for the first use.
        if use not in self._by_use:
            objectives = self.objectives()
            compiled = tuple(binding_of(f, use, self.dimension) for f in objectives)
            in_python = [
                (user, batched_objective(f), type(f).__name__)
                for user, f in enumerate(objectives)
                if compiled[user] is None
            ]
            self._by_use[use] = _Shares(compiled if any(compiled) else None, in_python)
        return self._by_use[use]

    def in_python(self) -> list[Objective]:
        """The objectives that are not compiled."""
        return [self._given[user] for user, *_ in self._shares("value").in_python]

    @cached_property
    def _without_steps_by_coordinate(self) -> str | None:
        return next(
            (type(f).__name__ for f in self.objectives() if not f.steps_by_coordinate), None
        )

    def prox(self, v: Floats, step: Step) -> Floats:
        by_coordinate = isinstance(step, np.ndarray) and step.ndim == 3 and step.shape[2] > 1
        if by_coordinate and (name := self._without_steps_by_coordinate):
            raise InputError(f"the prox of {name} takes no steps that differ by coordinate")
        compiled, in_python = self._shares("prox")
        if compiled:
            failed = kernels.compiled.each_prox(compiled, v, _by_point(step))
            if failed is not None:
                raise unsolved(self.objectives()[failed // v.shape[1]])
        for user, f, name in in_python:
            v[user] = checked_result(
                f.prox(v[user], _of_user(step, user)), v.shape[1:], f"{name}.prox"
            )
        return v

    def descend(self, v: Floats, step: Step) -> Floats:
        """v − step g, for a subgradient g at v."""
        compiled, in_python = self._shares("subgradient")
        if compiled:
            kernels.compiled.each_descend(compiled, v, _by_point(step), np.empty(v.shape[2]))
        for user, f, name in in_python:
            slope = checked_result(f.subgradient(v[user]), v.shape[1:], f"{name}.subgradient")
            v[user] -= _of_user(step, user) * slope
        return v

    def subgradient(self, x: Floats, out: Floats, uniform: Floats | None = None) -> None:
        """With `uniform`, the estimate from the mini-batch that it picks."""
        compiled, in_python = self._shares("subgradient")
        if compiled:
            kernels.compiled.each_slope(compiled, x, uniform, out)
        for user, f, name in in_python:
            if uniform is None:
                slope, source = f.subgradient(x[user].copy()), f"{name}.subgradient"
            else:
                slope = f.batch_gradient(x[user].copy(), uniform[user])
                source = f"{name}.batch_gradient"
            out[user] = checked_result(slope, x.shape[1:], source)

    def value(self, x: Floats) -> Floats:
        values, (compiled, in_python) = np.empty(x.shape[:2]), self._shares("value")
        if compiled:
            kernels.compiled.each_value(compiled, x, values)
        for user, f, name in in_python:
            values[user] = checked_result(f.value(x[user].copy()), x.shape[1:2], f"{name}.value")
        return values

    def value_where_defined(self, x: Floats) -> Floats:
        """For points that the method has not chosen: NaN where a user's code raises an error."""
        with np.errstate(all="ignore"):
            with contextlib.suppress(Exception):
                return self.value(x)
            # Point by point, so that it does not matter which points share a rank.
            values, (compiled, in_python) = np.empty(x.shape[:2]), self._shares("value")
            if compiled:
                kernels.compiled.each_value(compiled, x, values)
            for user, f, _ in in_python:
                values[user] = [_value_or_nan(f, point) for point in x[user]]
        return values


def _value_or_nan(f: Objective, point: Floats) -> float:
    try:
        return checked_result(f.value(point[None].copy()), (1,), "value").item()
    except Exception:
        return np.nan


def _split(f: Objective, all_as_smooth: bool) -> Split:
    """A rest that no prox will serve goes to the gradient, or it would be left out of the run."""
    smooth, rest = f.smooth_and_rest()
    if rest is not None and (all_as_smooth or not has(rest, "prox")):
        return f, None
    return smooth, rest


class Part:
    """One part of each user's objective, which is zero for those who have none."""

    def __init__(self, parts: tuple[Objective | None, ...], dimension: int) -> None:
        zero = Separable()
        self.stack = stack_objectives([zero if f is None else f for f in parts], dimension)
        #: How many users have one.
        self.count = sum(f is not None for f in parts)


class SeparableStack(ObjectiveStack):
    """Separable objectives, kept as one table of coefficients."""

    fuses = True

    def __init__(
        self, table: Coefficients, constants: Floats | float, valued: ObjectiveStack | None = None
    ) -> None:
        """`valued` gives the values, if the table would lose their digits."""
        super().__init__([], table[0].shape[1])
        self._coefficients, self._constants = table, np.reshape(constants, (-1, 1))
        self._valued = valued

    def objectives(self) -> list[Objective]:
        a, b, linear, square = self._coefficients
        if linear is None or square is None:
            linear = square = np.zeros(len(a))
        return [*map(Separable, a, b, linear, square, np.full(len(a), self._constants[:, 0]))]

    def in_python(self) -> list[Objective]:
        return []

    def prox(self, v: Floats, step: Step) -> Floats:
        if isinstance(step, np.ndarray) and step.ndim == 3:
            return super().prox(v, step)
        kernels.separable_prox(v, step, *self._coefficients)
        return v

    def descend(self, v: Floats, step: Step) -> Floats:
        if isinstance(step, np.ndarray) and step.ndim == 3:
            return super().descend(v, step)
        kernels.separable_descend(v, step, *self._coefficients)
        return v

    def value(self, x: Floats) -> Floats:
        if self._valued:
            return self._valued.value(x)
        out = np.empty(x.shape[:2])
        kernels.separable_value(x, *self._coefficients, out)
        return out + self._constants


def stack_objectives(objectives: list[Objective], dimension: int) -> ObjectiveStack:
    separable = [f for f in objectives if is_plain(f, Separable)]
    if len(separable) < len(objectives):
        return ObjectiveStack(objectives, dimension)
    constants = np.array([f.constant for f in separable])
    is_expanded = any(f._unexpanded for f in separable)
    valued = ObjectiveStack(objectives, dimension) if is_expanded else None
    return SeparableStack(coefficients(separable, dimension, aligned_zeros), constants, valued)


def _by_point(step: Step) -> Step:
    """The step as the compiled operators take it."""
    if not isinstance(step, np.ndarray):
        return step
    return np.ascontiguousarray(step if step.ndim == 3 else step[None, :, None], dtype=np.float64)


def _of_user(step: Step, user: int) -> Step:
    """The step in a form that multiplies points."""
    if not isinstance(step, np.ndarray):
        return step
    return step[user] if step.ndim == 3 else step[:, None]
