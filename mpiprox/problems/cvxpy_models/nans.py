"""Refusing a CVXPY model that holds a NaN, which no comparison would notice."""

from collections.abc import Iterator

import cvxpy
import numpy as np
import scipy.sparse

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError

Node = cvxpy.Expression | cvxpy.Constraint
_LONGEST_QUOTE = 200


def refuse_nan(model: Node, role: str) -> None:
    """`model` is an expression or a constraint, and `role` says which, as in "the objective"."""
    for name, numbers in _numbers_in(model):
        entries = numbers.data if scipy.sparse.issparse(numbers) else numbers
        if np.isnan(entries).any():
            raise InputError(
                f"{role} holds a NaN, in {_first_nan(numbers)}{name}: {_quoted(model)}"
            )


def _quoted(model: Node) -> str:
    text = " ".join(str(model).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]} …"


def _numbers_in(node: Node) -> Iterator[tuple[str, Floats]]:
    """All constants with their names. Leaves come first, so that a message names the source."""
    arguments = getattr(node, "args", [])
    for argument in arguments:
        yield from _numbers_in(argument)
    settings = node.get_data() if arguments else None
    for setting in settings or []:
        if isinstance(setting, cvxpy.Expression):
            yield from _numbers_in(setting)
        elif isinstance(setting, float | np.ndarray):
            yield f"a setting of {type(node).__name__}", np.asarray(setting)
    if isinstance(node, cvxpy.Expression) and not node.variables():
        with np.errstate(all="ignore"):
            value = node.value
        if value is not None:
            is_parameter = isinstance(node, cvxpy.Parameter)
            yield f"the parameter {node.name()}" if is_parameter else "a constant", value


def _first_nan(numbers: Floats) -> str:
    if scipy.sparse.issparse(numbers):
        stored = scipy.sparse.coo_array(numbers)
        place = [axis[np.isnan(stored.data).argmax()] for axis in stored.coords]
    else:
        place = np.argwhere(np.isnan(numbers))[0]
    return f"entry {[int(index) for index in place]} of " if len(place) else ""
