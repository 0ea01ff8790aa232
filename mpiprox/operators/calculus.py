"""New objectives from old: scaled, shifted, on a slice of x, and summed."""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.arrays import Floats, nonnegative_array, norms, real_array
from mpiprox.errors import InputError, RunError
from mpiprox.operators.losses import Logistic
from mpiprox.operators.objective import (
    Objective,
    Split,
    Step,
    batched_objective,
    is_by_coordinate,
    unbatched,
)
from mpiprox.operators.separable import Separable, on_kernels

#: The distance from the true prox, relative to 1 + ‖x‖ + ‖prox‖, to which a Sum solves for it.
SUM_TOLERANCE = 1e-10
_MOST_SUM_ITERATIONS = 100_000


class _Derived(Objective):
    batched = True

    def __init__(self, f: Objective) -> None:
        if not isinstance(f, Objective):
            raise InputError(f"{type(self).__name__} needs an Objective, not {type(f).__name__}")
        self.f = batched_objective(f)
        self.dimension, self.lipschitz = f.dimension, f.lipschitz

    @property
    def smoothness(self) -> float | None:  # type: ignore[override]
        return self.f.smoothness

    def require(self, method: Literal["prox", "subgradient"]) -> None:
        self.f.require(method)

    def _of_parts(self) -> Split:
        """The same change, made to each part of f."""
        smooth, rest = self.f.smooth_and_rest()
        return self._of(smooth), self._of(rest)

    def _of(self, part: Objective | None) -> Objective | None:
        if part is None:
            return None
        changed = copy.copy(self)
        changed.f = batched_objective(part)
        return changed


_AS_FOR_F: Any = property(lambda self: self.f.steps_by_coordinate)


class Scaled(_Derived):
    """factor f(x)."""

    steps_by_coordinate = _AS_FOR_F
    smooth_and_rest = _Derived._of_parts

    def __init__(self, f: Objective, factor: float) -> None:
        super().__init__(f)
        self.factor = float(nonnegative_array("factor", factor, 0))

    @property
    def smoothness(self) -> float | None:  # type: ignore[override]
        return None if self.f.smoothness is None else self.factor * self.f.smoothness

    def value(self, x: Floats) -> Any:
        return self.factor * self.f.value(x)

    def subgradient(self, x: Floats) -> Floats:
        return self.factor * self.f.subgradient(x)

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.factor * self.f.batch_gradient(x, uniform)

    def prox(self, x: Floats, step: Step) -> Floats:
        return self.f.prox(x, self.factor * step) if self.factor else x.copy()

    def conic(self, x: Any) -> Any:
        return self.factor * self.f.conic(x)


class Shifted(_Derived):
    """f(x − centre)."""

    steps_by_coordinate = _AS_FOR_F
    smooth_and_rest = _Derived._of_parts

    def __init__(self, f: Objective, centre: ArrayLike) -> None:
        super().__init__(f)
        self.centre = real_array("centre", centre, 0, 1)
        if self.centre.ndim:
            self.dimension = _common_dimension([f.dimension, len(self.centre)])

    def value(self, x: Floats) -> Any:
        return self.f.value(x - self.centre)

    def subgradient(self, x: Floats) -> Floats:
        return self.f.subgradient(x - self.centre)

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return self.f.batch_gradient(x - self.centre, uniform)

    def prox(self, x: Floats, step: Step) -> Floats:
        return self.centre + self.f.prox(x - self.centre, step)

    def conic(self, x: Any) -> Any:
        return self.f.conic(x - self.centre)


class Sliced(_Derived):
    """f(x[coordinates]), for a range or list of distinct coordinates."""

    steps_by_coordinate = _AS_FOR_F
    smooth_and_rest = _Derived._of_parts

    def __init__(self, f: Objective, coordinates: Sequence[int]) -> None:
        super().__init__(f)
        self.coordinates = np.asarray(coordinates)
        listed = self.coordinates.ndim == 1 and self.coordinates.dtype.kind in "iu"
        if not listed or self.coordinates.min() < 0 or len(set(coordinates)) < len(coordinates):
            raise InputError("coordinates must be a range or list of distinct numbers from 0")
        _common_dimension([f.dimension, len(coordinates)])
        self.dimension = None

    def _part(self, x: Floats) -> Floats:
        if self.coordinates.max() >= x.shape[-1]:
            raise InputError(f"x has {x.shape[-1]} coordinates, so no {self.coordinates.max()}")
        return x.take(self.coordinates, axis=-1)

    def value(self, x: Floats) -> Any:
        return self.f.value(self._part(x))

    def subgradient(self, x: Floats) -> Floats:
        slope = np.zeros(x.shape)
        slope[..., self.coordinates] = self.f.subgradient(self._part(x))
        return slope

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        slope = np.zeros(x.shape)
        slope[..., self.coordinates] = self.f.batch_gradient(self._part(x), uniform)
        return slope

    def prox(self, x: Floats, step: Step) -> Floats:
        if is_by_coordinate(step):
            step = self._part(np.asarray(step))
        moved = x.astype(np.float64)
        moved[..., self.coordinates] = self.f.prox(self._part(x), step)
        return moved

    def conic(self, x: Any) -> Any:
        return self.f.conic(x[self.coordinates])


