"""What a result holds of a problem with local variables: who holds what, and the prices."""

import h5py
import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.network.holders import Holders
from mpiprox.results.datasets import Writer, anew
from mpiprox.results.layout import HOLDING_AXES


def write(file: h5py.File, holders: Holders, coupling_rows: int) -> None:
    group = anew(file, "holdings")
    group.attrs["coupling_rows"] = coupling_rows
    writer = Writer(group)
    writer.write("user", ("holding",), holders.user)
    writer.write("coordinate", ("holding",), holders.key)
    writer.write("is_relay", ("holding",), holders.is_added.astype(np.int8))


def read(file: h5py.File) -> Holders | None:
    """None if the problem is not local."""
    if "holdings" not in file:
        return None
    user, key, is_relay = (
        file["holdings"][name][()] for name in ("user", "coordinate", "is_relay")
    )
    return Holders(int(user[-1]) + 1, int(key.max()) + 1, user, key, is_relay != 0)


def of_run(run: h5py.Group) -> Holders | None:
    """None if every user had all of x, as in a run that was widened."""
    return read(run.file) if run["x"].ndim == len(HOLDING_AXES) else None


def coupling_rows(file: h5py.File) -> int:
    return int(file["holdings"].attrs["coupling_rows"]) if "holdings" in file else 0


def by_user(holders: Holders, values: Floats) -> list[Floats]:
    """From (holdings, ...) to an array (..., width) for each user, without what it only relays."""
    is_own = ~holders.is_added
    ends = np.cumsum(np.bincount(holders.user[is_own]))
    return np.split(np.moveaxis(values[is_own], 0, -1), ends[:-1], axis=-1)
