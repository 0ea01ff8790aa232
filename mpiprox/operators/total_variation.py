"""f(x) = weight Σ_j |x_{j+1} − x_j|."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiprox.common.arrays import Floats, nonnegative_array
from mpiprox.operators.binding import Binding, bind
from mpiprox.operators.objective import Objective, Step, Use

if TYPE_CHECKING:
    from cvxpy import Expression


class TotalVariation(Objective):
    """f(x) = weight Σ_j |x_{j+1} − x_j|, which favours a piecewise constant signal.

    Its prox is exact, and takes a time in proportion to d.

    Args:
        weight: A number that is not negative.

    >>> TotalVariation().prox(np.array([0.0, 0, 4, 4]), step=1)
    array([0.5, 0.5, 3.5, 3.5])
    """

    lipschitz = True
    _knows_its_smoothness = True

    def __init__(self, weight: float = 1) -> None:
        self.weight = float(nonnegative_array("weight", weight, 0))

    def value(self, x: Floats) -> Any:
        return self.weight * np.abs(np.diff(x)).sum()

    def subgradient(self, x: Floats) -> Floats:
        return -self.weight * np.diff(np.sign(np.diff(x)), prepend=0, append=0)

    def prox(self, x: Floats, step: Step) -> Floats:
        """Dynamic programming over the coordinates (Johnson, 2013).

        The best cost of y_0 … y_j has a derivative in y_j that is increasing and piecewise linear.
        Passing to j + 1 clips that derivative to ±bound. `limits[j]` is the interval on which it
        was not clipped, and the backward pass sets y_j to the point of it nearest to y_{j+1}.
        """
        bound = float(step) * self.weight
        signal = x.tolist()
        # Each knot is (position, change of slope, change of intercept), from left to right.
        knots: deque[tuple[float, float, float]] = deque()

        def rising_to(level: float, intercept: float) -> tuple[float, float, float]:
            """The knot at which the derivative reaches `level`. Those left of it are dropped."""
            slope = 1.0
            while knots and slope * knots[0][0] + intercept < level:
                _, more_slope, more_intercept = knots.popleft()
                slope, intercept = slope + more_slope, intercept + more_intercept
            return (level - intercept) / slope, slope, intercept - level

        limits = []
        edge = 0.0
        for value in signal[:-1]:
            knots.appendleft(rising_to(-bound, -edge - value))
            slope, intercept = 1.0, edge - value
            while len(knots) > 1 and slope * knots[-1][0] + intercept > bound:
                _, less_slope, less_intercept = knots.pop()
                slope, intercept = slope - less_slope, intercept - less_intercept
            knots.append(((bound - intercept) / slope, -slope, bound - intercept))
            limits.append((knots[0][0], knots[-1][0]))
            edge = bound
        best = [rising_to(0.0, -edge - signal[-1])[0]]
        for low, high in reversed(limits):
            best.append(min(max(best[-1], low), high))
        return np.array(best[::-1])

    def conic(self, x: "Expression") -> "Expression":
        import cvxpy

        return self.weight * cvxpy.norm1(cvxpy.diff(x)) if x.size > 1 else cvxpy.Constant(0)

    def _bind(self, use: Use, d: int) -> Binding:
        return bind("total_variation", d, self.weight)
