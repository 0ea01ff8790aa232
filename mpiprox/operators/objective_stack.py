"""The objectives of several users, applied to their block of shape (users, samples, d)."""

from typing import Any, Literal

import numpy as np

from mpiprox import kernels
from mpiprox.arrays import Floats, aligned_zeros
from mpiprox.errors import InputError
from mpiprox.operators.objective import Objective, Step, batched_objective
from mpiprox.operators.separable import Separable, coefficients, on_kernels


class ObjectiveStack:
    """A step is a float, or has an entry for each sample. `prox` and `descend` work in place."""

    on_kernels = False

    def __init__(self, objectives: list[Objective]) -> None:
        self._objectives = [(batched_objective(f), type(f).__name__) for f in objectives]

    def require(self, method: Literal["prox", "subgradient"]) -> None:
        for f, _ in self._objectives:
            f.require(method)

    def prox(self, v: Floats, step: Step) -> Floats:
        for (f, name), points in zip(self._objectives, v, strict=True):
            points[...] = shaped(f.prox(points, _by_sample(step)), points.shape, f"{name}.prox")
        return v

    def descend(self, v: Floats, step: Step) -> Floats:
        """v − step g, for a subgradient g at v."""
        for (f, name), points in zip(self._objectives, v, strict=True):
            slope = shaped(f.subgradient(points), points.shape, f"{name}.subgradient")
            points -= _by_sample(step) * slope
        return v

    def value(self, x: Floats) -> Floats:
        pairs = zip(self._objectives, x.copy(), strict=True)
        values = [shaped(f.value(at), x.shape[1:2], f"{name}.value") for (f, name), at in pairs]
        return np.array(values, dtype=np.float64)


class _SeparableStack(ObjectiveStack):
    on_kernels = True

    def __init__(self, objectives: list[Separable], dimension: int) -> None:
        super().__init__([])
        self._a, self._b, self._linear, self._square = coefficients(
            objectives, dimension, aligned_zeros
        )
        self._constants = np.array([[f.constant] for f in objectives])

    def prox(self, v: Floats, step: Step) -> Floats:
        kernels.separable_prox(v, step, self._a, self._b, self._linear, self._square)
        return v

    def descend(self, v: Floats, step: Step) -> Floats:
        kernels.separable_descend(v, step, self._a, self._b, self._linear, self._square)
        return v

    def value(self, x: Floats) -> Floats:
        out = np.empty(x.shape[:2])
        kernels.separable_value(x, self._a, self._b, self._linear, self._square, out)
        return out + self._constants


def stack_objectives(objectives: list[Objective], dimension: int) -> ObjectiveStack:
    separable = [f for f in objectives if on_kernels(f)]
    if len(separable) == len(objectives):
        return _SeparableStack(separable, dimension)
    return ObjectiveStack(objectives)


def shaped(result: Any, shape: tuple[int, ...], source: str) -> Floats:
    """A user's result, which broadcasting would otherwise stretch to fit in silence."""
    array = np.asarray(result)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{source} must return real numbers; does it lack a return?")
    if array.shape != shape:
        raise InputError(f"{source} gave shape {array.shape}, where the points need {shape}")
    return array


def _by_sample(step: Step) -> Step:
    return step[:, None] if isinstance(step, np.ndarray) else step
