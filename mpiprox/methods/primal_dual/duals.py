"""The duals in the problem's own units, for a result and for the warm start of a later run.

Besides the "sets" and "normals" of `Method.duals`, result files have "agreement" and "tau".
"""

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.methods.primal_dual.state import TileState
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.users import Users


def export_duals(users: Users) -> dict[str, Entries]:
    """Those of the first sample."""
    sets = []
    normals = []
    agreement = []
    taus = []
    for tile in users.tiles:
        state: TileState = tile.state
        for slabs in state.slab_duals.parts:
            sets.append(Entries(_on_rank(tile, slabs.all_labels()), slabs.multipliers()[:, None]))
        for others in state.vector_duals.parts:
            labels = _on_rank(tile, others.all_labels())
            sets.append(Entries(labels, np.full((len(labels), 1), np.nan)))
        labels, vectors = state.vector_duals.entries()
        first = labels[:, 1] == 0
        normals.append(Entries(_on_rank(tile, labels[first]), vectors[first]))
        agreement.append((state.z - _sum_of_set_duals(tile))[:, :1])
        taus.append(state.tau[:, :1])
    return {
        "sets": Entries.merged(sets, 1),
        "normals": Entries.merged(normals, users.shape[2]),
        "agreement": Entries.of(np.concatenate(agreement)),
        "tau": Entries.of(np.concatenate(taus)),
    }


def import_duals(users: Users, duals: dict[str, Entries]) -> None:
    """Every sample gets the same ones. A set that the earlier run lacked gets zero."""
    for tile in users.tiles:
        state: TileState = tile.state
        for slabs in state.slab_duals.parts:
            multipliers = duals["sets"].at(_on_rank(tile, slabs.all_labels()))[:, 0]
            slabs.take_multipliers(np.nan_to_num(multipliers))
        for others in state.vector_duals.parts:
            labels = others.all_labels()
            vectors = duals["normals"].at(_on_rank(tile, labels))
            kept = vectors.any(axis=1)
            for sample in range(tile.shape[1]):
                others.restore(Entries(labels[kept] + np.array([0, sample, 0]), vectors[kept]))
        state.z[...] = duals["agreement"].values[tile.rows, None] + _sum_of_set_duals(tile)
        sizes = state.dual_sizes()
        state.favoured.favour(sizes.labels)
        if state.past:  # Otherwise τ is given, and stays.
            state.tau[...] = duals["tau"].values[tile.rows]
            state.past.last_z[...] = state.z
            state.past.last_dual_sizes.restore(sizes)


def _on_rank(tile: Tile, labels: Ints) -> Ints:
    """Labels that count the users from the rank's first, and not from the tile's."""
    return labels + np.array([tile.rows.start, 0, 0])


def _sum_of_set_duals(tile: Tile) -> Floats:
    return sum((part.total(tile.shape) for part in tile.state.duals.values()), np.zeros(tile.shape))
