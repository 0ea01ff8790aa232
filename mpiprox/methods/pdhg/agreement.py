"""What the network means for the step of the agreement's dual u. All of it is heuristic."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.common.arrays import Floats
from mpiprox.methods.pdhg.layout import Layout, LocalLayout
from mpiprox.methods.pdhg.reductions import positive_or_one
from mpiprox.network.relays import hops_across
from mpiprox.network.spectrum import norm_and_gap

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: 2 (1 − w_ii) on a ring, for which the rules were tuned.
_RING_ROW_SUM = 4 / 3
#: A poorly connected network needs a larger σ: 0.4 κ^0.4 times the users' mean 1/τ, for the
#: condition number κ of I − W, within these limits.
_LEAST_RATIO = 0.5
_MOST_RATIO = 10
#: κ is about this times the square of the number of users across a path or a ring.
_CONDITION_PER_SQUARED_HOP = 0.4


class AgreementRule(NamedTuple):
    """Each is a number, or has one for each coordinate or each holding."""

    #: σ as a multiple of the users' mean 1/τ, if the weights were those of a ring.
    ratio: Floats | float
    #: The factor for the weights as they are.
    relative_to_ring: Floats | float
    #: The absolute row sums of I − W, which as a diagonal matrix bound I − W.
    laplacian_row_sums: Floats | float


def agreement_rule(layout: Layout) -> AgreementRule:
    if layout.averages:
        return AgreementRule(_LEAST_RATIO, 1.0, 0.0)  # As for a single user.
    if isinstance(layout, LocalLayout):
        return _among_holders(layout)
    ratio, *self_weights = layout.users.from_weights(_ratio_and_diagonal)
    sums = 2 * (1 - np.array(self_weights))
    relative_to_ring = _RING_ROW_SUM / sums.mean() if sums.any() else 1.0
    return AgreementRule(ratio, relative_to_ring, sums[layout.users.numbers, None])


def _ratio_and_diagonal(weights: Callable[[int | None], csr_array]) -> list[float]:
    matrix = weights(None)
    norm, spectral_gap = norm_and_gap(matrix)
    return [float(_ratio(norm / spectral_gap)), *matrix.diagonal()]


def _among_holders(layout: LocalLayout) -> AgreementRule:
    """Each coordinate has a W of its own. They are too many for eigenvalues, so κ is guessed."""
    sharing = layout.holdings.sharing
    assert sharing.network
    hops = hops_across(sharing.holders, sharing.network.known_links)[sharing.tree.key]
    sums = 2 * (1 - sharing.mixer.self_weights())[None]
    (mean_sums,) = layout.means(sums)
    relative_to_ring = np.where(mean_sums > 0, _RING_ROW_SUM / positive_or_one(mean_sums), 1)
    return AgreementRule(
        _ratio(_CONDITION_PER_SQUARED_HOP * (hops + 1) ** 2), relative_to_ring, sums
    )


def _ratio(condition: ArrayLike) -> Floats:
    """It is rounded to quarters, to be the same on any machine."""
    return np.round(4 * np.clip(0.4 * np.power(condition, 0.4), _LEAST_RATIO, _MOST_RATIO)) / 4
