"""Handing an operator's arrays to its compiled kind in kernels/c/operators.

An operator's `_bind` returns the result of `bind`, or None to have its NumPy methods called.
"""

from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats
from mpiprox.operators.overrides import defining_class, is_plain

#: The kernels' hold on an operator.
Binding = Any
#: How many rows of a matrix the kernels take side by side.
LANES = 8


def bind(kind: str, d: int, *parts: Any) -> Binding:
    """The parts are floats, arrays and other bound operators, in the order of the kind's form."""
    if kernels.compiled is None:
        return None
    given = tuple(np.array(part) if isinstance(part, float) else part for part in parts)
    return kernels.compiled.bind(kind, d, given)


def binding_of(operator: Any, *arguments: Any) -> Binding | None:
    """The result of `_bind`; None if a subclass has redefined what that stands for."""
    if kernels.compiled is None:
        return None
    if not is_plain(operator, defining_class(type(operator), "_bind"), "batch_gradient"):
        return None
    return operator._bind(*arguments)


def vector(values: Floats, d: int) -> Floats:
    """A number or a vector, as a vector."""
    return np.ascontiguousarray(values) if values.ndim else np.full(d, values)


def padded(by_row: Floats) -> Floats:
    """With zeros added along the first axis, up to a multiple of `LANES`."""
    return np.concatenate((by_row, np.zeros((-len(by_row) % LANES, *by_row.shape[1:]))))
