"""What an algorithm is."""

from collections.abc import Callable
from typing import Any

from mpiprox.algorithms.steps import StepRule
from mpiprox.algorithms.tile import Tile
from mpiprox.arrays import Floats
from mpiprox.errors import InputError
from mpiprox.network.network import Network

#: Adds an array over its first axis, which is this rank's users, and over all other users.
NetworkSum = Callable[[Floats], Floats]
#: The largest of each of some numbers over all ranks.
Largest = Callable[..., list[float]]
#: Calls a function on root alone, and gives every rank its value.
Once = Callable[[Callable[[], Any]], Any]


class Algorithm:
    """A method with one exchange per iteration. Define `update`, and `start` if it has state."""

    #: Whether it uses `step`; if so, a study makes one run for each step rule.
    takes_steps: bool = True
    #: k ↦ α_k, set before the run.
    step: StepRule

    def update(self, users: Tile, v: Floats, k: int) -> Floats:
        """x(k + 1), from the neighbours' average v = W(k) x(k), which may be overwritten."""
        raise InputError(f"{type(self).__name__} defines no update(users, v, k)")

    def start(self, users: Tile) -> Any:
        """The value of `users.state`: None, or a float array (users, samples, ...), or a dataclass
        of such arrays. Checkpoints hold it."""

    # The rest serves the built-in methods, and is not public.

    #: How many arrays the size of x the state takes.
    state_blocks = 0
    #: Whether `update` touches its arrays through kernels alone, so that these may be deferred.
    only_calls_kernels = False

    def accept_network(self, network: Network, once: Once) -> None:
        """Refuse a network that the method cannot work on."""

    def accept_users(self, users: Tile) -> None:
        """Refuse operators that the method cannot work with."""

    def next_review(self, k: int) -> int | None:
        """The first iteration after k at which `review` is due."""
        return None

    def review(self, tiles: list[Tile], k: int, total: NetworkSum) -> None:
        """Adapt the method. All ranks are at iteration k."""

    def is_optimal(self, tiles: list[Tile], tolerance: float, largest: Largest) -> bool | None:
        """Whether users that agree and are feasible are optimal; None if the method cannot tell."""
        return None

    def first_step(self, users: Tile) -> float:
        """The number that a result gives as the run's step."""
        return float(getattr(self.step, "scale", None) or self.step(0))
