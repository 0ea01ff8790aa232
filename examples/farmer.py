"""Birge and Louveaux's farmer: a two-stage stochastic program, with a user for each scenario.

A farmer shares 500 acres among wheat, corn and sugar beets before the yields are known. After the
harvest, the cattle must be fed, and crops are bought or sold. The aim is the least expected cost.

All scenarios hold the three acreages, so they must agree on them. Each also holds its own six
trades, which no other sees. With the textbook's three scenarios the least cost is −108,390.
"""

import numpy as np

import mpiprox as mp

PLANTING_COSTS = [150, 230, 260]
# A ton of wheat or corn is bought, or sold. Beets sell at one price up to a quota, and one beyond.
TRADING_COSTS = [238, 210, -170, -150, -36, -10]
LAND = 500
BEET_QUOTA = 6000
FEED = [200, 240]
USUAL_YIELDS = np.array([2.5, 3, 20])


def yields(i):
    """In tons an acre. The first three scenarios are the textbook's."""
    if i < 3:
        return USUAL_YIELDS * [1.2, 1, 0.8][i]
    return USUAL_YIELDS * np.random.default_rng(i).uniform(0.8, 1.2, 3)


def problem(users=3):
    cost = mp.Linear(np.array(PLANTING_COSTS + TRADING_COSTS) / users)
    bounds = mp.Box(0, [np.inf] * 7 + [BEET_QUOTA, np.inf])

    def user(i):
        wheat, corn, beets = yields(i)
        rows = [
            [1, 1, 1, 0, 0, 0, 0, 0, 0],  # the land that is planted
            [wheat, 0, 0, 1, 0, -1, 0, 0, 0],  # the wheat that is left
            [0, corn, 0, 0, 1, 0, -1, 0, 0],  # the corn that is left
            [0, 0, beets, 0, 0, 0, 0, -1, -1],  # the beets that are left
        ]
        limits = mp.Slabs(rows, lower=[-np.inf, *FEED, 0], upper=[LAND, np.inf, np.inf, np.inf])
        trades = range(3 + 6 * i, 9 + 6 * i)
        return mp.User(cost, [limits, bounds], coordinates=[0, 1, 2, *trades])

    return mp.Problem(users, 3 + 6 * users, user)


if __name__ == "__main__":
    result = mp.Experiment(problem(), algorithm="pdhg", tolerance=1e-8, iterations=100_000).run()
    if result:
        run = result["pdhg"]
        print("acres of wheat, corn and beets:", run.solution[:3].round(2))
        print(f"expected cost: {run.solution_value:.0f}")
