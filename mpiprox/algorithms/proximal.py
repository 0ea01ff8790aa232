"""The distributed random projected proximal algorithm (Iiduka, Algorithm 3.1)."""

from mpiprox.algorithms.algorithm import Algorithm
from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Floats


class Proximal(Algorithm):
    """x_i(k + 1) = P_{Ω_i(k)}(prox_{α_k f_i}(v_i(k)))."""

    only_calls_kernels = True

    def update(self, users: Tile, v: Floats, k: int) -> Floats:
        return users.project(users.prox(v, self.step(k)), k)

    def accept_users(self, users: Tile) -> None:
        users.objective.require("prox")
