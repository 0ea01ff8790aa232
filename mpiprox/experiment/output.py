"""Claiming the output file, on root, and making sure that a resumed one is the same experiment."""

import itertools
import json
import re
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.algorithms.steps import PowerSteps
from mpiprox.arrays import Floats
from mpiprox.engine.study import Study
from mpiprox.errors import InputError
from mpiprox.experiment import files
from mpiprox.keys import Keys
from mpiprox.results import migration, reference
from mpiprox.results.lock import Busy
from mpiprox.results.opening import open_result
from mpiprox.results.reference import Reference
from mpiprox.results.store import Store


def claim(e: Keys, folder: Path) -> Store:
    """The experiment's output, or else a new name in `folder`."""
    if e.output is not None:
        store = Store(Path(e.output))
        if store.path.exists() and not (e.force or e.resume):
            store.close()
            raise InputError(f"{e.output} exists; --resume continues it, and --force replaces it")
        return store
    stem = time.strftime("mpiprox-%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        name = f"{stem}.h5" if attempt == 1 else f"{stem}-{attempt}.h5"
        try:
            store = Store(folder / name)
        except Busy:
            continue
        if not store.path.exists():
            break
        store.close()
    return store


def digests(study: Study) -> dict[str, Any]:
    """Of each file that the study names, and of its network and its steps."""
    found: dict[str, Any] = {
        str(file): files.digest(file) for file in files.named_files(study.settings)
    }
    # Enough to tell Python objects apart at the start; each run keeps a checksum of the rest.
    rules = [run.rule or PowerSteps() for run in study.runs]
    steps = " ".join(f"{rule(k):.6e}" for rule in rules for k in range(8))
    return found | {"network": study.network.fingerprint, "step": zlib.crc32(steps.encode())}


def header(study: Study, path: Path) -> dict[str, str]:
    """The attributes that say which experiment a file holds."""
    if path in [file.resolve() for file in files.named_files(study.settings)]:
        raise InputError(f"the output {path} is also an input of the experiment")
    if study.warm_start:
        open_result(study.warm_start.file, verify=True).close()
    of_files = digests(study)
    objects = {part: of_files.pop(part) for part in ("network", "step")}
    if study.keys.resume and path.exists():
        with open_result(path, verify=True) as file:
            takes_steps = any(run.method.steps != "none" for run in study.runs)
            old = migration.settings(file, takes_steps) | {"iterations": study.keys.iterations}
            if file.attrs["format_version"] == 1:
                old = migration.with_new_hints(old, study.settings)
            stored = json.loads(file.attrs["digests"])
            measured_against = reference.read(file, only_in_advance=True)
        # A tighter tolerance, like more iterations, only makes a run go on.
        if (study.keys.tolerance or 0) <= old.get("tolerance", 0):
            old.pop("tolerance", None)
            old |= {key: study.settings[key] for key in study.settings.keys() & {"tolerance"}}
        change = files.difference(old, stored, study.settings, of_files)
        for part, fingerprint in objects.items():
            if not change and stored[part] != fingerprint:
                change = f"the {part} has changed"
        if not change and _is_another_solution(study.optimum, measured_against):
            change = "the problem's solution has changed, and the records hold distances to it"
        if change:
            raise InputError(f"cannot resume {path}: {change}")
    experiment = files.as_toml(study.settings)
    if odd := re.search(r".*[\ud800-\udfff].*", experiment):
        raise InputError(f"a result can hold only names in UTF-8, and not {odd[0]}; rename it")
    return {"experiment": experiment, "digests": json.dumps(of_files | objects)}


def _is_another_solution(optimum: Floats | None, stored: Reference | None) -> bool:
    if optimum is None or stored is None or stored.x is None:
        return False
    # A solution that a script works out may differ in its last digits from host to host.
    return bool(np.linalg.norm(optimum - stored.x.ravel()) > 1e-9 * np.linalg.norm(optimum))


def stored_reference(study: Study, path: Path) -> Reference | None:
    """The one that the runs to be resumed have measured their distance to."""
    if not (study.keys.resume and path.exists()):
        return None
    with open_result(path) as file:
        return reference.read(file, only_in_advance=True)


def given_reference(x: Floats, value: float) -> Reference:
    return Reference("optimal", x, value, seconds=0)
