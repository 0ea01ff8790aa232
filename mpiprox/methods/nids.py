"""NIDS: Li, Shi and Yan, IEEE Trans. Signal Processing 67, 2019."""

from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.needs import Need
from mpiprox.kernels import weighted_sum
from mpiprox.runtime.default_steps import largest_smoothness
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.users import Users


@dataclass
class SmoothState:
    """If no user has a rest or a set, z is x."""

    x: Floats
    #: x − α G of the iteration before.
    descended: Floats


@dataclass
class State(SmoothState):
    """x is the prox of z."""

    z: Floats


class NIDS(Method[SmoothState]):
    """With H = (I + W)/2, G = ∇s(x) and x(k) = prox_{α r}(z(k)):

    z(1) = x(0) − α G(0);   z(k+1) = z(k) − x(k) + H (2x(k) − x(k−1) − α (G(k) − G(k−1)))
    """

    needs = Need.SYMMETRIC, Need.FIXED, Need.COMPOSITE, Need.LOCAL_SOLVES
    copies = 6
    _traits = Traits(copies_for_all_samples=2)

    def default_step(self, users: Users) -> float:
        return 1 / largest_smoothness(users)

    def start(self, users: Users, x: Floats) -> SmoothState:
        descended = np.zeros(x.shape)
        return State(x, descended, x) if users._any_has_rest_or_set() else SmoothState(x, descended)

    def update(self, users: Users, state: SmoothState, k: int) -> SmoothState:
        step = self.step(k)
        z = descended = weighted_sum(1, state.x, -step, users.gradient(state.x))
        if k > 0:
            message = weighted_sum(1, state.x, 1, descended, -1, state.descended)
            if isinstance(state, State):
                z = weighted_sum(1, state.z, -1, state.x, 0.5, message, 0.5, users.mix(message))
            else:
                z = weighted_sum(0.5, message, 0.5, users.mix(message))
        if isinstance(state, State):
            return State(users.prox_in_sets(z, step), descended, z)
        return SmoothState(z, descended)
