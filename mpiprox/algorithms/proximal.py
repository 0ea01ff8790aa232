"""The distributed random projected proximal algorithm (Iiduka, Algorithm 3.1)."""

from mpiprox.algorithms.algorithm import PAPERS_NEEDS, Algorithm
from mpiprox.algorithms.tile import Tile, fused
from mpiprox.arrays import Floats
from mpiprox.needs import Need


class Proximal(Algorithm):
    """x_i(k + 1) = P_{Ω_i(k)}(prox_{α_k f_i}(v_i(k)))."""

    needs = *PAPERS_NEEDS, Need.PROX

    @fused
    def update(self, users: Tile, v: Floats, k: int) -> Floats:
        return users.project(users.prox(v, self.step(k)), k)
