"""Relaxed ADMM: Bastianello, Carli, Schenato and Todescato, IEEE Trans. Autom. Control, 2021."""

from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Need
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.state import per_link
from mpiprox.runtime.users import Users


@dataclass
class State:
    """z has one dual vector for each link."""

    x: Floats
    z: Floats = per_link()


@dataclass
class ADMM(Method[State]):
    """The step is the penalty ρ. From z_ij = ρ x_i(0):

    x_i = prox_{f_i/(ρ deg_i)}(Σ_j z_ij / (ρ deg_i));   i sends 2ρ x_i − z_ij to j;
    if that arrives, z_ji ← (1 − θ) z_ji + θ · message
    """

    needs = Need.UNDIRECTED, Need.PROX, Need.NO_SETS
    withstands = ("loss",)
    copies = 0
    _traits = Traits(copies_by_link=4)
    theta: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.theta < 1:
            raise InputError(f"theta is {self.theta:g}; it must lie between 0 and 1")

    def default_step(self, users: Users) -> float:
        """A heuristic: ρ summed over the links is a fifth of the sum of the L_i."""
        curvature, links = users.sum(np.concatenate((users.smoothness, users.degree), 2))[0, 0]
        return 0.2 * curvature / max(links, 1) if curvature else 1.0

    def start(self, users: Users, x: Floats) -> State:
        self._degree = users.degree
        return State(x, self.step(0) * x[users.links.user])

    def update(self, users: Users, state: State, k: int) -> State:
        rho = self.step(k)
        links = users.links
        prox_step = 1 / (rho * np.maximum(self._degree, 1))
        # A user without neighbours takes proximal steps by itself.
        x = users.prox(np.where(self._degree, prox_step * links.total(state.z), state.x), prox_step)
        message, arrived, _ = users.exchange(2 * rho * x[links.user] - state.z)
        return State(
            x, np.where(arrived, (1 - self.theta) * state.z + self.theta * message, state.z)
        )
