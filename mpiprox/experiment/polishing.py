"""Newton's method on all users' objectives, from a point that is nearly optimal.

A coordinate may be fixed at a bound, or at an L1 norm's kink. All else must be smooth at the
solution, and no other set may bind. A result is kept only if it then meets the optimality
conditions up to rounding.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Bools, Floats
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective, batched_objective
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Separable
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.terms import RowTerms, Terms

#: The limit on d, since the Hessian is a dense matrix.
_MOST_COORDINATES = 2000
#: The limit on finite differences, of which an opaque term needs d for its Hessian.
_MOST_DIFFERENCES = 5000
_MOST_STEPS = 12
_MOST_HESSIANS = 3
_EPSILON = float(np.finfo(np.float64).eps)
#: A sum that is this small, relative to the sizes of its terms, is zero but for rounding.
_ROUNDING = 16 * _EPSILON


class Polished(NamedTuple):
    """A point that meets the optimality conditions up to rounding."""

    x: Floats
    #: Estimates of the errors that remain in x and in the objective's value.
    x_error: float
    value_error: float


def polish(terms: Iterable[Terms], sets: list[ConvexSet], x: Floats) -> Polished | None:
    """None if the problem is not of that kind, or if Newton's method does not settle."""
    if len(x) > _MOST_COORDINATES:
        return None
    try:
        with np.errstate(all="ignore"):
            total = _TotalObjective(terms, sets, len(x))
            found = _newton(total, x) if total.is_tractable else None
            return found if found and total.other_sets_hold(found.x) else None
    except Exception:
        # A user's own operator may lack a subgradient, or fail at these points. The solver's
        # answer then stands.
        return None


class _TotalObjective:
    """The sum of all users' objectives: a smooth part plus Σ weight |x − kink|, within a box.

    `is_tractable` is False if the sum has no such form, or its Hessian would cost too much.
    """

    def __init__(self, terms: Iterable[Terms], sets: list[ConvexSet], d: int) -> None:
        self._weight, self._kink = np.zeros((2, d))
        self._separable: list[Separable] = []
        self._lower = np.full(d, -np.inf)
        self._upper = np.full(d, np.inf)
        self._rows: list[RowTerms] = []
        self._opaque: list[Objective] = []
        self._other_sets: list[ConvexSet] = []
        self.is_tractable = True
        for own in terms:
            self._add_terms(own)
        for part in sets:
            self._add_set(part)
        self.is_tractable &= all(
            rows.logistic or rows.conjugate_curvature.all() for rows in self._rows
        )
        self.is_tractable &= d * len(self._opaque) <= _MOST_DIFFERENCES

    def _add_terms(self, terms: Terms) -> None:
        for g in terms.separable:
            self.is_tractable &= not ((g.a > 0) & (self._weight > 0) & (g.b != self._kink)).any()
            self._weight += g.a
            self._kink = np.where(g.a > 0, g.b, self._kink)
        self._separable += [g for g in terms.separable if g.linear.any() or g.square.any()]
        self._rows += map(_as_arrays, terms.all_rows())
        self._opaque += map(batched_objective, terms.opaque)

    def _add_set(self, part: ConvexSet) -> None:
        if is_plain(part, Box):
            self._lower = np.maximum(self._lower, part.lower)
            self._upper = np.minimum(self._upper, part.upper)
        else:
            self._other_sets.append(part)

    def other_sets_hold(self, x: Floats) -> bool:
        moved = (part.project(x.copy()) - x for part in self._other_sets)
        return all(np.abs(move).max() <= _ROUNDING * np.abs(x).max() for move in moved)

    def gradient(self, x: Floats) -> tuple[Floats, Floats]:
        """The smooth part's gradient; and the sum of its terms' sizes, to judge rounding by."""
        gradient = np.zeros(len(x))
        sizes = self._weight.copy()
        of_terms = itertools.chain(
            (g.linear + g.square * x for g in self._separable),
            (f.subgradient(x.copy()) for f in self._opaque),
        )
        for derivative in of_terms:
            gradient += derivative
            sizes += np.abs(derivative)
        for rows in self._rows:
            derivatives, _ = _derivatives(rows, x)
            gradient += derivatives @ rows.matrix
            sizes += np.abs(derivatives) @ abs(rows.matrix)
        return gradient, sizes

    def hessian(self, x: Floats) -> Floats:
        hessian = np.diag(sum((g.square for g in self._separable), np.zeros(len(x))))
        for rows in self._rows:
            _, curvatures = _derivatives(rows, x)
            hessian += (rows.matrix.T * curvatures) @ rows.matrix
        steps = 1e-6 * (np.abs(x) + (1e-3 * np.abs(x).max() or 1))
        for f in self._opaque:
            change = f.subgradient(x + np.diag(steps)) - f.subgradient(x - np.diag(steps))
            hessian += change / (2 * steps[:, None])
        return (hessian + hessian.T) / 2

    def coordinate_steps(
        self, x: Floats, gradient: Floats, curvature: Floats
    ) -> tuple[Floats, Bools, Floats]:
        """A proximal gradient step on each coordinate alone, with the step 1 / curvature.

        Returns where it ends, whether that is a bound or a kink, and the whole objective's
        derivative, which is valid for the other coordinates.
        """
        scaled_offset = curvature * (x - self._kink) - gradient
        derivative = gradient + self._weight * np.sign(scaled_offset)
        at_kink = (np.abs(scaled_offset) <= self._weight) & (self._weight > 0)
        target = np.where(at_kink, self._kink, x - derivative / curvature)
        is_fixed = at_kink | (target <= self._lower) | (target >= self._upper)
        return self.clipped(target), is_fixed, derivative

    def clipped(self, x: Floats) -> Floats:
        return np.clip(x, self._lower, self._upper)


