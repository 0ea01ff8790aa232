"""A problem: how many users, and how to build any one of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mpiprox.arrays import Floats, nonnegative_array, real_array
from mpiprox.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective
from mpiprox.operators.separable import Separable
from mpiprox.problems.model import LinearModel
from mpiprox.readers.examples import Examples

DEFAULT_USERS = 48


def share_of(user: int, users: int, rows: int) -> tuple[int, int]:
    """The first row and the end of a user's even share of consecutive rows."""
    return user * rows // users, (user + 1) * rows // users


class User:
    """What one user alone knows.

    `probabilities` has one entry for each set, in order (default: uniform). Without a `start`,
    each sample begins at its own random point of [−2, 2]^d.
    """

    def __init__(
        self,
        objective: Objective | None = None,
        sets: ConvexSet | Sequence[ConvexSet] = (),
        probabilities: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        self.objective = Separable() if objective is None else objective
        if not isinstance(self.objective, Objective):
            raise InputError(f"the objective must be an Objective, not {type(objective).__name__}")
        given = list(sets) if isinstance(sets, Sequence) else [sets]
        for convex_set in given:
            if not isinstance(convex_set, ConvexSet):
                raise InputError(f"a set must be a ConvexSet, not {type(convex_set).__name__}")
        self.sets = [convex_set for convex_set in given if convex_set.count]
        self.count = sum(convex_set.count for convex_set in self.sets)
        self.start = None if start is None else real_array("start", start, 1)
        self.probabilities = None if probabilities is None else self._checked(probabilities)

    def _checked(self, probabilities: ArrayLike) -> Floats:
        chances = nonnegative_array("probabilities", probabilities, 1)
        if len(chances) != self.count:
            raise InputError(f"{self.count} sets need as many probabilities, not {len(chances)}")
        if abs(chances.sum() - 1) > 1e-6:
            raise InputError(f"the probabilities add up to {chances.sum():.9g}, not to 1")
        return chances / chances.sum()


@dataclass(frozen=True)
class Problem:
    """Minimise Σ f_i over the intersection of all users' sets.

    `user(i)` builds user i, counting from 0. Only a rank that owns user i calls it, and it must
    give the same user every time. `metrics(x)` names figures to record at the users' average.
    """

    users: int
    dimension: int
    user: Callable[[int], User]
    metrics: Callable[[Floats], dict[str, float]] | None = field(default=None, kw_only=True)
    #: A line on how the data were understood, printed before the run.
    summary: str = field(default="", kw_only=True)
    #: The memory that one user's data take, if known, so that a run too large is refused at once.
    bytes_per_user: int = field(default=0, kw_only=True)
    #: A name for each coordinate, for `Run.named_solution`.
    names: Sequence[str] | None = field(default=None, kw_only=True)
    #: x*, if you know it. Runs then record their distance to it, and need no central solver.
    solution: ArrayLike | None = field(default=None, kw_only=True, compare=False)
    #: Set by the ready learning problems, for `Run.predict`.
    model: LinearModel | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.user):
            raise InputError("a Problem needs a function user(i); for a list, pass its __getitem__")
        for name in ("users", "dimension"):
            value = getattr(self, name)
            if not hasattr(value, "__index__") or value < 1:
                raise InputError(f"{name} is {value!r}; it must be a whole number from 1")
        if self.names is not None and len(self.names) != self.dimension:
            raise InputError(
                f"{self.dimension} coordinates need as many names, not {len(self.names)}"
            )
        if (
            self.solution is not None
            and len(real_array("solution", self.solution, 1)) != self.dimension
        ):
            raise InputError(
                f"the solution must have {self.dimension} coordinates, as the problem has"
            )

    def figures(self, x: Floats) -> dict[str, float]:
        found = self.metrics(x) if self.metrics else {}
        if not isinstance(found, dict) or any(np.ndim(value) for value in found.values()):
            raise InputError("metrics(x) must return a dict of numbers")
        return {str(name): float(value) for name, value in found.items()}

    def build(self, index: int) -> User:
        """User `index`, checked against the dimension."""
        try:
            user = self.user(index)
            if not isinstance(user, User):
                raise InputError(f"user(i) must return a User, not {type(user).__name__}")
            lengths = [(type(part).__name__, part.dimension) for part in user.sets]
            lengths.append((type(user.objective).__name__, user.objective.dimension))
            lengths.append(("start", None if user.start is None else len(user.start)))
            for name, length in lengths:
                if length not in (None, self.dimension):
                    raise InputError(f"{name} has dimension {length}, the problem {self.dimension}")
        except InputError as error:
            raise InputError(f"user {index + 1}: {error}") from None
        return user


@dataclass(frozen=True, kw_only=True)
class ProblemOnRows(Problem):
    """One whose users take rows of a data file. Root alone reads that, and deals the rows out."""

    examples: Examples
    #: The first row and the end of a user's rows, or None if it takes none.
    rows_of: Callable[[int], tuple[int, int] | None]
