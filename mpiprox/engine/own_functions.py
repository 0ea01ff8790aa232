"""The checksums of a run's step rule and schedule, where those are a user's functions of k."""

from collections.abc import Callable

from mpiprox.common.checksums import FunctionChecksum
from mpiprox.engine.study import PlannedRun
from mpiprox.network.schedules import FunctionOfK
from mpiprox.runtime.steps import OwnSteps


class OwnFunctions:
    def __init__(self, run: PlannedRun) -> None:
        self._functions: dict[str, tuple[FunctionChecksum, Callable[[int], object]]] = {}
        if isinstance(run.rule, OwnSteps):
            self._functions["step"] = run.rule.checksum, run.rule
        if isinstance(run.network.schedule, FunctionOfK):
            self._functions["schedule"] = run.network.schedule.checksum, run.network.weights
        self._checksums, self._reached = dict.fromkeys(self._functions, 0), 0

    def checksums(self, iterations: int) -> dict[str, int]:
        """Of the values at every k below `iterations`, which must not fall from call to call."""
        new = range(self._reached, iterations)
        for name, (checksum, call) in self._functions.items():
            self._checksums[name] = checksum.extend(self._checksums[name], new, call)
        self._reached = iterations
        return dict(self._checksums)
