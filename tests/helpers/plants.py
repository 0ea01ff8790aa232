"""Users with a diagonal quadratic cost in a box, whose own problems a plain loop can solve."""

from dataclasses import dataclass

import numpy as np

import mpiprox as mp


@dataclass
class Plants:
    """Each holds some coordinates, and contributes its last one, times a gain, to one row."""

    held: list
    cost: np.ndarray
    curvature: np.ndarray
    gain: np.ndarray
    limit: float | None

    @classmethod
    def random(cls, users, shares, limit=None):
        """With `shares`, all hold coordinate 0 too, and neighbours on a ring one more."""
        rng = np.random.default_rng(users)
        held = [
            [0, 1 + i, 1 + (i + 1) % users, 1 + users + i] if shares else [i] for i in range(users)
        ]
        shape = users, len(held[0])
        return cls(
            held,
            rng.normal(-1, 1, shape),
            rng.uniform(0.2, 2, shape),
            rng.uniform(1, 2, users),
            limit,
        )

    def problem(self):
        def user(i):
            f = mp.Linear(self.cost[i]) + mp.ElasticNet(0, self.curvature[i])
            last = np.eye(len(self.held[i]))[-1]
            contribution = None if self.limit is None else self.gain[i] * last
            start = np.zeros(len(last))
            return mp.User(
                f, mp.Box(-1, 1), start=start, coordinates=self.held[i], contribution=contribution
            )

        coupling = None if self.limit is None else mp.Coupling(upper=self.limit)
        return mp.Problem([user(i) for i in range(len(self.held))], coupling=coupling)

    def minimiser(self, linear, square):
        """By user and place, with these terms added."""
        return np.clip(-(self.cost + linear) / (self.curvature + square), -1, 1)

    @property
    def unit_gain(self):
        return self.gain / self._unit

    @property
    def unit_limit(self):
        """Each user's share of the limit, in those units."""
        return self.limit / len(self.held) / self._unit

    @property
    def _unit(self):
        return np.sqrt(np.mean(self.gain**2))

    def mixed(self, values, weights=None):
        """Each coordinate's average among its holders: their mean, or by the weights of W."""
        mixed = values.copy()
        for i, own in enumerate(self.held):
            for place, key in enumerate(own):
                others = [j for j, theirs in enumerate(self.held) if key in theirs]
                for j in others:
                    weight = 1 / len(others) if weights is None else weights[i, j]
                    mixed[i, place] += weight * (
                        values[j, self.held[j].index(key)] - values[i, place]
                    )
        return mixed