def _as_arrays(rows: RowTerms) -> RowTerms:
    """For SciPy's older sparse matrices, `*` would be the matrix product."""
    import scipy.sparse

    is_sparse = scipy.sparse.issparse(rows.matrix)
    return replace(rows, matrix=scipy.sparse.csr_array(rows.matrix)) if is_sparse else rows


def _derivatives(rows: RowTerms, x: Floats) -> tuple[Floats, Floats]:
    """The first and the second derivative of each row's loss."""
    t = rows.matrix @ x - rows.lower
    if rows.logistic:
        rising = np.exp(-np.logaddexp(0, -t))
        falling = np.exp(-np.logaddexp(0, t))
        span = rows.dual_upper - rows.dual_lower
        return rows.dual_upper * rising + rows.dual_lower * falling, span * rising * falling
    derivatives = np.clip(t / rows.conjugate_curvature, rows.dual_lower, rows.dual_upper)
    is_quadratic = (rows.dual_lower < derivatives) & (derivatives < rows.dual_upper)
    return derivatives, is_quadratic / rows.conjugate_curvature


def _newton(total: _TotalObjective, x: Floats) -> Polished | None:
    """Newton steps on the free coordinates. A Hessian is reused while the same ones are free."""
    for _ in range(_MOST_HESSIANS):
        hessian = total.hessian(x)
        free = None
        inverse = np.empty(0)
        last_move = np.inf
        curvature = hessian.diagonal()
        if not (curvature >= 0).all() or not curvature.any():
            return None
        curvature = np.where(curvature > 0, curvature, _EPSILON * curvature[curvature > 0].min())
        for _ in range(_MOST_STEPS):
            gradient, sizes = total.gradient(x)
            target, is_fixed, derivative = total.coordinate_steps(x, gradient, curvature)
            if free is None:
                free = ~is_fixed
                inverse = _pseudo_inverse(hessian[np.ix_(free, free)], curvature[free])
            elif (free == is_fixed).any():
                break
            move = np.where(is_fixed, target - x, 0)
            move[free] = -inverse @ (derivative + hessian @ move)[free]
            noise = _ROUNDING * (sizes + np.abs(hessian) @ np.abs(x))
            is_optimal = np.where(is_fixed, x == target, np.abs(derivative) <= noise).all()
            length = float(np.linalg.norm(move))
            # Go on while the steps still halve, to get the last digits too.
            if is_optimal and not length < last_move / 2:
                x_error = max(length, _EPSILON * float(np.linalg.norm(x)))
                return Polished(x, x_error, _EPSILON * float(sizes @ np.abs(x)))
            x = total.clipped(np.where(is_fixed, target, x + move))
            last_move = length
    return None


def _pseudo_inverse(hessian: Floats, diagonal: Floats) -> Floats:
    """On a unit diagonal, so that the units of the coordinates do not matter."""
    units = np.outer(diagonal**-0.5, diagonal**-0.5)
    cutoff = _ROUNDING * len(diagonal)
    return np.linalg.pinv(hessian * units, cutoff, hermitian=True) * units
