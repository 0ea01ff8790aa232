"""How a ready problem's answer is read: what the parts of x are, and which duals are prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpiprox.common.arrays import Ints


class Part(NamedTuple):
    """The coordinates from `start` up to `stop`, which are of one kind."""

    title: str
    unit: str
    start: int
    stop: int


@dataclass(frozen=True)
class Readout:
    """Results store it, so that they can be read without the problem."""

    parts: Sequence[Part]
    price_unit: str
    price_names: Sequence[str]
    #: For each price, a user and the number of the slab among its sets whose multiplier it is.
    priced_slabs: Ints
