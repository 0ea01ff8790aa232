"""The objectives of several users, applied to their block of shape (users, samples, d)."""

from functools import cached_property
from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.arrays import Floats, aligned_zeros
from mpiprox.errors import InputError
from mpiprox.operators.objective import Objective, Step, batched_objective, is_by_coordinate
from mpiprox.operators.separable import Separable, coefficients, on_kernels, prox_with_any_steps


class ObjectiveStack:
    """`prox` and `descend` work in place. Their step is a float, or has an entry for each sample,
    or has the shape (users, samples, 1 or d)."""

    on_kernels = False

    def __init__(self, objectives: list[Objective], dimension: int) -> None:
        self._given, self._dimension = objectives, dimension
        self._objectives = [(batched_objective(f), type(f).__name__) for f in objectives]

    def objectives(self) -> list[Objective]:
        return self._given

    @cached_property
    def parts(self) -> tuple["Part", "Part"]:
        """The smooth parts, and the rests."""
        smooth, rest = zip(*(f.smooth_and_rest() for f in self.objectives()), strict=True)
        return Part(smooth, self._dimension), Part(rest, self._dimension)

    def prox(self, v: Floats, step: Step) -> Floats:
        for user, (f, name) in enumerate(self._objectives):
            own = _of_user(step, user)
            if is_by_coordinate(own) and not f.steps_by_coordinate:
                raise InputError(f"the prox of {name} takes no steps that differ by coordinate")
            if np.ndim(step) == 3 and on_kernels(f):
                own = np.broadcast_to(own, v.shape[1:])
            v[user] = shaped(f.prox(v[user], own), v.shape[1:], f"{name}.prox")
        return v

    def descend(self, v: Floats, step: Step) -> Floats:
        """v − step g, for a subgradient g at v."""
        v -= _of_user(step, slice(None)) * self.subgradient(v)
        return v

    def subgradient(self, x: Floats) -> Floats:
        slopes = np.empty(x.shape)
        for (f, name), points, slope in zip(self._objectives, x, slopes, strict=True):
            slope[...] = shaped(f.subgradient(points), points.shape, f"{name}.subgradient")
        return slopes

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        slopes = np.empty(x.shape)
        for user, (f, name) in enumerate(self._objectives):
            slope = f.batch_gradient(x[user], uniform[user])
            slopes[user] = shaped(slope, x.shape[1:], f"{name}.batch_gradient")
        return slopes

    def value(self, x: Floats) -> Floats:
        pairs = zip(self._objectives, x.copy(), strict=True)
        values = [shaped(f.value(at), x.shape[1:2], f"{name}.value") for (f, name), at in pairs]
        return np.array(values, dtype=np.float64)


class Part:
    """One part of each user's objective, which is zero for those who have none."""

    def __init__(self, parts: tuple[Objective | None, ...], dimension: int) -> None:
        zero = Separable()
        self.stack = stack_objectives([zero if f is None else f for f in parts], dimension)
        #: How many users have one.
        self.count = sum(f is not None for f in parts)


class _SeparableStack(ObjectiveStack):
    on_kernels = True

    def __init__(self, objectives: list[Separable], dimension: int) -> None:
        super().__init__([], dimension)
        self._coefficients = coefficients(objectives, dimension, aligned_zeros)
        self._constants = np.array([[f.constant] for f in objectives])

    def objectives(self) -> list[Objective]:
        a, b, linear, square = self._coefficients
        if linear is None or square is None:
            linear = square = np.zeros(len(a))
        return [*map(Separable, a, b, linear, square, self._constants[:, 0])]

    def prox(self, v: Floats, step: Step) -> Floats:
        if isinstance(step, np.ndarray) and step.ndim == 3:
            v[...] = prox_with_any_steps(v, step, *self._coefficients)
        else:
            kernels.separable_prox(v, step, *self._coefficients)
        return v

    def descend(self, v: Floats, step: Step) -> Floats:
        if isinstance(step, np.ndarray) and step.ndim == 3:
            return super().descend(v, step)
        kernels.separable_descend(v, step, *self._coefficients)
        return v

    def subgradient(self, x: Floats) -> Floats:
        a, b, linear, square = self._coefficients
        smooth = 0.0 if linear is None or square is None else linear[:, None] + square[:, None] * x
        return a[:, None] * np.sign(x - b[:, None]) + smooth

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.subgradient(x)

    def value(self, x: Floats) -> Floats:
        out = np.empty(x.shape[:2])
        kernels.separable_value(x, *self._coefficients, out)
        return out + self._constants


def stack_objectives(objectives: list[Objective], dimension: int) -> ObjectiveStack:
    separable = [f for f in objectives if on_kernels(f)]
    if len(separable) == len(objectives):
        return _SeparableStack(separable, dimension)
    return ObjectiveStack(objectives, dimension)


def shaped(result: Any, shape: tuple[int, ...], source: str) -> Floats:
    """A user's result, which broadcasting would otherwise stretch to fit in silence."""
    array = np.asarray(result)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{source} must return real numbers; does it lack a return?")
    if array.shape != shape:
        raise InputError(f"{source} gave shape {array.shape}, where the points need {shape}")
    return array


def _of_user(step: Step, user: int | slice) -> Step:
    """The step in a form that multiplies points."""
    if not isinstance(step, np.ndarray):
        return step
    return step[user] if step.ndim == 3 else step[:, None]
