"""The coupling as rows of the users' matrices. Each holder of a coupling row gets one row.

If a row's holders can all talk to each other, they *share* it: each has its own part of the row,
they add up their activities, and all keep the same dual.

Otherwise the row is split. Each of its n holders asks that its contribution, plus what *flows* to
its neighbours, lies within 1/n of the bounds. A flow is a free variable that the two ends of a link
hold, with opposite signs. Since the holders are connected, that has a solution just if the whole
row holds; and at the optimum all their duals equal its multiplier.
"""

from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets, sums_by
from mpiprox.methods.pdhg.reductions import positive_or_one
from mpiprox.methods.pdhg.rows import SparseRows
from mpiprox.network.relays import linked_holdings
from mpiprox.operators.terms import RowTerms
from mpiprox.runtime.holdings import CouplingRows, Holdings


class _Flows(NamedTuple):
    """The holdings of x with the flows added; and for each of those on this rank, the holding of a
    coupling row that it belongs to, its place among its user's holdings, and its sign."""

    holdings: Holdings
    row: Ints
    column: Ints
    sign: Floats


class CouplingTerms:
    """A rank's rows, of unit length, in the order of the holdings of the `rows`."""

    def __init__(self, rows: CouplingRows, of_x: Holdings) -> None:
        self.rows = rows
        self.is_shared = rows.are_all_linked
        #: Those of x, and then of any flows.
        self.holdings = of_x
        #: What each row has been divided by.
        self.lengths = rows.part.lengths

        matrix = rows.part.matrix
        row = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
        columns = of_x.labels[matrix.indices, 2]
        values = matrix.data
        lower = rows.part.lower
        upper = rows.part.upper
        if not self.is_shared:
            flows = _flows(rows, of_x)
            holders = rows.holders.ravel()
            # This is the typical norm of a holder's part, so that a flow has the units of x.
            unit = self.lengths / np.sqrt(holders)
            order = np.argsort(np.append(row, flows.row), kind="stable")
            row = np.append(row, flows.row)[order]
            columns = np.append(columns, flows.column)[order]
            values = np.append(values, flows.sign * unit[flows.row])[order]
            lower = lower / holders
            upper = upper / holders
            self.holdings = flows.holdings
            self.lengths = np.sqrt(positive_or_one(sums_by(row, values**2, len(rows))))
        self._counts = np.bincount(row, minlength=len(rows))
        self._ends = offsets(self._counts)
        self._columns = columns
        self._values = values / self.lengths[row]
        self._lower = lower / self.lengths
        self._upper = upper / self.lengths

    def of_user(self, user: int) -> list[RowTerms]:
        first, end = self.rows.sharing.tree.starts[user : user + 2]
        if first == end:
            return []
        entries = slice(self._ends[first], self._ends[end])
        matrix = SparseRows(self._counts[first:end], self._columns[entries], self._values[entries])
        return [RowTerms.of_slabs(matrix, self._lower[first:end], self._upper[first:end])]


def _flows(rows: CouplingRows, of_x: Holdings) -> _Flows:
    """One for each row and each link between two of its holders."""
    sharing = rows.sharing
    assert sharing.network
    receiver, sender = linked_holdings(sharing.holders, sharing.network.known_links)
    # Each link is listed from both ends, and both must name the same flow.
    link = np.minimum(receiver, sender) * len(sharing.holders) + np.maximum(receiver, sender)
    first_flow = of_x.sharing.holders.keys
    key = first_flow + np.unique(link, return_inverse=True)[1]
    holdings = of_x.among(of_x.sharing.holders.extended(sharing.holders.user[receiver], key))
    is_own = np.isin(receiver, sharing.tree.own)
    return _Flows(
        holdings,
        row=np.searchsorted(sharing.tree.own, receiver[is_own]),
        column=holdings.labels[holdings.key.ravel() >= first_flow, 2],
        sign=np.where(receiver < sender, 1.0, -1.0)[is_own],
    )
