"""Carrying an experiment out on a team of ranks."""

import contextlib
import dataclasses
import signal
import time
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.errors import InputError, Stopped
from mpiprox.common.keys import Keys
from mpiprox.common.needs import Finding
from mpiprox.engine import findings as checks
from mpiprox.engine import signals
from mpiprox.engine.block import Block
from mpiprox.engine.checkpointer import Checkpointer, FileHeader
from mpiprox.engine.distribution import Distribution, distribute
from mpiprox.engine.loop import Loop
from mpiprox.engine.memory import require_memory
from mpiprox.engine.metrics import metric_names
from mpiprox.engine.progress import Progress
from mpiprox.engine.recorder import probe_sums, total_value
from mpiprox.engine.study import Study
from mpiprox.experiment.announcement import announce
from mpiprox.experiment.build import build_study, validated
from mpiprox.parallel.broadcaster import RankBroadcaster
from mpiprox.parallel.communicator import Communicator
from mpiprox.problems.problem import Problem
from mpiprox.problems.traits import is_ready_made
from mpiprox.readers.once import reading_through

if TYPE_CHECKING:
    from mpiprox.results.atomic_file import AtomicFile
    from mpiprox.results.reference import Reference
    from mpiprox.results.result import Result


def check_study(comm: Communicator, experiment: Keys) -> list[Finding]:
    e = validated(experiment)
    study = build(comm, dataclasses.replace(e, allow_violations=True))
    findings = checks.on_set_up(study, thorough=True) if comm.is_root else []
    return findings + distribute(comm, study).findings


def run_study(
    comm: Communicator, experiment: Keys, *, verbose: bool, folder: Path | None = None
) -> "Result | None":
    """Without an output, the file gets a new name in `folder`; without that, it is temporary."""
    began, e = time.perf_counter(), validated(experiment)
    progress = Progress(comm.is_root, verbose, summary_follows=folder is not None)
    store = scratch = None
    lasting = bool(e.output or folder)
    with contextlib.ExitStack() as stack:
        stack.callback(progress.clear)
        # A KeyboardInterrupt could break into a collective, so several ranks always listen.
        if lasting or comm.size > 1:
            stack.enter_context(signals.listening())
        if not lasting:
            e = dataclasses.replace(e, checkpoint_every=0)
        if comm.is_root:
            from mpiprox.experiment import output
            from mpiprox.results.frozen_file import Scratch

            scratch = None if lasting else Scratch()
            store = output.claim(e, scratch.path if scratch else folder or Path())
            stack.callback(store.close)
        comm.allreduce_max()
        study = build(comm, e)
        distribution, checkpointer = prepare(comm, study, store, lasting)
        loop = Loop(
            Block(comm, distribution.partition, checkpointer.study, distribution.tiles),
            checkpointer,
            progress,
            began,
        )
        announce(comm, study, distribution, checkpointer, progress)
        loop.run()
        # A command ends now anyway, but a script might go on to further runs.
        if folder is None and (number := comm.allreduce_max(max(signals.received, default=0))[0]):
            kept = f"; its result is in {checkpointer.path}" if lasting else ""
            raise Stopped(f"stopped by {signal.Signals(int(number)).name} as the study ended{kept}")
    if store is None:
        return None
    from mpiprox.results.result import Result

    result = Result(store.path)
    result.frozen_file.keeps_alive = scratch
    return result


def examine(comm: Communicator, study: Study) -> tuple[Distribution, list[Finding], list[str]]:
    """Deal a study out, unless it must be refused. Root also gets the findings, and the names of
    the problem's metrics."""
    findings = checks.on_set_up(study, thorough=False) if comm.is_root else []
    _refuse_violations(findings, study.keys)
    metrics, on_metrics = metric_names(study.problem) if comm.is_root else ([], [])
    distribution = distribute(comm, study)
    _refuse_violations(distribution.findings, study.keys)
    return distribution, findings + on_metrics + distribution.findings, metrics


def prepare(
    comm: Communicator,
    study: Study,
    store: "AtomicFile | None",
    lasting: bool,
    reference: "Reference | None" = None,
    code: dict[str, str] | None = None,
) -> tuple[Distribution, Checkpointer]:
    """Check a study, against its output too if that is resumed, and deal it out.

    The archive's study knows x* if the problem, a `reference` on root or the output does. `code`
    holds the study's `code_checksums`, if they were taken earlier.
    """
    identity = stored = None
    if store:
        from mpiprox.experiment import output, sameness

        output.require_writable(study, store.path)
        identity = sameness.Identity.of(study)
        identity.code = (code or sameness.code_checksums(study)) if lasting else {}
        if study.keys.resume and store.path.exists():
            stored = sameness.require_same_settings(identity, study, store.path)
            identity.begun_by = stored.begun_by
        reference = reference or output.stored_reference(study, store.path)
    distribution, findings, metrics = examine(comm, study)
    if lasting:
        probes = probes_of(comm, study, distribution)
        if identity:
            identity.probes = probes
    if study.optimum is not None:
        value = total_value(comm, distribution.partition, distribution.tiles, study.optimum)
        if store:
            reference = output.given_reference(study.optimum, value)
    else:
        on_root = None if reference is None or reference.x is None else reference.x.ravel().tolist()
        if known := comm.broadcast(on_root):
            study = dataclasses.replace(study, optimum=np.array(known))
    header = FileHeader(identity.attributes() if identity else {}, findings, metrics, reference)
    checkpointer = Checkpointer(comm, study, store, header, lasting)
    if checkpointer.stored_runs:
        from mpiprox.experiment.sameness import require_same_behaviour

        block = Block(comm, distribution.partition, study, distribution.tiles)
        require_same_behaviour(block, checkpointer.path, identity, stored)
    return distribution, checkpointer


def probes_of(comm: Communicator, study: Study, distribution: Distribution) -> list[float]:
    """A ready-made problem needs none, since its settings and files say all about it."""
    return (
        []
        if is_ready_made(study.problem)
        else probe_sums(comm, distribution.partition, distribution.tiles)
    )


def build(comm: Communicator, e: Keys) -> Study:
    def admit(problem: Problem, samples: int, copies: float) -> None:
        if comm.is_root:
            shape = problem.users, samples, problem.dimension
            groups = min(e.groups, comm.size) if isinstance(e.groups, int) else 1
            require_memory(comm, shape, copies, groups, problem.bytes_per_user)
        comm.allreduce_max()

    # Only root holds an earlier Result.
    e = dataclasses.replace(e, start_from=comm.broadcast(e.start_from))
    with reading_through(RankBroadcaster(comm)):
        study = build_study(e, admit)
    own = zlib.crc32(repr((study.shape, e.seed, study.network.fingerprint)).encode())
    most, minus_least = comm.allreduce_max(own, -own)
    if most != -minus_least:
        raise InputError(
            "the ranks have built different networks or problems; give anything random a seed, "
            "and let a schedule depend on k alone"
        )
    return study


def _refuse_violations(findings: list[Finding], e: Keys) -> None:
    for finding in findings:
        if finding.refuses and not e.allow_violations:
            raise InputError(f"{finding.sentence()} (--allow-violations runs it all the same)")
