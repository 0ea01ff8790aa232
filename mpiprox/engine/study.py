"""What the engine is asked to do, with every part built."""

import bisect
from dataclasses import dataclass
from typing import Any, Literal

from mpiprox.common.arrays import Floats
from mpiprox.common.keys import Keys
from mpiprox.engine.warm_start import WarmStart
from mpiprox.network.compression import Compressor
from mpiprox.network.network import Network
from mpiprox.problems.problem import Problem
from mpiprox.runtime.method import Method
from mpiprox.runtime.steps import StepRule

# The default distance between records, by the number of digits of k.
_STRIDES = {1: 1, 2: 10, 3: 50}


@dataclass(frozen=True)
class Records:
    """At which iterations to record. Apart from the last, none depends on the run's length, so a
    run that is extended has the records of one that was long from the start."""

    every: int | None
    #: Sorted iterations at which all estimates are saved; these are records too.
    saves: tuple[int, ...] | Literal["all"]
    theory: bool

    def after(self, k: int) -> int:
        digits = len(str(k))
        stride = self.every or _STRIDES.get(digits, 2 * 10 ** (digits - 2))
        due = (k // stride + 1) * stride
        if self.saves != "all" and (place := bisect.bisect(self.saves, k)) < len(self.saves):
            return min(due, self.saves[place])
        return due

    def due(self, k: int) -> bool:
        return k == 0 or self.after(k - 1) == k

    def saves_at(self, k: int) -> bool:
        return self.saves == "all" or k in self.saves

    @property
    def snapshots(self) -> list[str]:
        if self.theory:
            return ["saved_x", "saved_v"]
        return ["saved_x"] if self.saves else []


@dataclass(frozen=True)
class PlannedRun:
    name: str
    method_name: str
    #: Empty if no step was given.
    step_name: str
    method: Method[Any]
    #: None if the method works out its own.
    rule: StepRule | None
    #: Those of the method and of the step, as text for tables.
    options: dict[str, str]
    #: With the weights that this method needs.
    network: Network


@dataclass(frozen=True)
class Study:
    #: The experiment's keys, with those that depend on the problem filled in.
    keys: Keys
    problem: Problem
    samples: int
    #: The most arrays of the size of all estimates that a run keeps.
    copies: float
    runs: list[PlannedRun]
    compressor: Compressor | None
    warm_start: WarmStart | None
    records: Records
    #: The same keys as an experiment file holds them, without those of the job.
    settings: dict[str, Any]
    #: x*, if it is known before the run.
    optimum: Floats | None

    @property
    def network(self) -> Network:
        """The first run's. All runs have the same users and links."""
        return self.runs[0].network

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.problem.users, self.samples, self.problem.dimension
