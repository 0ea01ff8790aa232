"""A problem's true optimum, and its place in a result file."""

from dataclasses import dataclass

import h5py

from mpiprox.arrays import Floats
from mpiprox.results import layout


@dataclass(frozen=True)
class Reference:
    """The central solution. `x` and `value` are None unless the status is 'optimal'."""

    status: str
    x: Floats | None
    value: float | None
    seconds: float


def write(file: h5py.File, reference: Reference, *, in_advance: bool = False) -> None:
    """`in_advance` if the runs knew it, and have recorded their distance to it."""
    group = layout.anew(file, "reference")
    group.attrs.update(
        status=reference.status, seconds=reference.seconds, in_advance=int(in_advance)
    )
    if reference.x is not None:
        group.attrs["value"] = reference.value
        layout.write(group, "x", ("coordinate",), reference.x)


def read(file: h5py.File, *, only_in_advance: bool = False) -> Reference | None:
    if "reference" not in file:
        return None
    group = file["reference"]
    if only_in_advance and not group.attrs.get("in_advance"):
        return None
    x, value = (group["x"][()], float(group.attrs["value"])) if "x" in group else (None, None)
    return Reference(group.attrs["status"], x, value, float(group.attrs["seconds"]))
