"""The one test of whether an operator is still the built-in one.

A kernel, a table of coefficients or pdhg's canonical form reads an operator's data and never calls
its methods. That is right only if nobody has overridden those methods, in a subclass or on the
object itself.
"""

from typing import TypeGuard, TypeVar

T = TypeVar("T")
#: The methods that say which function an objective is, or which set a set is.
_DEFINING = "value", "subgradient", "prox", "project"


def is_plain(operator: object, kind: type[T], *also: str) -> TypeGuard[T]:
    """Whether the operator is a `kind` that overrides neither a defining method nor one of `also`.

    A subclass that only prepares the data, as `WeightedL1` does for `Separable`, is plain.
    """
    if not isinstance(operator, kind):
        return False
    if type(operator) is not kind and overrides(type(operator), kind, *also):
        return False
    on_object = vars(operator)
    for name in _DEFINING + also:  # noqa: SIM110 (this runs for every user, and `any` is slower)
        if name in on_object and hasattr(kind, name):
            return False
    return True


def overrides(subclass: type, kind: type, *also: str) -> bool:
    """The part of `is_plain` that concerns the class."""
    for name in _DEFINING + also:
        method = getattr(kind, name, None)
        if method is not None and getattr(subclass, name) is not method:
            return True
    return False


def defining_class(subclass: type, name: str) -> type:
    """The class whose attribute `name` the subclass has or inherits."""
    return next(base for base in subclass.__mro__ if name in vars(base))
