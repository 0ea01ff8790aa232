"""Checking or running one experiment on all ranks of a communicator."""

import contextlib
import dataclasses
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING

from mpiprox.common.errors import Stopped
from mpiprox.common.keys import Keys
from mpiprox.common.needs import Finding
from mpiprox.engine import findings as checks
from mpiprox.engine import signals
from mpiprox.engine.distribution import distribute
from mpiprox.engine.loop import make_runs
from mpiprox.engine.pacing import Pacer
from mpiprox.engine.progress import Progress
from mpiprox.experiment.announcement import announce
from mpiprox.experiment.build import validated
from mpiprox.experiment.preparation import build, prepare
from mpiprox.parallel.communicator import Communicator

if TYPE_CHECKING:
    from mpiprox.results.result import Result


def check_study(comm: Communicator, experiment: Keys) -> list[Finding]:
    """On root, a finding for each assumption."""
    study = build(comm, dataclasses.replace(validated(experiment), allow_violations=True))
    findings = checks.on_set_up(study, thorough=True) if comm.is_root else []
    local = distribute(comm, study)
    return local.relevant(findings) + local.findings


def run_study(
    comm: Communicator, experiment: Keys, *, verbose: bool, folder: Path | None = None
) -> "Result | None":
    """Without an output, the file gets a new name in `folder`; without that, it is temporary."""
    began = time.perf_counter()
    keys = validated(experiment)
    is_command = folder is not None
    progress = Progress(comm.is_root, verbose, summary_follows=is_command)
    output = scratch = None
    lasting = bool(keys.output) or is_command
    with contextlib.ExitStack() as stack:
        stack.callback(progress.clear)
        # A KeyboardInterrupt could break into a collective, so several ranks always listen.
        if lasting or comm.size > 1:
            stack.enter_context(signals.listening())
        if not lasting:
            keys = dataclasses.replace(keys, checkpoint_every=0)
        if comm.is_root:
            from mpiprox.experiment.output import claim
            from mpiprox.results.frozen_file import Scratch

            scratch = None if lasting else Scratch()
            output = claim(keys, scratch.path if scratch else folder or Path())
            stack.callback(output.close)
        # If the output is refused, no rank should have begun to build the problem.
        comm.barrier()
        local, checkpointer = prepare(comm, build(comm, keys), output, lasting)
        announce(local, progress)
        make_runs(local, checkpointer, progress, Pacer(keys, began))
        # A command ends now anyway, but a script might go on to further runs.
        if not is_command and (number := comm.allreduce_max(max(signals.received, default=0))[0]):
            kept = f"; its result is in {checkpointer.path}" if lasting else ""
            raise Stopped(f"stopped by {signal.Signals(int(number)).name} as the study ended{kept}")
    if output is None:
        return None
    from mpiprox.results.result import Result

    result = Result(output.path)
    result.frozen_file.keeps_alive = scratch
    return result
