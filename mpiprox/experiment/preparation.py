"""From an experiment's keys to a study that is ready to run. All ranks make these calls."""

import dataclasses
import zlib
from typing import TYPE_CHECKING

import numpy as np

from mpiprox import kernels
from mpiprox.common.errors import InputError
from mpiprox.common.keys import Keys
from mpiprox.common.needs import Finding
from mpiprox.engine import findings as checks
from mpiprox.engine.checkpointer import Checkpointer
from mpiprox.engine.distribution import LocalStudy, distribute
from mpiprox.engine.memory import require_room_for_estimates
from mpiprox.engine.metrics import metric_names
from mpiprox.engine.recorder import probe_sums, total_value
from mpiprox.engine.study import Study
from mpiprox.experiment.build import build_study
from mpiprox.parallel.broadcaster import RankBroadcaster
from mpiprox.parallel.communicator import Communicator
from mpiprox.problems.problem import Problem
from mpiprox.problems.traits import has_own_maker, is_known_local, is_ready_made
from mpiprox.readers.once import reading_through

# These load h5py, which ranks other than root need only to resume.
if TYPE_CHECKING:
    from mpiprox.results.atomic_file import AtomicFile
    from mpiprox.results.reference import Reference


def build(comm: Communicator, keys: Keys) -> Study:
    """The same study on every rank. Only root reads its files."""

    def admit(problem: Problem, samples: int, copies: float) -> None:
        # Until the users are built, all that is known of local variables is that x is held once.
        may_be_local = is_known_local(problem) or has_own_maker(problem)
        held = problem.dimension if may_be_local else None
        require_room_for_estimates(comm, keys, problem, samples, copies, held)

    # Only root holds an earlier Result.
    keys = dataclasses.replace(keys, start_from=comm.broadcast(keys.start_from))
    with reading_through(RankBroadcaster(comm)):
        study = build_study(keys, admit)
    checksum = zlib.crc32(repr((study.shape, keys.seed, study.network.fingerprint)).encode())
    largest, minus_smallest = comm.allreduce_max(checksum, -checksum)
    if largest != -minus_smallest:
        raise InputError(
            "the ranks have built different networks or problems; give anything random a seed, "
            "and let a schedule depend on k alone"
        )
    return study


def examine(comm: Communicator, study: Study, *, with_checksum: bool = False) -> LocalStudy:
    """Distribute a study, unless it violates an assumption of one of its methods."""
    on_set_up = checks.on_set_up(study, thorough=False) if comm.is_root else []
    _refuse_violations(on_set_up, study.keys)
    metrics, on_metrics = metric_names(study.problem) if comm.is_root else ([], [])
    local = distribute(comm, study, with_checksum=with_checksum and has_own_maker(study.problem))
    _refuse_violations(local.findings, study.keys)
    findings = local.relevant(on_set_up) + on_metrics + local.findings
    return dataclasses.replace(local, findings=findings, metrics=metrics)


def prepare(
    comm: Communicator,
    study: Study,
    output: "AtomicFile | None",
    lasting: bool,
    reference: "Reference | None" = None,
    code: dict[str, str] | None = None,
) -> tuple[LocalStudy, Checkpointer]:
    """Examine a study, and if it resumes its output, make sure that it is the same experiment.

    Only root has the `output`, which is not `lasting` if it is a temporary file. A sweep gives
    root a `reference`, and the study's `code_checksums` from before any of its code ran.
    """
    identity = stored = None
    if output:
        from mpiprox.experiment import output as outputs
        from mpiprox.experiment import sameness
        from mpiprox.results.writing import StudyWriter

        outputs.require_writable(study, output.path)
        identity = sameness.Identity.of(study)
        identity.code = (code or sameness.code_checksums(study)) if lasting else {}
        if study.keys.resume and output.path.exists():
            stored = sameness.require_same_settings(identity, study, output.path)
            identity.begun_by = stored.begun_by
            reference = reference or outputs.stored_reference(output.path)

    local = examine(comm, study, with_checksum=lasting and code is None)
    study = local.study
    probes = probes_of(local) if lasting else []
    if study.optimum is None:
        local = _with_optimum_of(reference, local)
    else:
        value = total_value(local, local.variables.point(study.optimum))
        reference = outputs.given_reference(study.optimum, value) if output else None

    variants = comm.gather(kernels.VARIANT)
    writer = None
    if output and identity:
        identity.settings = study.settings
        identity.probes = probes
        identity.code = sameness.with_data(identity.code, local)
        header = outputs.header(local, identity, reference, variants)
        writer = StudyWriter(output, header, resumes=stored is not None)
    checkpointer = Checkpointer(local, writer, lasting)
    if checkpointer.stored_runs:
        from mpiprox.experiment.sameness import require_same_behaviour

        require_same_behaviour(local, checkpointer.path, identity, stored)
    return local, checkpointer


def probes_of(local: LocalStudy) -> list[float]:
    """A ready-made problem needs none, since its settings and files say all about it."""
    return [] if is_ready_made(local.study.problem) else probe_sums(local)


def _with_optimum_of(reference: "Reference | None", local: LocalStudy) -> LocalStudy:
    """Root's x*, if it has one, goes to all ranks, so that runs record their distance to it."""
    on_root = None if reference is None or reference.x is None else reference.x.ravel().tolist()
    optimum = local.comm.broadcast(on_root)
    if optimum is None:
        return local
    study = dataclasses.replace(local.study, optimum=np.array(optimum))
    return dataclasses.replace(local, study=study)


def _refuse_violations(findings: list[Finding], keys: Keys) -> None:
    for finding in findings:
        if finding.refuses and not keys.allow_violations:
            raise InputError(f"{finding.sentence()} (--allow-violations runs it all the same)")
