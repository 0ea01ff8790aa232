"""What the standard methods work out their default steps from."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.kernels import streams
from mpiprox.network.spectrum import largest_eigenvalue, norm_and_gap
from mpiprox.runtime.batches import checked_size
from mpiprox.runtime.steps import StepRule, slowly_falling
from mpiprox.runtime.users import Users

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: k ↦ W(k), as `Users.from_weights` gives it.
Weights = Callable[[int | None], "csr_array"]
#: With this penalty, a prox over the sets is almost a projection.
_STIFF = 1e9
#: The share of the largest stable step that is taken.
_SAFETY = 0.8
#: A trial of steps may take this many iterations × entries of W.
_TRIAL_WORK = 2_000_000
#: The fewest and the most iterations of a trial.
_TRIAL_LENGTHS = 200, 2000


def largest_smoothness(users: Users, batch: int | None = None) -> float:
    """L = max L_i, or 1 if no user has a curved part.

    With `batch`, L_i is the expected smoothness of an estimate from that many rows, as in Gower and
    others (ICML 2019). For few rows it can be about d times larger.
    """
    own = users.smoothness
    if batch is not None:
        sampled = own + (users.row_smoothness - own) / checked_size(batch)
        own = np.where(users.row_counts > batch, sampled, own)
    return float(users.max(own).max()) or 1.0


def gradient_step(users: Users, batch: int | None) -> float | StepRule:
    """1/L. With sampled gradients it falls, because their noise would stall a constant step."""
    step = 1 / largest_smoothness(users, batch)
    return step if batch is None else slowly_falling(step)


class Scales(NamedTuple):
    """Guesses at the size of a coordinate of x, and at the objectives' slope along one."""

    size: float
    slope: float

    @property
    def penalty(self) -> float:
        """The ρ at which ρ‖x‖²/2 pulls as hard as the objectives."""
        return self.slope / self.size


def typical_scales(users: Users, units: Floats | float = 1) -> Scales:
    """From two solves: one gives about the point of a user's sets that is nearest to zero, and the
    other a prox step from zero. They are for x over its `units`, and a 0 is replaced."""
    zero = np.zeros(users.shape)
    nearest = users.minimise(zero, _STIFF / units**2)
    stepped = users.minimise(zero, 1 / units**2)
    total = users.holdings.total
    squares = np.maximum(nearest**2, stepped**2) / units**2, ((nearest - stepped) / units) ** 2
    by_user = users.value(nearest) - users.value(stepped), *map(total, (*squares, zero + 1))
    fall, size, move, count = users.sum(np.concatenate(by_user, axis=2))[0, 0].tolist()
    size = math.sqrt(size / count) or 1.0
    return Scales(size, fall / math.sqrt(move * count) if 0 < fall < math.inf and move else size)


def least_eigenvalue(weights: Weights) -> float:
    """The least eigenvalue of (W + Wᵀ)/2, rounded down to a multiple of 1/256 so that it is the
    same on any machine."""
    matrix = (weights(None) + weights(None).T) / 2
    norm = largest_eigenvalue(lambda x: x - matrix @ x, matrix.shape[0], tolerance=1e-6)
    # Gershgorin's bound keeps the rounding from reaching −1.
    return max(1 - math.ceil(norm * 256 + 0.3) / 256, 2 * matrix.diagonal().min() - 1)


def spectral_gap(weights: Weights) -> float:
    """1 − λ₂ of a symmetric W, to three bits so that it is the same on any machine."""
    fraction, exponent = math.frexp(norm_and_gap(weights(None))[1])
    return math.ldexp(math.floor(8 * fraction + 0.3) / 8, exponent)


def tracking_step(users: Users, steps_before_mixing: bool = False) -> float:
    """A step at which tracking is stable on this network if every f_i is L‖x‖²/2.

    The proved bounds are far too small, and no one fraction of 1/L suits all networks.
    """
    return _tracking_fraction(users, steps_before_mixing) / largest_smoothness(users)


