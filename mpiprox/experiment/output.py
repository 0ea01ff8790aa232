"""A study's output file, on root: claiming it, and what it says of the study."""

import itertools
import re
import time
from pathlib import Path

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.common.keys import Keys
from mpiprox.common.status import Status
from mpiprox.engine.distribution import LocalStudy
from mpiprox.engine.study import Study
from mpiprox.experiment import files
from mpiprox.experiment.sameness import Identity
from mpiprox.parallel.world import library
from mpiprox.results.atomic_file import AtomicFile
from mpiprox.results.lock import Busy
from mpiprox.results.reference import Reference
from mpiprox.results.stored_study import StoredStudy
from mpiprox.results.writing import FileHeader


def claim(keys: Keys, folder: Path) -> AtomicFile:
    """The experiment's output, or else a new name in `folder`."""
    if keys.output is not None:
        output = AtomicFile(Path(keys.output))
        if output.path.exists() and not (keys.force or keys.resume):
            output.close()
            raise InputError(
                f"{keys.output} exists; --resume continues it, and --force replaces it"
            )
        return output
    stem = time.strftime("mpiprox-%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        name = f"{stem}.h5" if attempt == 1 else f"{stem}-{attempt}.h5"
        try:
            output = AtomicFile(folder / name)
        except Busy:
            continue
        if not output.path.exists():
            break
        output.close()
    return output


def require_writable(study: Study, path: Path) -> None:
    """Refuse, before any work is done, a study that could not be written to this file."""
    if path in [file.resolve() for file in files.named_files(study.settings)]:
        raise InputError(f"the output {path} is also an input of the experiment")
    if study.warm_start:
        StoredStudy(study.warm_start.file, verify=True).close()
    for line in files.as_toml(study.settings).split("\n"):
        if re.search(r"[\ud800-\udfff]", line):
            raise InputError(f"a result can hold only names in UTF-8, and not {line}; rename it")


def header(
    local: LocalStudy, identity: Identity, reference: Reference | None, kernels: list[str]
) -> FileHeader:
    """`kernels` are those of each rank."""
    study = local.study
    coupling = local.variables.coupling
    return FileHeader(
        identity=identity.attributes(),
        problem=study.problem,
        run_names=[plan.name for plan in study.runs],
        findings=local.findings,
        reference=reference,
        links=local.links,
        holders=local.variables.holders,
        coupling_rows=coupling.sharing.holders.keys if coupling else 0,
        owner=local.partition.groups[0].owner,
        places=local.comm.places,
        kernels=kernels,
        mpi_library=library(),
    )


def stored_reference(path: Path) -> Reference | None:
    """The one that the runs to be resumed have measured their distance to."""
    with StoredStudy(path) as file:
        return file.reference(only_in_advance=True)


def given_reference(x: Floats, value: float) -> Reference:
    return Reference(Status.SOLVED_CENTRALLY, x, value, seconds=0)
