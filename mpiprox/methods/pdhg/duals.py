"""The duals in the problem's own units, for a result and for the warm start of a later run.

Besides the "sets" and "normals" of `Method.duals`, there are "losses" and "terms" for the rows and
blocks that are objectives, "agreement" for u, and "balance" for ω relative to its initial value.
Result files have these names.
"""

import numpy as np

from mpiprox.common.arrays import Entries, Ints
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.reductions import totals
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.state import ATY, IMAGE, State, U, X
from mpiprox.runtime.users import Users


def export_duals(
    users: Users, form: CanonicalForm, scaling: Scaling, state: State
) -> dict[str, Entries]:
    # The bounds have no duals of their own. Theirs are what stationarity leaves over.
    target = -state.of(IMAGE, ATY) - state.of(IMAGE, U)
    (reduced_costs,) = totals(users, form.nearest_subgradients(state.of(IMAGE, X), target)[1])
    sets, normals = form.bounds.multipliers(users, reduced_costs)

    y = state.rows.y[:, IMAGE, None]
    is_slab = form.rows.is_slab
    row_labels = _row_labels(form)
    sets.append(Entries(row_labels[is_slab], (y / form.row_lengths[:, None])[is_slab]))

    blocks = form.blocks
    set_labels = blocks.labels(np.flatnonzero(blocks.is_set), by_number=True)
    sets.append(Entries(set_labels, np.full((len(set_labels), 1), np.nan)))
    active_labels = blocks.labels(blocks.active, by_number=True)
    is_set = blocks.is_set[blocks.active]
    normals.append(Entries(active_labels[is_set], blocks.y[is_set, IMAGE]))

    relative_weight = state.primal_weight / scaling.initial_primal_weight
    return {
        "sets": Entries.merged(sets, 1),
        "normals": Entries.merged(normals, form.d),
        "losses": Entries(row_labels[~is_slab], y[~is_slab]),
        "terms": Entries(active_labels[~is_set], blocks.y[~is_set, IMAGE]),
        "agreement": Entries.of(form.variables.dual_to_original(state.of(IMAGE, U))[:, None]),
        "balance": Entries.of(np.full((len(target), 1), relative_weight)),
    }


def import_duals(
    form: CanonicalForm, scaling: Scaling, state: State, duals: dict[str, Entries]
) -> None:
    """Put them into T(z). A row or a block that the earlier run lacked gets zero."""
    rows = form.rows
    labels = _row_labels(form)
    of_slabs = np.nan_to_num(duals["sets"].at(labels)[:, 0]) * form.row_lengths
    y = rows.feasible_duals(np.where(rows.is_slab, of_slabs, duals["losses"].at(labels)[:, 0]))
    state.rows.y[:, IMAGE] = y

    blocks = form.blocks
    labels = blocks.labels(np.arange(len(blocks)), by_number=True)
    vectors = np.where(
        blocks.is_set[:, None], duals["normals"].at(labels), duals["terms"].at(labels)
    )
    blocks.activate(np.flatnonzero(vectors.any(axis=1)))
    blocks.y[:, IMAGE] = vectors[blocks.active]

    state.of(IMAGE, ATY)[...] = rows.aty(y) + blocks.sum_by_user(blocks.active, blocks.y[:, IMAGE])
    state.of(IMAGE, U)[...] = form.variables.dual_from_original(duals["agreement"].values)
    # All users of a warm start begin at one point.
    state.average[...] = state.of(IMAGE, X)[0]
    state.primal_weight = float(duals["balance"].values[0, 0]) * scaling.initial_primal_weight


def _row_labels(form: CanonicalForm) -> Ints:
    """A slab's key is the number of its set, and a loss's is its place among the user's losses."""
    labels = form.rows.labels()
    labels[:, 2] = np.where(form.rows.is_slab, form.set_numbers, labels[:, 2])
    return labels
