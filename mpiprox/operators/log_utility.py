"""The logarithmic utility, with its sign turned for minimising."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats, nonnegative_array, real_array
from mpiprox.operators.binding import Binding, bind, vector
from mpiprox.operators.checks import common_dimension
from mpiprox.operators.objective import Objective, Step, Use, outside_domain

if TYPE_CHECKING:
    from cvxpy import Expression


class LogUtility(Objective):
    """f(x) = −Σ_j weights_j log(x_j + shift_j), which is infinite unless each x_j + shift_j > 0.

    A coordinate with the weight 0 is free. The prox is exact, and always lies in the domain.
    Outside the domain there is no subgradient, and asking for one is an error.

    Args:
        weights: A number or a vector of shape (d,), not negative.
        shift: A number, or a vector of shape (d,).

    >>> LogUtility([2, 0]).prox(np.array([1.0, -5]), 1)
    array([ 2., -5.])
    """

    batched = True
    lipschitz = False
    steps_by_coordinate = True
    _knows_its_smoothness = True

    def __init__(self, weights: ArrayLike = 1, shift: ArrayLike = 0) -> None:
        self.weights = nonnegative_array("weights", weights, 0, 1)
        self.shift = real_array("shift", shift, 0, 1)
        lengths = [len(part) if part.ndim else None for part in (self.weights, self.shift)]
        self.dimension = common_dimension(lengths)

    def _amounts(self, x: Floats) -> Floats:
        """What each logarithm is taken of; 1 for a free coordinate."""
        return np.where(self.weights > 0, x + self.shift, 1)

    def value(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -(self.weights * np.log(np.maximum(self._amounts(x), 0))).sum(axis=-1)

    def subgradient(self, x: Floats) -> Floats:
        amounts = self._amounts(x)
        if (amounts <= 0).any():
            raise outside_domain(self)
        return -self.weights / amounts

    def prox(self, x: Floats, step: Step) -> Floats:
        # The new amount is the positive p with p (p − amount) = product. The two roots have the
        # sizes `large` and `small`, which are found without cancellation.
        amounts = x + self.shift
        product = step * self.weights
        large = (abs(amounts) + np.sqrt(amounts * amounts + 4 * product)) / 2
        small = product / np.where(large > 0, large, 1)
        moved = np.where(amounts > 0, x + small, small - self.shift)
        # Rounding must not put it on the edge of the domain.
        inside = np.maximum(moved, np.nextafter(-self.shift, np.inf))
        return np.where(self.weights > 0, inside, x)

    def conic(self, x: Expression) -> Expression:
        import cvxpy

        weights = vector(self.weights, x.size)
        used = np.flatnonzero(weights)
        if not len(used):
            return cvxpy.Constant(0)
        return -weights[used] @ cvxpy.log((x + self.shift)[used])

    def _bind(self, use: Use, d: int) -> Binding:
        shift = vector(self.shift, d)
        return bind("log_utility", d, vector(self.weights, d), shift, np.nextafter(-shift, np.inf))
