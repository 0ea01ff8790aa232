"""Claiming the output file, on root."""

import itertools
import re
import time
from pathlib import Path

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.common.keys import Keys
from mpiprox.common.status import Status
from mpiprox.engine.study import Study
from mpiprox.experiment import files
from mpiprox.results import reference
from mpiprox.results.atomic_file import AtomicFile
from mpiprox.results.lock import Busy
from mpiprox.results.opening import open_result
from mpiprox.results.reference import Reference


def claim(e: Keys, folder: Path) -> AtomicFile:
    """The experiment's output, or else a new name in `folder`."""
    if e.output is not None:
        store = AtomicFile(Path(e.output))
        if store.path.exists() and not (e.force or e.resume):
            store.close()
            raise InputError(f"{e.output} exists; --resume continues it, and --force replaces it")
        return store
    stem = time.strftime("mpiprox-%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        name = f"{stem}.h5" if attempt == 1 else f"{stem}-{attempt}.h5"
        try:
            store = AtomicFile(folder / name)
        except Busy:
            continue
        if not store.path.exists():
            break
        store.close()
    return store


def require_writable(study: Study, path: Path) -> None:
    """Refuse, before any work is done, a study that could not be written to this file."""
    if path in [file.resolve() for file in files.named_files(study.settings)]:
        raise InputError(f"the output {path} is also an input of the experiment")
    if study.warm_start:
        open_result(study.warm_start.file, verify=True).close()
    for line in files.as_toml(study.settings).split("\n"):
        if re.search(r"[\ud800-\udfff]", line):
            raise InputError(f"a result can hold only names in UTF-8, and not {line}; rename it")


def stored_reference(study: Study, path: Path) -> Reference | None:
    """The one that the runs to be resumed have measured their distance to."""
    if not (study.keys.resume and path.exists()):
        return None
    with open_result(path) as file:
        return reference.read(file, only_in_advance=True)


def given_reference(x: Floats, value: float) -> Reference:
    return Reference(Status.SOLVED, x, value, seconds=0)
