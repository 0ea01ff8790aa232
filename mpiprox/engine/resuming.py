"""How far an output has got with each of a study's runs, and whether they can go on."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mpiprox.common.checksums import FunctionChecksum
from mpiprox.common.errors import InputError
from mpiprox.common.keys import Keys
from mpiprox.common.status import Status
from mpiprox.engine.study import PlannedRun, Study
from mpiprox.network.schedules import FunctionOfK
from mpiprox.runtime.steps import OwnSteps

if TYPE_CHECKING:
    from mpiprox.results.stored_study import StoredRun


class RunProgress(NamedTuple):
    """Where a stored run stands."""

    status: Status
    iterations: int
    #: The one that it was last given; 0 for none.
    tolerance: float

    @classmethod
    def of(cls, stored: "StoredRun") -> "RunProgress":
        return cls(stored.status, stored.iterations, stored.tolerance)


def iterations_left(stored: RunProgress | None, keys: Keys) -> int | None:
    """None if the run is finished. A run with 0 left has still to be ended and saved."""
    if stored is None:
        return keys.iterations
    if stored.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED):
        return None
    if stored.status == Status.COMPLETED and stored.iterations == keys.iterations:
        return None
    has_met_a_tolerance = stored.status in (Status.AGREED, Status.OPTIMAL)
    if has_met_a_tolerance and stored.tolerance <= (keys.tolerance or 0):
        return None
    return keys.iterations - stored.iterations


class RunChecksums:
    """Checksums of all the values of a run's step rule and schedule, where those are a user's
    functions of k. A resume compares them, so an edit shows whatever k it affects."""

    def __init__(self, plan: PlannedRun) -> None:
        self._functions: dict[str, tuple[FunctionChecksum, Callable[[int], object]]] = {}
        if isinstance(plan.rule, OwnSteps):
            self._functions["step"] = plan.rule.checksum, plan.rule
        if isinstance(plan.network.schedule, FunctionOfK):
            self._functions["schedule"] = plan.network.schedule.checksum, plan.network.weights
        self._checksums = dict.fromkeys(self._functions, 0)
        self._iterations = 0

    def up_to(self, iterations: int) -> dict[str, int]:
        """Of the values at every k below `iterations`, which must not fall from call to call."""
        new = range(self._iterations, iterations)
        for name, (checksum, call) in self._functions.items():
            self._checksums[name] = checksum.extend(self._checksums[name], new, call)
        self._iterations = iterations
        return dict(self._checksums)


def function_checksums(study: Study) -> dict[str, RunChecksums]:
    return {plan.name: RunChecksums(plan) for plan in study.runs}


def stored_progress(
    path: Path, study: Study, functions: dict[str, RunChecksums]
) -> dict[str, RunProgress]:
    """Of each run in a file, by name. It refuses runs that cannot go on."""
    from mpiprox.results.stored_study import StoredStudy

    with StoredStudy(path) as file:
        for name, stored in file.runs.items():
            if name in functions and (obstacle := _obstacle(stored, study.keys, functions[name])):
                raise InputError(f"cannot resume {path}: {obstacle}")
        return {name: RunProgress.of(stored) for name, stored in file.runs.items()}


def _obstacle(stored: "StoredRun", keys: Keys, functions: RunChecksums) -> str | None:
    done = stored.iterations
    if done > keys.iterations:
        return (
            f"run {stored.name} is already at iteration {done}, past iterations = {keys.iterations}"
        )
    now = functions.up_to(done)
    for function, checksum in stored.function_checksums.items():
        if now.get(function) != checksum:
            return f"the {function} has changed, at some k below {done} in run {stored.name}"
    return None
