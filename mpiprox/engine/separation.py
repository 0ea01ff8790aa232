"""A search for a common point of all sets that leaves the objectives and the steps out of it.

Let T_i project onto user i's n_i sets in turn, along a path of length ℓ_i. Every common point z
has ‖T_i x − z‖² ≤ ‖x − z‖² − ℓ_i²/n_i, and so

    ‖z − x‖ ≥ Σ (‖T_i x − x‖² + ℓ_i²/n_i) / (2 ‖Σ (T_i x − x)‖).

Averaging the T_i x drives the denominator to zero; the numerator follows only if there is a z.
"""

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.engine.rank_run import RankRun
from mpiprox.parallel.gathering import mean_over_users, sum_over_users
from mpiprox.runtime.optimality import ROUNDING
from mpiprox.runtime.tile import Tile

_MOST_AVERAGINGS = 200
#: How many times the size of x and of its moves the bound on ‖z − x‖ must be.
_FAR = 1e4
#: If the moves are no larger than this share of x, that is as good as a common point.
_NEGLIGIBLE = 1e-8


def sets_lie_apart(run: RankRun) -> bool:
    """Whether any common point would have to lie very far from the first sample's estimates.

    The search needs all of x at every user, so with local variables the answer is no.
    """
    if run.variables.holders is not None:
        return False
    comm = run.comm
    partition = run.partition
    x = mean_over_users(comm, partition, run.x[:, :1].copy(), precise=False)[0]
    for _ in range(_MOST_AVERAGINGS):
        moves, squares = zip(*(_moves(tile, x) for tile in run.tiles), strict=True)
        mean_move = mean_over_users(comm, partition, np.concatenate(moves), precise=False)[0]
        numerator = sum_over_users(comm, partition, np.concatenate(squares)[..., None]).item()
        size = np.linalg.norm(x)
        if not np.sqrt(numerator) > _NEGLIGIBLE * size:
            return False
        # Moves that are too small to change x are lost, so their sum may be larger than it seems.
        denominator = 2 * partition.users * (np.linalg.norm(mean_move) + ROUNDING * size)
        if numerator > denominator * _FAR * (size + np.sqrt(numerator)):
            return True
        x = x + mean_move
    return False


def _moves(tile: Tile, x: Floats) -> tuple[Floats, Floats]:
    """T_i x − x, and the terms of the numerator, for the users of a tile."""
    moved = np.tile(x, (tile.size, 1, 1))
    paths = np.zeros((tile.size, 1))
    try:
        for piece in tile.sets.pieces:
            piece.project_cyclically(moved, paths)
    except Exception:
        paths[:] = np.nan  # A user's code need not take this point; that ends the search.
    moves = moved - x
    set_counts = np.maximum(tile.sets.counts, 1)[:, None]
    return moves, (moves**2).sum(axis=2) + paths**2 / set_counts
