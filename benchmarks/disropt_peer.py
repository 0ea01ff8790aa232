"""The proximal algorithm in DISROPT: one agent a rank, and one sample."""

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import Consensus

from mpiprox.kernels import streams


class RandomProjectedProximal(Consensus):
    def __init__(self, agent, start, user, uniform):
        super().__init__(agent, start)
        self.user, self.draws, self.k = user, (uniform * user.count).astype(int), 0

    def _update_local_solution(self, x, **unused):
        f, balls, drawn = self.user.objective, self.user.sets[0], self.draws[self.k]
        self.k += 1
        x = x - np.clip(x - f.b, -f.a / self.k, f.a / self.k)
        away = x - balls.centres[drawn]
        self.x = balls.centres[drawn] + away * min(1, balls.radii[drawn] / np.linalg.norm(away))


def peer_for(rank_run):
    """An agent with the user, start and draws of this rank's run."""
    study, me = rank_run.study, rank_run.comm.rank
    row = study.network.weights(0).matrix()[[me]].toarray()[0]
    neighbours = [int(user) for user in np.flatnonzero(row) if user != me]
    agent = Agent(neighbours, neighbours, in_weights=row.tolist(), auto_local=False)
    uniform = streams.uniform(study.keys.seed, "draw", me, count=10_000)
    return RandomProjectedProximal(agent, rank_run.x[0, 0].copy(), study.problem.build(me), uniform)
