"""What the views need of a `Run` and a `Result`, which build on them and cannot be imported."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from mpiprox.common.arrays import Floats, Ints


class Optimum(Protocol):
    """A `Reference`."""

    @property
    def x(self) -> Floats | None: ...
    @property
    def value(self) -> float | None: ...
    @property
    def x_error(self) -> float | None: ...
    @property
    def value_error(self) -> float | None: ...


class LocalArrays(NamedTuple):
    """What a run of a problem with local variables has ended with."""

    #: Of each holding. An auxiliary variable has the coordinate −1.
    user: Ints
    coordinate: Ints
    #: The last estimates: (holdings, samples).
    x: Floats
    #: By row of the coupling; NaN if the method has none.
    prices: Floats


class StoredRun(Protocol):
    """A `Run`. Whatever else its file holds is an attribute too, and most of it is arrays."""

    name: str
    algorithm: str
    step: float
    status: str
    message: str
    options: str
    solution_value: float

    @property
    def step_name(self) -> str: ...
    @property
    def has_optimum(self) -> bool: ...
    @property
    def solution(self) -> Floats: ...
    @property
    def worst_distance(self) -> float: ...
    @property
    def metrics(self) -> dict[str, float]: ...
    @property
    def metric_history(self) -> dict[str, Floats]: ...
    def _local_arrays(self) -> LocalArrays | None: ...
    def __getattr__(self, name: str) -> Floats: ...


class StoredResult(Protocol):
    """A `Result`."""

    @property
    def reference(self) -> Optimum | None: ...
    def values(self) -> Iterable[StoredRun]: ...
