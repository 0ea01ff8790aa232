"""Reading the duals that a run has stored. Each function gives None if it has stored none."""

import h5py
import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.results import holdings
from mpiprox.results.checkpoint import read_entries


def multipliers(run: h5py.Group, user: int) -> list[float | Floats] | None:
    """One for each of the user's sets: a number for a slab, and else a vector."""
    sets, normals = (_entries(run, name, np.array([user])) for name in ("sets", "normals"))
    if sets is None or normals is None:
        return None
    numbers = sets.values[:, 0].tolist()
    keys = normals.labels[:, 2]
    if (holders := holdings.of_run(run)) is None:
        width = run["x"].shape[2]
        if user == 0:  # In a widened run its last sets are the coupling.
            del numbers[len(numbers) - holdings.coupling_rows(run.file) :]
    else:
        # Each coordinate of a vector is an entry of its own.
        width = int(np.count_nonzero((holders.user == user) & ~holders.is_added))
        keys = keys[::width] // width
    vectors = dict(zip(keys.tolist(), normals.values.reshape(-1, width), strict=True))
    if (cones := _entries(run, "cones", np.array([user]))) is not None:
        y, of_set = cones.values.T
        vectors |= {int(number): y[of_set == number] for number in np.unique(of_set)}
    return [
        vectors.get(number, np.zeros(width)) if np.isnan(value) else value
        for number, value in enumerate(numbers)
    ]


def of_slabs(run: h5py.Group, slabs: Ints) -> Floats | None:
    """The multipliers of some slabs. Each is given by its user and its number."""
    users, numbers = slabs.T
    if (sets := _entries(run, "sets", np.arange(users.max() + 1))) is None:
        return None
    labels = np.column_stack((users, np.zeros_like(users), numbers))
    return Entries.merged([sets], 1).at(labels)[:, 0]


def prices(run: h5py.Group) -> Floats | None:
    """The multipliers of the coupling's rows."""
    if not (rows := holdings.coupling_rows(run.file)):
        return None
    if (holders := holdings.of_run(run)) is None:
        of_first_user = _entries(run, "sets", np.array([0]))
        return None if of_first_user is None else of_first_user.values[-rows:, 0]
    if (stored := _entries(run, "coupling", np.arange(holders.users))) is None:
        return None
    found = np.zeros(rows)
    found[stored.labels[:, 2]] = stored.values[:, 0]
    return found


def _entries(run: h5py.Group, name: str, users: Ints) -> Entries | None:
    """Those of the first sample."""
    place = f"duals/{run.name.removeprefix('/runs/')}/{name}"
    return read_entries(run.file[place], users, range(1)) if place in run.file else None
