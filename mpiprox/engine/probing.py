"""Telling on a resume whether a problem that is Python code is still the same.

Such a problem has no file to compare. So its users are tried at a few fixed points, and the file
keeps some sums of what they give. That is a heuristic: a change that none of the points feels is
missed.
"""

import json
from pathlib import Path

import numpy as np

from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Floats
from mpiprox.errors import InputError
from mpiprox.kernels import streams
from mpiprox.parallel.gathering import sum_each_over_users
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Team
from mpiprox.problems.repeatable import PROBE_SIZES

#: The name of the file's attribute. Files hold the results of `probe`, so that must not change.
ATTRIBUTE = "probes"
#: A library's functions may differ in their last digits from one host to the next.
_TOLERANCE = 1e-8


def probe(team: Team, layout: Layout, tiles: list[Tile]) -> list[float]:
    """Sums of the objectives' sizes, and of the distances to the sets, at each point.

    It is empty if a user's code cannot take those points.
    """
    try:
        found = np.concatenate([_of_tile(tile) for tile in tiles])
    except Exception:
        found = None
    if team.poll(found is None)[0] or found is None:
        return []
    # With a weight for each user, it shows if two have changed places.
    weights = 1 + layout.own_users[:, None] / layout.users
    sizes = np.where(np.isfinite(found), np.abs(found), 0)
    return sum_each_over_users(team, layout, (weights * sizes)[:, None]).ravel().tolist()


def _of_tile(tile: Tile) -> Floats:
    direction = 0.5 + streams.uniform(0, "trial", 0, count=tile.shape[2])
    found = np.zeros((2, len(PROBE_SIZES), tile.size))
    for n, size in enumerate(PROBE_SIZES):
        points = np.tile(size * direction, (tile.size, 1, 1))
        with np.errstate(all="ignore"):
            found[0, n] = tile.objective.value(points)[:, 0]
            found[1, n] = tile.sets.sweep(points)[1][:, 0]
    return found.reshape(-1, tile.size).T


def require_same(path: Path, probes: list[float]) -> None:
    """On root. Files of format 1 have none to compare."""
    from mpiprox.results.opening import open_result

    with open_result(path) as file:
        stored = json.loads(file.attrs.get(ATTRIBUTE, "[]"))
    if stored and probes and not np.allclose(probes, stored, rtol=_TOLERANCE, atol=0):
        raise InputError(
            f"cannot resume {path}: the problem has changed (an objective or a set differs)"
        )