def _tracking_fraction(users: Users, steps_before_mixing: bool) -> float:
    """That step times L."""

    def stable_fraction(weights: Weights) -> float:
        affordable = _affordable_iterations(weights)
        length = int(np.clip(affordable, *_TRIAL_LENGTHS))
        kept = functools.lru_cache(affordable)(weights)
        # First the powers of 2, and then eighths of a doubling above the best of those.
        coarse = _largest_stable(kept, np.ldexp(1.0, -np.arange(16)), length, steps_before_mixing)
        fine = np.minimum(1, coarse * 2 ** (np.arange(7, -1, -1) / 8))
        return _largest_stable(kept, fine, length, steps_before_mixing)

    return _SAFETY * users.from_weights(stable_fraction)


def sampled_tracking_step(users: Users) -> float:
    """A step for tracking on estimates from one row, whose smoothness is L′.

    It is at most that of tracking, and at most SAGA's 1/(3 L′). A network that mixes seldom
    amplifies the estimates' noise, so a trial may shorten it further.
    """
    smoothness = largest_smoothness(users)
    ratio = max(float(users.max(users.row_smoothness).max()) / smoothness, 1)
    longest = _tracking_fraction(users, steps_before_mixing=False)
    if ratio > 1:
        steps = min(longest, 1 / (3 * ratio)) * 2 ** (-np.arange(40) / 4)
        # A row's term varies by up to L (L′ − L) ‖x − x*‖², and so does its entry in the table.
        variance = 2 * (ratio - 1)
        longest = users.from_weights(lambda weights: _largest_quiet(weights, steps, variance))
    return longest / smoothness


def _affordable_iterations(weights: Weights) -> int:
    return _TRIAL_WORK // max(weights(k).nnz for k in range(8))


def _largest_quiet(weights: Weights, steps: Floats, variance: float) -> float:
    """The first of some falling `steps` at which noise that is in proportion to the error dies out.

    The trial is gradient tracking on f_i(x) = x²/2, with the noise that an error of 1 would bring.
    The mean square error that this causes must be at most 1/2.
    """
    users = weights(0).shape[0]
    length = int(np.clip(_affordable_iterations(weights), *_TRIAL_LENGTHS))
    x = tracker = estimate = np.zeros((users, len(steps)))
    squares = np.zeros(len(steps))
    with np.errstate(all="ignore"):
        for k in range(length):
            matrix = weights(k)
            x = matrix @ x - steps * tracker
            signs = np.sign(streams.uniform(0, "trial", 1, k, count=users)[:, None] - 0.5)
            previous = estimate
            estimate = x + math.sqrt(variance) * signs
            tracker = matrix @ tracker + estimate - previous
            if k >= length // 2:
                squares += (x * x).mean(axis=0)
    is_quiet = squares / (length - length // 2) <= 0.5
    return float(steps[is_quiet.argmax() if is_quiet.any() else -1])


def _largest_stable(weights: Weights, steps: Floats, length: int, before_mixing: bool) -> float:
    """The first of some falling `steps` at which a trial run is stable.

    The trial is Push-DIGing on f_i(x) = x²/2, with a column for each step. Its error starts at 1.
    It is stable if in the last quarter of the iterations that is below 1, and no more than in the
    third quarter.
    """
    users = weights(0).shape[0]
    x = np.tile(streams.uniform(0, "trial", 0, count=users)[:, None] - 0.5, len(steps))
    x /= np.linalg.norm(x, axis=0)
    u = x
    w = np.ones((users, 1))
    tracker = x
    largest_by_quarter = np.zeros((4, len(steps)))
    with np.errstate(all="ignore"):
        for k in range(length):
            matrix = weights(k)
            move = steps * tracker
            u = matrix @ (u - move) if before_mixing else matrix @ u - move
            w = matrix @ w
            tracker = matrix @ tracker + u / w - x
            x = u / w
            largest = largest_by_quarter[4 * k // length]
            np.maximum(largest, np.linalg.norm(x, axis=0), out=largest)
    third, last = largest_by_quarter[2:]
    stable = (last < 1) & (last <= np.maximum(third, 1e-10))
    if not stable.any():
        raise InputError(
            "a trial found no step at which tracking is stable on this network; give --step"
        )
    return float(steps[stable.argmax()])