class Sum(Objective):
    """The sum of the terms.

    Its prox is exact if they act on separate slices, and is solved for if all but one are smooth.
    """

    batched = True

    def __init__(self, terms: Sequence[Objective]) -> None:
        if not terms or not all(isinstance(term, Objective) for term in terms):
            raise InputError("a Sum needs a list of one or more objectives")
        nested = [term.terms if isinstance(term, Sum) else [term] for term in terms]
        self.terms: list[Objective] = [batched_objective(f) for inner in nested for f in inner]
        self.dimension = _common_dimension([term.dimension for term in self.terms])
        bounded = {term.lipschitz for term in self.terms}
        self.lipschitz = False if False in bounded else None if None in bounded else True
        slices = [term.coordinates for term in self.terms if isinstance(term, Sliced)]
        used = np.concatenate([*slices, []])
        self._separate = len(slices) == len(self.terms) and len(np.unique(used)) == len(used)

    @cached_property
    def smoothness(self) -> float | None:  # type: ignore[override]
        known = [term.smoothness for term in self.terms if term.smoothness is not None]
        return sum(known) if len(known) == len(self.terms) else None

    @cached_property
    def steps_by_coordinate(self) -> bool:  # type: ignore[override]
        if self._ridged:
            return True
        return self._separate and all(term.steps_by_coordinate for term in self.terms)

    def smooth_and_rest(self) -> Split:
        smooth, rest = zip(*(term.smooth_and_rest() for term in self.terms), strict=True)
        return _total(smooth), _total(rest)

    @cached_property
    def _split(self) -> tuple[list[Objective], float, Objective]:
        """The terms taken by their gradient, their total smoothness, and the one taken by prox."""
        *smooth, rough = sorted(self.terms, key=lambda f: (f.smoothness is None, f.smoothness))
        if any(term.smoothness is None for term in smooth):
            raise InputError(
                "a Sum of several nonsmooth terms on shared coordinates has no prox here; give "
                "the terms to different users, or use the subgradient algorithm"
            )
        return smooth, sum(term.smoothness or 0 for term in smooth), rough

    def require(self, method: Literal["prox", "subgradient"]) -> None:
        for term in self.terms if self._separate or method != "prox" else [self._split[2]]:
            term.require(method)

    def value(self, x: Floats) -> Any:
        return sum(term.value(x) for term in self.terms)

    def subgradient(self, x: Floats) -> Floats:
        return sum((term.subgradient(x) for term in self.terms), np.zeros(x.shape))

    def batch_gradient(self, x: Floats, uniform: Floats) -> Floats:
        return sum((term.batch_gradient(x, uniform) for term in self.terms), np.zeros(x.shape))

    def prox(self, x: Floats, step: Step) -> Floats:
        if not self._separate:
            return self._prox_with_ridge(x, step) if self._ridged else self._solve(x, step)
        for term in self.terms:
            x = term.prox(x, step)
        return x

    @cached_property
    def _ridged(self) -> tuple[Objective, Separable] | None:
        """The two terms, if this is a logistic loss plus a smooth separable term."""
        for loss, ridge in itertools.permutations(self.terms) if len(self.terms) == 2 else ():
            is_logistic = type(unbatched(loss)) is Logistic
            if is_logistic and on_kernels(ridge) and not ridge.a.any():
                return loss, ridge
        return None

    def _prox_with_ridge(self, x: Floats, step: Step) -> Floats:
        """The ridge merges with the prox's own square, which spares a solver within a solver."""
        assert self._ridged
        loss, ridge = self._ridged
        shrink = 1 / (1 + step * ridge.square)
        return loss.prox((x - step * ridge.linear) * shrink, step * shrink)

    def _solve(self, x: Floats, step: Step) -> Floats:
        """Accelerated proximal gradient steps on a problem that is 1-strongly convex."""
        smooth, smoothness, rough = self._split
        excess = step * smoothness
        momentum = (np.sqrt(1 + excess) - 1) / (np.sqrt(1 + excess) + 1)
        answer, solved = x.astype(np.float64), np.zeros((*x.shape[:-1], 1), dtype=bool)
        y = ahead = x
        for _ in range(_MOST_SUM_ITERATIONS):
            slope = ahead - x + step * sum(term.subgradient(ahead) for term in smooth)
            y, previous = rough.prox(ahead - slope / (1 + excess), step / (1 + excess)), y
            # The problem has a subgradient at y of at most this length, which bounds the error.
            error = excess * norms(y - ahead)
            # Each point stops on its own, so that its bits do not depend on the others.
            newly = ~solved & ~(error > SUM_TOLERANCE * (1 + norms(x) + norms(y)))
            np.copyto(answer, y, where=newly)
            if (solved := solved | newly).all():
                return answer
            ahead = y + momentum * (y - previous)
        raise RunError(
            f"the prox of a Sum did not reach its tolerance (step × smoothness is about "
            f"1e{math.log10(np.max(excess)):.0f}); scale the data, take a smaller step, or use "
            "the subgradient algorithm"
        )

    def conic(self, x: Any) -> Any:
        return sum(term.conic(x) for term in self.terms)


def leaves(f: Objective) -> list[Objective]:
    """The objectives that f is built from by sums, scaling, shifting and slicing."""
    if isinstance(f, Sum):
        return [leaf for term in f.terms for leaf in leaves(term)]
    return leaves(f.f) if isinstance(f, _Derived) else [f]


def _total(parts: Sequence[Objective | None]) -> Objective | None:
    terms = [part for part in parts if part is not None]
    return Sum(terms) if len(terms) > 1 else next(iter(terms), None)


def _common_dimension(dimensions: list[int | None]) -> int | None:
    known = {dimension for dimension in dimensions if dimension is not None}
    if len(known) > 1:
        raise InputError(f"the parts of an objective have dimensions {sorted(known)}")
    return known.pop() if known else None
