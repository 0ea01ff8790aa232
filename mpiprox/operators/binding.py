"""Handing an operator's arrays to its compiled counterpart in kernels/c/operators.

An operator's `_bind` returns the result of `bind`, or None to have its NumPy methods called. An
objective's `_bind` takes a `Use` and d, and a set's takes d alone. All others call `binding_of`.
"""

from typing import Any

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Floats
from mpiprox.operators.overrides import defining_class, is_plain

#: An opaque object of the C extension: a compiled operator, with references to its arrays.
Binding = Any
#: How many rows of a matrix the kernels process at once, one in each SIMD lane.
LANES = 8


def bind(kind: str, d: int, *parts: object) -> Binding:
    """The parts are floats, arrays and other bindings, in the order that the C code expects."""
    if kernels.compiled is None:
        return None
    given = tuple(np.array(part) if isinstance(part, float) else part for part in parts)
    return kernels.compiled.bind(kind, d, given)


def binding_of(operator: Any, *arguments: str | int) -> Binding | None:
    """The operator's `_bind`; None without kernels, or if the user has overridden its methods."""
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
