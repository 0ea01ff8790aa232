"""f + g and 2 * f.

These methods are attached to `Objective` here, because it cannot import its own subclasses.
"""

import numbers

from mpiprox.common.errors import InputError
from mpiprox.operators.calculus import Scaled, Sliced
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.foreign import adopted
from mpiprox.operators.objective import Objective
from mpiprox.operators.overrides import is_plain
from mpiprox.operators.separable import Separable
from mpiprox.operators.sums import Sum


def _plus(f: Objective, other: object) -> Objective:
    if isinstance(other, numbers.Real):
        # Python's sum starts from 0.
        return f if other == 0 else Sum([f, Separable(constant=float(other))])
    other = adopted(other)
    if isinstance(other, ConvexSet):
        raise InputError("a set cannot be added to an objective; give it among the user's sets")
    return Sum([f, other]) if isinstance(other, Objective) else NotImplemented


def _times(f: Objective, factor: object) -> Objective:
    if not isinstance(factor, numbers.Real):
        return NotImplemented
    # A Sum can tell that its terms are on separate slices only if the slices are outermost.
    if is_plain(f, Sliced):
        return Sliced(Scaled(f.f, float(factor)), f.coordinates.tolist())
    return Scaled(f, float(factor))


def _divided(f: Objective, divisor: object) -> Objective:
    return _times(f, 1 / float(divisor)) if isinstance(divisor, numbers.Real) else NotImplemented


Objective.__add__ = Objective.__radd__ = _plus
Objective.__mul__ = Objective.__rmul__ = _times
Objective.__truediv__ = _divided
