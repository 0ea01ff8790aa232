"""What the standard methods work out their default steps from."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.kernels import streams
from mpiprox.network.spectrum import largest_eigenvalue
from mpiprox.runtime.users import Users

Weights = Callable[[int | None], Any]
_SAFETY = 0.8
#: Iterations × entries of W that one trial of steps may take, and the bounds on its iterations.
_TRIAL_WORK, _TRIAL_LENGTHS = 2_000_000, (200, 2000)


def largest_smoothness(users: Users) -> float:
    """L = max L_i, or 1 if no user has a curved part."""
    return float(users.max(users.smoothness).max()) or 1.0


def least_eigenvalue(weights: Weights) -> float:
    """A little below the least eigenvalue of (W + Wᵀ)/2, and the same on any machine."""
    matrix = (weights(None) + weights(None).T) / 2
    norm = largest_eigenvalue(lambda x: x - matrix @ x, matrix.shape[0], tolerance=1e-6)
    # Gershgorin's bound keeps the rounding from reaching −1.
    return max(1 - math.ceil(norm * 256 + 0.3) / 256, 2 * matrix.diagonal().min() - 1)


def tracking_step(users: Users, steps_before_mixing: bool = False) -> float:
    """A step at which tracking is stable on this network if every f_i is L‖x‖²/2.

    The proved bounds are far too small, and no one fraction of 1/L suits all networks.
    """

    def stable_fraction(weights: Weights) -> float:
        entries = max(weights(k).nnz for k in range(8))
        length = int(np.clip(_TRIAL_WORK // entries, *_TRIAL_LENGTHS))
        kept = functools.lru_cache(_TRIAL_WORK // entries)(weights)
        coarse = _largest_stable(kept, np.ldexp(1.0, -np.arange(16)), length, steps_before_mixing)
        fine = np.minimum(1, coarse * 2 ** (np.arange(7, -1, -1) / 8))
        return _largest_stable(kept, fine, length, steps_before_mixing)

    return _SAFETY * users.from_weights(stable_fraction) / largest_smoothness(users)


def _largest_stable(weights: Weights, steps: Floats, length: int, before_mixing: bool) -> float:
    """Of falling steps, the first under which the error, which starts at 1, ends by falling."""
    users = weights(0).shape[0]
    x = np.tile(streams.uniform(0, "trial", 0, count=users)[:, None] - 0.5, len(steps))
    x /= np.linalg.norm(x, axis=0)
    u, w, tracker = x, np.ones((users, 1)), x
    largest_by_quarter = np.zeros((4, len(steps)))
    with np.errstate(all="ignore"):
        for k in range(length):
            matrix, move = weights(k), steps * tracker
            u = matrix @ (u - move) if before_mixing else matrix @ u - move
            w = matrix @ w
            tracker, x = matrix @ tracker + u / w - x, u / w
            largest = largest_by_quarter[4 * k // length]
            np.maximum(largest, np.linalg.norm(x, axis=0), out=largest)
    third, last = largest_by_quarter[2:]
    stable = (last < 1) & (last <= np.maximum(third, 1e-10))
    if not stable.any():
        raise InputError(
            "a trial found no step at which tracking is stable on this network; give --step"
        )
    return float(steps[stable.argmax()])
