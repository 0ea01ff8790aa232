"""Electric vehicles charge overnight, under one limit on their total power.

Each vehicle alone knows when it is plugged in, how much energy it needs, and how fast it can
charge. It holds only its own plan: its power in each of the 24 hours from noon. All would like the
cheapest hours, so the limit binds there. The limit's multipliers are prices: if they were added to
the tariff, the vehicles would keep to the limit of their own accord.
"""

import numpy as np

import mpiprox as mp

HOURS = 24
CLOCK = [f"{(12 + hour) % 24:02}:00" for hour in range(HOURS)]
#: In cents a kWh. It is dearest at 15:00 and cheapest at 03:00.
TARIFF = 20 + 10 * np.cos(2 * np.pi * (np.arange(HOURS) - 3) / HOURS)
KW_FOR_EACH_VEHICLE = 2.5


def vehicle(i):
    """The most power in kW that it can draw in each hour, and the kWh that it needs."""
    rng = np.random.default_rng(i)
    arrival = rng.integers(4, 9)
    departure = rng.integers(18, 22)
    most_power = np.zeros(HOURS)
    most_power[arrival:departure] = rng.uniform(3.7, 11)
    return most_power, rng.uniform(10, 24)


def problem(users=50, wear=0.2):
    """An hour at p kW also costs wear × p²/2 cents. Without that, many plans are equally good."""
    cost = mp.Linear(TARIFF)
    if wear:
        cost += mp.ElasticNet(l1=0, l2=wear)

    def user(i):
        most_power, need = vehicle(i)
        sets = [mp.Box(0, most_power), mp.Hyperplanes(np.ones(HOURS), need)]
        plan = range(HOURS * i, HOURS * (i + 1))
        return mp.User(cost, sets, coordinates=plan, contribution=np.eye(HOURS))

    limit = mp.Coupling(upper=KW_FOR_EACH_VEHICLE * users, names=CLOCK)
    return mp.Problem(users, user=user, shape=(users, HOURS), coupling=limit)


if __name__ == "__main__":
    result = mp.Experiment(problem(), algorithm="pdhg", tolerance=1e-8, iterations=100_000).run()
    if result:
        run = result["pdhg"]
        print("hour    total kW  tariff  price of the limit")
        for row in zip(CLOCK, run.solution.sum(axis=0), TARIFF, run.prices, strict=True):
            print("{}  {:z9.1f}  {:6.2f}  {:z6.2f}".format(*row))
