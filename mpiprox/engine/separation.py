"""A search for a common point of all sets that leaves the objectives and the steps out of it.

Let T_i project onto user i's n_i sets in turn, along a path of length ℓ_i. Every common point z
has ‖T_i x − z‖² ≤ ‖x − z‖² − ℓ_i²/n_i, and so

    ‖z − x‖ ≥ Σ (‖T_i x − x‖² + ℓ_i²/n_i) / (2 ‖Σ (T_i x − x)‖).

Averaging the T_i x drives the denominator to zero; the numerator follows only if there is a z.
"""

import numpy as np

from mpiprox.engine.block import Block
from mpiprox.parallel.gathering import sum_over_users
from mpiprox.runtime.optimality import ROUNDING

_SWEEPS = 200
#: How many times the size of x and of its moves the bound must be.
_FAR = 1e4


def sets_lie_apart(block: Block) -> bool:
    """Whether any common point would have to lie very far from the first sample's estimates."""
    comm, partition, users = block.comm, block.partition, block.partition.users
    x = sum_over_users(comm, partition, block.x[:, :1].copy())[0] / users
    for _ in range(_SWEEPS):
        moves, squares = [], []
        for tile in block.tiles:
            moved, travelled = np.tile(x, (tile.size, 1, 1)), np.zeros((tile.size, 1))
            try:
                for piece in tile.sets.pieces:
                    piece.project_cyclically(moved, travelled)
            except Exception:
                travelled[:] = np.nan  # A user's code need not take this point; it ends the search.
            moves.append(moved - x)
            counts = np.maximum(tile.sets.counts, 1)[:, None]
            squares.append((moves[-1] ** 2).sum(axis=2) + travelled**2 / counts)
        pull = sum_over_users(comm, partition, np.concatenate(moves))[0]
        strain = sum_over_users(comm, partition, np.concatenate(squares)[..., None]).item()
        size = np.linalg.norm(x)
        if not np.sqrt(strain) > 1e-8 * size:
            return False
        # Moves that are too small to change x are lost, so the pull may be larger than it seems.
        most_pull = np.linalg.norm(pull) + ROUNDING * users * size
        if strain > 2 * most_pull * _FAR * (size + np.sqrt(strain)):
            return True
        x = x + pull / users
    return False
