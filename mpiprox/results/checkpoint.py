"""The state that a run needs to go on, in a form that does not depend on the number of ranks."""

import math
from collections.abc import Iterable

import h5py
import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.results.datasets import chunks


def write_entries(state: h5py.Group, name: str, pieces: Iterable[Entries]) -> None:
    group = state.create_group(name)
    for piece in pieces:
        for field, rows in piece._asdict().items():
            if field not in group:
                width = rows.shape[1]
                chunks = max(1, min(2**15 // width, max(len(rows), 16))), width
                group.create_dataset(
                    field,
                    (0, width),
                    rows.dtype,
                    maxshape=(None, width),
                    chunks=chunks,
                    fletcher32=True,
                )
            dataset = group[field]
            end = len(group[field])
            dataset.resize(end + len(rows), axis=0)
            dataset[end:] = rows


def read_entries(group: h5py.Group, users: Ints, samples: range) -> Entries:
    """One rank's entries, with users and samples counted from its own first."""
    width = group["values"].shape[1]
    labels = [np.empty((0, 3), np.int64)]
    values = [np.empty((0, width))]
    for part in chunks(len(group["labels"]), 8 * (width + 3)):
        stored = group["labels"][part]
        own = np.isin(stored[:, 0], users)
        own &= (stored[:, 1] >= samples.start) & (stored[:, 1] < samples.stop)
        if own.any():
            rows = np.flatnonzero(own)
            span = slice(part.start + rows[0], part.start + rows[-1] + 1)
            labels.append(stored[rows])
            values.append(group["values"][span][rows - rows[0]])
    found = np.concatenate(labels)
    found[:, 0], found[:, 1] = np.searchsorted(users, found[:, 0]), found[:, 1] - samples.start
    return Entries(found, np.concatenate(values))


def read_estimates(x: h5py.Dataset, users: Ints, samples: range, out: Floats) -> None:
    for part in chunks(len(x), 8 * math.prod(out.shape[1:])):
        own = slice(*np.searchsorted(users, [part.start, part.stop]))
        if len(rows := users[own]):
            out[own] = x[rows[0] : rows[-1] + 1, samples.start : samples.stop][rows - rows[0]]
