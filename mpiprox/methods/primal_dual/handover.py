"""The primal-dual method's duals in the problem's own units, for a result and for a later run."""

import numpy as np

from mpiprox.common.arrays import Entries, Floats
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.users import Users


def duals_of(users: Users) -> dict[str, Entries]:
    sets, normals, agreement, taus = [], [], [], []
    for tile in users.tiles:
        state, shift = tile.state, np.array([tile.rows.start, 0, 0])
        for part in state.slab_duals.parts:
            sets.append(Entries(part.set_numbers() + shift, part.multipliers()[:, None]))
        for part in state.vector_duals.parts:
            sets.append(Entries(part.set_numbers() + shift, np.full((part.shape[1], 1), np.nan)))
        labels, vectors = state.vector_duals.entries()
        normals.append(Entries(labels[labels[:, 1] == 0] + shift, vectors[labels[:, 1] == 0]))
        agreement.append((state.z - _total(tile))[:, :1])
        taus.append(state.tau[:, :1])
    return {
        "sets": Entries.merged(sets, 1),
        "normals": Entries.merged(normals, users.shape[2]),
        "agreement": Entries.of(np.concatenate(agreement)),
        "tau": Entries.of(np.concatenate(taus)),
    }


def take_duals(users: Users, duals: dict[str, Entries], with_tau: bool) -> None:
    """Every sample gets the same ones. A set that the earlier run lacked gets zero."""
    for tile in users.tiles:
        state, shift = tile.state, np.array([tile.rows.start, 0, 0])
        for part in state.slab_duals.parts:
            part.take_multipliers(np.nan_to_num(duals["sets"].at(part.set_numbers() + shift)[:, 0]))
        for part in state.vector_duals.parts:
            labels = part.set_numbers()
            vectors = duals["normals"].at(labels + shift)
            kept = vectors.any(axis=1)
            for sample in range(tile.shape[1]):
                part.restore(Entries(labels[kept] + np.array([0, sample, 0]), vectors[kept]))
        state.z[...] = duals["agreement"].values[tile.rows, None] + _total(tile)
        sizes = Entries.merged([part.sizes() for part in state.duals.values()], 1)
        state.favoured.favour(sizes.labels)
        if with_tau:
            state.tau[...] = duals["tau"].values[tile.rows]
            state.milestones.last_z[...] = state.z
            state.milestones.last_dual_sizes.restore(sizes)


def _total(tile: Tile) -> Floats:
    return sum((part.total(tile.shape) for part in tile.state.duals.values()), np.zeros(tile.shape))
