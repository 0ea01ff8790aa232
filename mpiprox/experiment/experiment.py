"""A study as Python describes and starts it."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpiprox.errors import InputError, unknown
from mpiprox.keys import KEYS, Keys
from mpiprox.needs import Finding
from mpiprox.parallel.leaving import end_job_on_uncaught_exception, require_all_present
from mpiprox.parallel.world import world

if TYPE_CHECKING:
    from mpiprox.results.result import Result


@dataclass(frozen=True)
class Experiment(Keys):
    """With no arguments, the paper's experiment. Nothing is checked until `run` or `check`."""

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **changes: Any) -> "Experiment":
        """From an experiment file, or from the result file of an earlier run."""
        from mpiprox.experiment.files import read_settings

        return cls.from_settings(read_settings(Path(path)) | changes)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Experiment":
        if "sweep" in settings:
            raise InputError(
                "the file has a [sweep] table; run it with `mpiprox sweep` or mp.sweep"
            )
        for key in settings:
            if key not in KEYS:
                raise unknown("key", key, KEYS)
        return cls(**settings)

    def run(self, comm: Any = None, *, progress: bool = False) -> "Result | None":
        """Run on all ranks of an mpi4py communicator (default: the world, which is this process
        alone without a launcher). Its rank 0 gets the result, and the others None."""
        with launched(comm) as team:
            from mpiprox.experiment.launch import run_study

            return run_study(team, self, verbose=progress)

    def check(self, comm: Any = None) -> list[Finding]:
        """Test each method's assumptions, and run nothing. Rank 0 gets the findings."""
        with launched(comm) as team:
            from mpiprox.experiment.launch import check_study

            return check_study(team, self)


@contextlib.contextmanager
def launched(comm: Any) -> Iterator[Any]:
    comm = world() if comm is None else comm
    if comm.size > 1:
        end_job_on_uncaught_exception()
    require_all_present(comm)
    import threadpoolctl

    from mpiprox.parallel.team import together

    # One BLAS thread: more would fight the other ranks, and their number would change the bits.
    with together(comm) as team, threadpoolctl.threadpool_limits(1):
        yield team
