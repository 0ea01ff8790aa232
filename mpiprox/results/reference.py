"""A problem's true optimum, and its place in a result file."""

from dataclasses import dataclass

import h5py

from mpiprox.common.arrays import Floats
from mpiprox.results import problem_part
from mpiprox.results.datasets import Writer, anew, read_numbers, set_attributes

#: A reference that was given, or found by an early release, lacks these attributes.
_ERRORS = "x_error", "value_error"


@dataclass(frozen=True)
class Reference:
    """A problem's solution, as a central solver found it.

    Attributes:
        status: "optimal", "infeasible" or "unbounded".
        x: The solution x*, of shape (d,) or in the problem's `shape`; None unless it is optimal.
        value: The optimal value f*, or None.
        seconds: How long the solver took.
        x_error: An estimate of how far `x` is from the true solution, or None if there is none.
        value_error: The same for `value`.
        prices: The multipliers of the `Coupling`'s rows, as in `Run.prices`; None without one.
    """

    status: str
    x: Floats | None
    value: float | None
    seconds: float
    x_error: float | None = None
    value_error: float | None = None
    prices: Floats | None = None


def write(file: h5py.File, reference: Reference, *, in_advance: bool = False) -> None:
    """`in_advance` if the runs knew it, and have recorded their distance to it."""
    group = anew(file, "reference")
    set_attributes(group, {"status": reference.status, "seconds": reference.seconds})
    set_attributes(group, {"in_advance": int(in_advance)})
    if reference.x is not None:
        set_attributes(group, {"value": reference.value})
        Writer(group).write("x", ("coordinate",), reference.x.ravel())
    if reference.prices is not None:
        Writer(group).write("prices", ("coupling_row",), reference.prices)
    for name in _ERRORS:
        if (error := getattr(reference, name)) is not None:
            set_attributes(group, {name: error})


def read(file: h5py.File, *, only_in_advance: bool = False) -> Reference | None:
    """With `only_in_advance`, one that was added after the runs counts as none."""
    if "reference" not in file:
        return None
    group = file["reference"]
    if only_in_advance and not group.attrs.get("in_advance"):
        return None
    x = read_numbers(group, "x")
    value = None if x is None else float(group.attrs["value"])
    x = None if x is None else problem_part.shaped(file, x)
    errors = {name: float(group.attrs[name]) for name in _ERRORS if name in group.attrs}
    seconds = float(group.attrs["seconds"])
    prices = read_numbers(group, "prices")
    return Reference(group.attrs["status"], x, value, seconds, **errors, prices=prices)
