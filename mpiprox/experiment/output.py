"""Claiming the output file, on root, and making sure that a resumed one is the same experiment."""

import itertools
import json
import re
import time
import zlib
from pathlib import Path

from mpiprox.algorithms.steps import PowerSteps
from mpiprox.engine.study import Study
from mpiprox.errors import InputError
from mpiprox.experiment import files
from mpiprox.keys import Keys
from mpiprox.results import migration
from mpiprox.results.lock import Busy
from mpiprox.results.opening import open_result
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
        try:
            store = Store(folder / (stem + f"-{attempt}" * (attempt > 1) + ".h5"))
        except Busy:
            continue
        if not store.path.exists():
            break
        store.close()
    return store


def header(study: Study, store: Store) -> dict[str, str]:
    """The attributes that say which experiment a file holds."""
    inputs = files.named_files(study.settings)
    if store.path in [path.resolve() for path in inputs]:
        raise InputError(f"the output {store.path} is also an input of the experiment")
    if study.warm_start:
        open_result(study.warm_start.file, verify=True).close()
    digests = {str(path): files.digest(path) for path in inputs}
    # Enough to tell Python objects apart at the start; each run keeps a checksum of the rest.
    rules = [run.rule or PowerSteps() for run in study.runs]
    steps = " ".join(f"{rule(k):.6e}" for rule in rules for k in range(8))
    objects = {"network": study.network.fingerprint, "step": zlib.crc32(steps.encode())}
    if study.keys.resume and store.path.exists():
        with open_result(store.path, verify=True) as file:
            takes_steps = any(run.method.steps != "none" for run in study.runs)
            old = migration.settings(file, takes_steps) | {"iterations": study.keys.iterations}
            if file.attrs["format_version"] == 1:
                old = migration.with_new_hints(old, study.settings)
            stored = json.loads(file.attrs["digests"])
        # A tighter tolerance, like more iterations, only makes a run go on.
        if (study.keys.tolerance or 0) <= old.get("tolerance", 0):
            old.pop("tolerance", None)
            old |= {key: study.settings[key] for key in study.settings.keys() & {"tolerance"}}
        change = files.difference(old, stored, study.settings, digests)
        for part, fingerprint in objects.items():
            if not change and stored[part] != fingerprint:
                change = f"the {part} has changed"
        if change:
            raise InputError(f"cannot resume {store.path}: {change}")
    experiment = files.as_toml(study.settings)
    if odd := re.search(r".*[\ud800-\udfff].*", experiment):
        raise InputError(f"a result can hold only names in UTF-8, and not {odd[0]}; rename it")
    return {"experiment": experiment, "digests": json.dumps(digests | objects)}
