"""Judging a point by lower bounds that duals give on the objectives and the sets.

Each dual gives an affine function that lies below its term, or below zero on its set. Their sum is
D + ⟨r, ·⟩, so f* ≥ D + ⟨r, x*⟩. A point x is optimal if it is feasible, r = 0 and f(x) = D.
"""

from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Floats, norms

#: Up to this dimension the losses' d × d matrix is summed, to undo correlations between features.
MOST_WHITENED = 500
_MOST_ENTRIES_SUMMED = 2**25
#: The relative error of a result of a few operations.
ROUNDING = 2e-15


@dataclass
class Evidence:
    """Sums over all users, at one point x. The last axis has the coordinates, or length 1."""

    x: Floats
    #: r, and what each of its coordinates is compared with: the sizes of its terms, and a floor.
    slope: Floats
    sizes: Floats
    #: How much of r may be made or hidden by rounding.
    noise: Floats
    #: f(x) and D.
    value: Floats
    bound: Floats
    #: What x gains by lying outside sets, at the duals' prices.
    gain: Floats
    #: What the gap is compared with if f* is zero.
    least_value: Floats
    #: Whether x = 0 lies in every set, and all objectives are zero there.
    zero_is_free: bool = False

    def dual_residual(self) -> float:
        """Each coordinate is judged by its own terms, so that a small one cannot hide."""
        return worst_ratio(np.abs(self.slope) + self.noise, self.sizes)

    def gap(self) -> float:
        """f(x) − D; or what infeasibility or r may have taken from it, if that is more. What is
        only rounding is left out, since no iteration could remove it."""
        noise = np.clip(self.slope, -self.noise, self.noise)
        gap = self.value - self.bound - _total(noise * self.x)
        unpriced = _total(np.abs((self.slope - noise) * self.x))
        doubt = np.maximum(np.abs(gap), np.maximum(self.gain, unpriced))
        terms = _total(self.sizes * np.abs(self.x))
        doubt = np.maximum(doubt - ROUNDING * terms, 0)
        size = np.maximum(np.abs(self.value), np.abs(self.bound))
        least = np.minimum(self.least_value, 1)
        # The least value is a guess, and would hide all of a problem whose solution is tiny. It
        # may exceed the terms only if x* is 0, which D shows by being no less than f(0) = 0.
        gaps = _ratios(doubt, size + np.minimum(least, terms))
        if self.zero_is_free:
            shortfall = np.maximum(-self.bound, 0)
            at_zero = np.maximum(_ratios(doubt, size + least), _ratios(shortfall, terms))
            gaps = np.minimum(gaps, at_zero)
        return float(gaps.max(initial=0))


def _total(terms: Floats) -> Floats:
    return terms.sum(axis=-1, keepdims=True)


def worst_ratio(errors: Floats, sizes: Floats | float) -> float:
    return float(_ratios(errors, sizes).max(initial=0))


def _ratios(errors: Floats, sizes: Floats | float) -> Floats:
    """error/size, where 0/0 is 0 and NaN is infinite."""
    ratios = np.divide(
        errors, sizes, out=np.zeros(np.broadcast(errors, sizes).shape), where=errors != 0
    )
    return np.where(np.isnan(ratios), np.inf, ratios)


def disagreement(x: Floats, average: Floats) -> Floats:
    return norms(x - average) / (1 + norms(average))


def can_whiten(users: int, d: int) -> bool:
    return d <= MOST_WHITENED and users * d * d <= _MOST_ENTRIES_SUMMED


def whitening(gram: Floats) -> Floats:
    """An S for which Sᵀ gram S is the identity, or less where the matrix is nearly singular."""
    unit = np.sqrt(gram.diagonal())
    unit = np.where(unit > 0, unit, 1)
    root = np.linalg.cholesky(gram / unit / unit[:, None] + 1e-12 * np.eye(len(gram)))
    return np.linalg.inv(root).T / unit[:, None]
