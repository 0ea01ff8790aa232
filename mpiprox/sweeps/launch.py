"""Starting a sweep."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpiprox.common.errors import InputError
from mpiprox.common.file_names import require_short_enough
from mpiprox.common.keys import Keys
from mpiprox.common.status import Status
from mpiprox.engine import signals
from mpiprox.engine.progress import Progress
from mpiprox.experiment import files
from mpiprox.experiment.build import validated
from mpiprox.experiment.experiment import Experiment, launched
from mpiprox.parallel.communicator import Communicator
from mpiprox.sweeps.combinations import Grid, swept_values
from mpiprox.sweeps.folder import Sweep, write_summary
from mpiprox.sweeps.planning import Planner
from mpiprox.sweeps.references import References
from mpiprox.sweeps.watch import Watch
from mpiprox.sweeps.work import Work


def sweep(
    experiment: Experiment | str | os.PathLike[str],
    values: Mapping[str, Any] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    reference: bool = True,
    comm: Any = None,
    progress: bool = False,
) -> Sweep | None:
    """Run an experiment with every combination of some values, and do only what is missing.

    Args:
        experiment: An `Experiment`, or an experiment file, which may have a `[sweep]` table.
        values: A list for each key to sweep, or for each option by its dotted name, such as
            `{"seed": [0, 1], "schedule.probability": [0.1, 0.3]}`. They add to the file's.
        output: The folder for the results; by default, the experiment's `output`.
        reference: Whether to solve each distinct problem centrally, to measure the runs against.
        comm: The mpi4py communicator whose ranks share the combinations out; by default the world.
        progress: Whether to print how far it has got.

    Returns:
        The `Sweep` on rank 0, and None on the other ranks.
    """
    with launched(comm) as communicator:
        lists = swept_values(files.anchored(dict(values or {}), Path.cwd()))
        if not isinstance(experiment, Keys):
            settings = communicator.broadcast(
                files.read_settings(Path(experiment)) if communicator.is_root else None
            )
            lists = swept_values(settings.pop("sweep", {})) | lists
            experiment = Experiment.from_settings(settings)
        base = dataclasses.replace(experiment, output=Path(output) if output else experiment.output)
        return run_sweep(communicator, base, lists, reference=reference, verbose=progress)


def run_sweep(
    communicator: Communicator, base: Keys, values: object, *, reference: bool, verbose: bool
) -> Sweep | None:
    """Check every combination, run those that are unfinished, and write the summary."""
    if base.output is None:
        raise InputError("a sweep needs a folder for its results; give --output")
    require_short_enough(Path(base.output))
    job = validated(Keys(output=base.output, force=base.force, wall_time=base.wall_time))
    if base.groups not in (None, 1, "auto"):
        raise InputError("groups would have no effect: in a sweep, each combination has one rank")
    folder = Path(job.output or "")
    progress = Progress(communicator.is_root, verbose)
    grid = Grid(base, values)
    planner = None
    with signals.listening():
        try:
            with communicator.duplicate() as inner:
                watch = Watch(inner, job)
                planner = Planner(inner, job, grid, progress)
                references = References(folder) if reference else None
                to_do = planner.check(watch, references)
                Work(inner, folder, grid, progress, watch).run(to_do, references)
        finally:
            # By now every rank has written its last file, also after a signal or a failure.
            statuses = write_summary(folder) if planner and planner.has_index else []
    counts = Counter(statuses)
    progress.note(", ".join(f"{status} {count}" for status, count in counts.items()))
    if counts.keys() & {Status.WAITING, Status.RUNNING, Status.STOPPED}:
        progress.warn("other jobs have taken the unfinished runs; if those jobs end early, rerun")
    return Sweep(folder) if communicator.is_root else None
