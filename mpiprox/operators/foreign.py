"""Taking other packages' operators wherever one of ours is expected."""

from collections.abc import Callable
from typing import Any

#: `adapt(operator, as_set)` for each package. Adapters are built on our operators, which call
#: `adopted`, so they register here and are not imported.
ADAPTERS: dict[str, Callable[[Any, bool], Any]] = {}


def adopted(operator: Any, *, as_set: bool = False) -> Any:
    """An `Objective` or a `ConvexSet` for a foreign operator, and anything else as it is."""
    for base in type(operator).__mro__:
        package = base.__module__.partition(".")[0]
        if package in ADAPTERS:
            return ADAPTERS[package](operator, as_set)
    return operator
