"""The duals of pdhg in the problem's own units, for a result and for a later run."""

import numpy as np

from mpiprox.common.arrays import Entries, Ints
from mpiprox.methods.pdhg.form import Form
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.state import IMAGE, G, State, U, X
from mpiprox.methods.pdhg.sums import totals
from mpiprox.runtime.users import Users


def duals_of(users: Users, form: Form, scaling: Scaling, state: State) -> dict[str, Entries]:
    blocks, y, slab = form.blocks, state.rows.values[:, IMAGE, None], form.rows.is_slab
    wanted = -state.of(IMAGE, G) - state.of(IMAGE, U)
    (normal,) = totals(users, form.nearest_subgradients(state.of(IMAGE, X), wanted)[1])
    sets, normals = form.bounds.multipliers(users, normal)
    labels = _row_labels(form, state)
    sets.append(Entries(labels[slab], (y / form.lengths[:, None])[slab]))
    block_sets = np.flatnonzero(blocks.is_set)
    sets.append(
        Entries(blocks.labels(block_sets, by_number=True), np.full((len(block_sets), 1), np.nan))
    )
    used, is_set = blocks.labels(blocks.used, by_number=True), blocks.is_set[blocks.used]
    normals.append(Entries(used[is_set], blocks.duals[is_set, IMAGE]))
    return {
        "sets": Entries.merged(sets, 1),
        "normals": Entries.merged(normals, form.d),
        "losses": Entries(labels[~slab], y[~slab]),
        "terms": Entries(used[~is_set], blocks.duals[~is_set, IMAGE]),
        "agreement": Entries.of(form.variables.dual_to_own(state.of(IMAGE, U))[:, None]),
        "balance": Entries.of(np.full((len(wanted), 1), state.balance / scaling.first_balance)),
    }


def take_duals(form: Form, scaling: Scaling, state: State, duals: dict[str, Entries]) -> None:
    """A row or a block that the earlier run lacked gets zero."""
    rows, blocks, labels = form.rows, form.blocks, _row_labels(form, state)
    of_slabs = np.nan_to_num(duals["sets"].at(labels)[:, 0]) * form.lengths
    y = rows.possible(np.where(rows.is_slab, of_slabs, duals["losses"].at(labels)[:, 0]))
    state.rows.values[:, IMAGE] = y
    labels = blocks.labels(np.arange(len(blocks)), by_number=True)
    vectors = np.where(
        blocks.is_set[:, None], duals["normals"].at(labels), duals["terms"].at(labels)
    )
    blocks.use(np.flatnonzero(vectors.any(axis=1)))
    blocks.duals[:, IMAGE] = vectors[blocks.used]
    state.of(IMAGE, G)[...] = rows.combined(y)[0] + blocks.by_user(
        blocks.used, vectors[blocks.used]
    )
    state.of(IMAGE, U)[...] = form.variables.dual_from_own(duals["agreement"].values)
    state.average[...] = state.of(IMAGE, X)[0]
    state.balance = float(duals["balance"].values[0, 0]) * scaling.first_balance


def _row_labels(form: Form, state: State) -> Ints:
    """A slab's key is the number of its set. Losses come first, so theirs is their place."""
    labels = state.rows.labels()
    labels[:, 2] = np.where(form.rows.is_slab, form.set_numbers, labels[:, 2])
    return labels
