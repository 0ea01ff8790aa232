"""All users of a problem in one process, as references and their checks need them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets, sums_by
from mpiprox.problems.coupling import Coupling
from mpiprox.problems.problem import Problem
from mpiprox.problems.user import User

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class CoupledRows(NamedTuple):
    """lower ≤ matrix z ≤ upper. The contributions' constants have been moved into the bounds."""

    matrix: "csr_array"
    lower: Floats
    upper: Floats


class GatheredProblem:
    """A problem in one vector z, which holds x and then each user's auxiliaries."""

    def __init__(self, problem: Problem) -> None:
        self.users: list[User] = [problem.build(index) for index in range(problem.users)]
        self.dimension = problem.dimension
        self.coupling = problem.coupling
        self.is_local = bool(self.coupling) or any(user.is_local for user in self.users)
        self._auxiliaries = self.dimension + offsets([user.auxiliaries for user in self.users])
        #: The length of z.
        self.size = int(self._auxiliaries[-1])
        self._require_holders(problem)
        self.coupled_rows = self._coupled_rows(self.coupling) if self.coupling else None

    def places(self, index: int) -> Ints:
        """The entries of z that a user's operators take."""
        own = np.arange(self._auxiliaries[index], self._auxiliaries[index + 1])
        return np.concatenate([self.users[index].held(self.dimension), own])

    def _require_holders(self, problem: Problem) -> None:
        if any(user.coordinates is None for user in self.users):
            return
        is_held = np.zeros(self.dimension, bool)
        for user in self.users:
            is_held[user.coordinates] = True
        problem._require_held(is_held)

    def _coupled_rows(self, coupling: Coupling) -> CoupledRows:
        import scipy.sparse

        given = [user.contribution for user in self.users]
        count = coupling._count_rows(np.array([own.shape[0] if own else 0 for own in given]))
        parts = [(own, self.places(index)) for index, own in enumerate(given) if own]
        rows = np.concatenate([own.rows.repeat(np.diff(own.ends)) for own, _ in parts])
        columns = np.concatenate([places[own.columns] for own, places in parts])
        values = np.concatenate([own.values for own, _ in parts])
        matrix = scipy.sparse.csr_array((values, (rows, columns)), (count, self.size))
        used = np.concatenate([own.rows for own, _ in parts])
        coupling._require_zero_allowed(np.bincount(used, minlength=count) == 0)
        constants = sums_by(used, np.concatenate([own.constants for own, _ in parts]), count)
        lower, upper = coupling.bounds(count)
        return CoupledRows(matrix, lower - constants, upper - constants)
