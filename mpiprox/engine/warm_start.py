"""Starting a run from an earlier result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.common.errors import InputError, unknown
from mpiprox.common.status import Status
from mpiprox.network.holders import Holders, are_same


@dataclass(frozen=True)
class WarmStart:
    """Where the start of a study's runs comes from. Every rank reads the file for itself."""

    file: Path
    #: Which of the file's runs; by default the only one, or the last one of the same method.
    run: str | None = None

    def read(
        self, method: str, shape: tuple[int, int, int], holders: Holders | None, own_users: Ints
    ) -> tuple[Floats, dict[str, Entries]]:
        """The earlier solution; and this rank's duals, if the method and the users are the same.

        If the users also hold the same, the solution goes on with their auxiliaries.
        """
        from mpiprox.results.result import Result
        from mpiprox.results.stored_study import StoredStudy

        with Result(self.file) as result, StoredStudy(self.file) as file:
            same = [name for name, run in result.items() if run.algorithm == method]
            if self.run is None and not same and len(result) != 1:
                raise InputError(f"start_from needs run=NAME, one of {', '.join(result)}")
            name = self.run or (same or list(result))[-1]
            if name not in result:
                raise unknown(f"run of {self.file}", name, result)
            run = result[name]
            stored = file.runs[name]
            users, _, dimension = stored.shape
            if dimension != shape[2]:
                raise InputError(f"{self.file} has dimension {dimension}, the problem {shape[2]}")
            if (
                run.status in (Status.INFEASIBLE, Status.UNBOUNDED)
                or not np.isfinite(run.solution).all()
            ):
                raise InputError(f"run {name} of {self.file} is {run.status}; it has no solution")
            holds_the_same = users == shape[0] and are_same(holders, stored.holders)
            parts = stored.part_names("duals") if name in same and holds_the_same else []
            duals = {part: stored.part("duals", part, own_users, range(1)) for part in parts}
            if holders is None:
                return run.solution.ravel(), duals
            auxiliaries = np.zeros(holders.keys - dimension)
            if holds_the_same:
                rows = np.flatnonzero(holders.key >= dimension)
                auxiliaries = stored.estimates(rows, range(1)).ravel()
            return np.append(run.solution, auxiliaries), duals
