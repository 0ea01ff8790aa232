"""The short form of a method that sends only its estimate, once in an iteration."""

from typing import Any

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.common.needs import Need
from mpiprox.runtime.method import Method, Traits
from mpiprox.runtime.state import Tiled
from mpiprox.runtime.steps import StepRule
from mpiprox.runtime.tile import Tile
from mpiprox.runtime.users import Users

PAPERS_NEEDS = Need.DOUBLY_STOCHASTIC, Need.DRAWS, Need.LIPSCHITZ


class Algorithm:
    """A method like the paper's: x(k + 1) is made from the neighbours' average of x(k).

    Define `update`, and `start` if it has state. For anything else, subclass `Method`.
    """

    #: What it assumes; by default, what the paper does.
    needs: tuple[Need, ...] = PAPERS_NEEDS
    #: ("coordinates",) if `update` suits tiles of any d. It counts only if there is no `start`.
    handles: tuple[str, ...] = ()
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


class AsMethod(Method[Tiled]):
    """An `Algorithm` on the contract of all methods."""

    copies = 2
    _traits = Traits(default_steps=(1, 1e-3), has_rough_average=True)

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.needs = algorithm.needs
        self.handles = algorithm.handles if type(algorithm).start is Algorithm.start else ()
        self.steps = "diminishing" if algorithm.takes_steps else "none"

    def start(self, users: Users, x: Floats) -> Tiled:
        self.algorithm.step = self.step
        return Tiled.begin(users.tiles, x, self.algorithm.start)

    def update(self, users: Users, state: Tiled, k: int) -> Tiled:
        state.x = users.mix_tiles(state.x, self.algorithm.update, in_place=True)
        return state
