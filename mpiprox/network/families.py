"""The graphs that have a name.

The regular ones are a line of index arithmetic each, so that ranks need not load NetworkX.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpiprox.common.arrays import Ints, sums_by
from mpiprox.common.errors import InputError
from mpiprox.network.graph import Graph, Weights
from mpiprox.readers.limits import refuse_too_many


def fits_paper(users: int) -> bool:
    return users >= 6 and users % 3 == 0


def paper(users: int) -> Graph:
    """A ring of cliques of four that share their end users, with the paper's weights."""
    if not fits_paper(users):
        raise InputError(f"the paper's network needs a multiple of 3 users, from 6, not {users}")
    cliques = (np.arange(0, users, 3)[:, None] + np.arange(4)) % users
    receiver = np.repeat(cliques, 4, axis=1)
    sender = np.tile(cliques, 4)
    share = np.full((4, 4), 1 / 8)
    share[1:3, 1:3] = 3 / 8
    keys, entry = np.unique(receiver * users + sender, return_inverse=True)
    weight = sums_by(entry.reshape(-1), np.tile(share.reshape(-1), len(cliques)), len(keys))
    graph = Graph.of(users, sender, receiver, both_ways=False)
    given = Weights(users, keys // users, keys % users, weight)
    return replace(graph, given=given, prefers_given=True)


def circulant(users: int, hops: list[int], *, both_ways: bool) -> Graph:
    """User i sends to i + hop, for each hop."""
    refuse_too_many(users * len(hops) * (1 + both_ways))
    sender = np.repeat(np.arange(users), len(hops))
    return Graph.of(users, sender, (sender + np.tile(hops, users)) % users, both_ways=both_ways)


def powers_of_two(users: int) -> list[int]:
    return [2**power for power in range(max(1, (users - 1).bit_length()))]


def ring(users: int, directed: bool = False) -> Graph:
    return circulant(users, [1], both_ways=not directed)


def complete(users: int) -> Graph:
    return circulant(users, list(range(1, users)), both_ways=False)


def exponential(users: int) -> Graph:
    return circulant(users, powers_of_two(users), both_ways=False)


def path(users: int) -> Graph:
    return Graph.of(users, np.arange(users - 1), np.arange(1, users), both_ways=True)


def star(users: int) -> Graph:
    return Graph.of(users, np.zeros(users - 1), np.arange(1, users), both_ways=True)


def _lattice(users: int, rows: int | None) -> Ints:
    """The users' numbers in a rectangle, which by default is as square as possible."""
    if rows is None:
        rows = max(n for n in range(1, math.isqrt(users) + 1) if users % n == 0)
    if rows < 1 or users % rows:
        raise InputError(f"{users} users do not fill {rows} rows")
    return np.arange(users).reshape(rows, -1)


def grid(users: int, rows: int | None = None) -> Graph:
    at = _lattice(users, rows)
    return Graph.of(
        users, np.append(at[1:], at[:, 1:]), np.append(at[:-1], at[:, :-1]), both_ways=True
    )


def torus(users: int, rows: int | None = None) -> Graph:
    at = _lattice(users, rows)
    return Graph.of(users, [at, at], [np.roll(at, 1, 0), np.roll(at, 1, 1)], both_ways=True)


def hypercube(users: int) -> Graph:
    if users & (users - 1):
        raise InputError(f"a hypercube needs a power of 2 users, not {users}")
    bits = 1 << np.arange(users.bit_length() - 1)
    refuse_too_many(users * len(bits))
    sender = np.repeat(np.arange(users), len(bits))
    return Graph.of(users, sender, sender ^ np.tile(bits, users), both_ways=False)


def _random(users: int, degree: float, generator: str, *arguments: float, seed: int) -> Graph:
    """From the NetworkX `generator`. The expected `degree` serves only to refuse huge graphs."""
    import networkx

    refuse_too_many(users * degree)
    try:
        edges = np.array(list(getattr(networkx, generator)(*arguments, seed=seed).edges))
    except networkx.NetworkXError as error:
        raise InputError(f"no such random graph on {users} users: {error}") from None
    return Graph.of(users, *edges.reshape(-1, 2).T, both_ways=True)


def _check_probability(probability: float) -> None:
    if not 0 <= probability <= 1:
        raise InputError(f"probability is {probability}; it must be from 0 to 1")


def erdos_renyi(users: int, seed: int, probability: float | None = None) -> Graph:
    """The default probability is well above the threshold of connectivity."""
    if probability is None:
        probability = min(1, 3 * math.log(users + 1) / users)
    _check_probability(probability)
    degree = probability * users
    return _random(users, degree, "fast_gnp_random_graph", users, probability, seed=seed)


def geometric(users: int, seed: int, radius: float | None = None) -> Graph:
    """Points in the unit square, linked within `radius`."""
    if radius is None:
        radius = math.sqrt(2 * math.log(users + 1) / users)
    degree = min(1, math.pi * radius**2) * users
    return _random(users, degree, "random_geometric_graph", users, radius, seed=seed)


def regular(users: int, seed: int, degree: int = 4) -> Graph:
    return _random(users, degree, "random_regular_graph", degree, users, seed=seed)


def small_world(users: int, seed: int, degree: int = 4, probability: float = 0.1) -> Graph:
    """A ring of `degree` nearest neighbours, each link rewired with `probability`."""
    _check_probability(probability)
    if degree < 2 or degree % 2:
        raise InputError(
            f"degree is {degree}; it must be even, as half lie on each side in the ring"
        )
    generator = "connected_watts_strogatz_graph"
    return _random(users, degree, generator, users, degree, probability, seed=seed)


FAMILIES: dict[str, Callable[..., Graph]] = {
    "paper": paper,
    "ring": ring,
    "path": path,
    "star": star,
    "complete": complete,
    "grid": grid,
    "torus": torus,
    "hypercube": hypercube,
    "exponential": exponential,
    "erdos-renyi": erdos_renyi,
    "random-geometric": geometric,
    "random-regular": regular,
    "small-world": small_world,
}
