"""The *widened* problem: the same problem, with every user holding all of x and no coupling."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.operators.calculus import Sliced
from mpiprox.operators.set_calculus import SlicedSet
from mpiprox.operators.slabs import Slabs
from mpiprox.problems.user import User

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def widened(user: User, dimension: int) -> User:
    """Its operators act on its coordinates of x. It must have no auxiliaries."""
    wide = copy.copy(user)
    wide.coordinates = wide.contribution = wide.shape = None
    if (own := user.coordinates) is None:
        return wide
    wide.objective = Sliced(user.objective, own.tolist())
    wide.sets = [part for given in user.sets for part in SlicedSet(given, own)._placed(dimension)]
    if user.start is not None:
        wide.start = np.zeros(dimension)
        wide.start[own] = user.start
    return wide


def with_coupling(user: User, matrix: csr_array, lower: Floats, upper: Floats) -> User:
    """The whole coupling becomes the last sets of this user, each drawn as often as its others."""
    rows = Slabs(matrix, lower, upper)
    coupled = copy.copy(user)
    coupled.sets = [*user.sets, rows]
    coupled.count = user.count + rows.count
    if user.probabilities is not None:
        shares = np.append(user.count * user.probabilities, np.ones(rows.count))
        coupled.probabilities = shares / coupled.count
    return coupled
