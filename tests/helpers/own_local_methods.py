"""Methods of one's own that handle local variables and a coupling, and a problem for the second."""

from dataclasses import dataclass

import numpy as np

import mpiprox as mp


@dataclass
class Tracked:
    x: np.ndarray
    tracker: np.ndarray
    gradient: np.ndarray


class Tracking(mp.Method):
    needs = mp.Need.DOUBLY_STOCHASTIC, mp.Need.SMOOTH, mp.Need.NO_SETS
    handles = ("coordinates",)

    def default_step(self, users):
        return 0.15 / users.max(users.smoothness).item()

    def start(self, users, x):
        x[...] = users.holdings.mean(x)
        gradient = users.gradient(x)
        return Tracked(x, gradient, gradient)

    def update(self, users, state, k):
        x, tracker = users.mix(state.x, state.tracker)
        x -= self.step(k) * state.tracker
        gradient = users.gradient(x)
        return Tracked(x, tracker + gradient - state.gradient, gradient)


@dataclass
class Priced:
    x: np.ndarray
    y: np.ndarray = mp.per_coupling_row()


class DualAscent(mp.Method):
    """For upper bounds and private variables. The prox stands in for each user's minimisation."""

    handles = "coordinates", "coupling"

    def start(self, users, x):
        return Priced(x, np.zeros((len(users.coupling), x.shape[1], 1)))

    def update(self, users, state, k):
        rows = users.coupling
        x = users.prox(state.x - rows.transposed(state.y), 1.0)
        excess = rows.sum(rows.contributions(x)) - rows.upper
        return Priced(x, np.maximum(state.y + self.step(k) * excess, 0))

    def duals(self, users, state):
        return users.coupling.as_prices(state.y)


def sharing_a_limit(count):
    """User i would like i + 1, and all together may have `count`. Returns x* and the price too."""
    wishes = np.arange(1.0, count + 1)
    users = [
        mp.User(mp.Shifted(mp.ElasticNet(0, 1), wish), coordinates=[i], contribution=[1])
        for i, wish in enumerate(wishes)
    ]
    price = wishes.mean() - 1
    return mp.Problem(users, coupling=mp.Coupling(upper=count)), wishes - price, price
