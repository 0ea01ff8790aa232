"""What an output already holds of a study's runs."""

import json
from pathlib import Path
from typing import Any

from mpiprox.common.errors import InputError
from mpiprox.engine.own_functions import OwnFunctions
from mpiprox.engine.study import Study


def stored_runs(
    path: Path, study: Study, functions: dict[str, OwnFunctions]
) -> dict[str, tuple[str, int, float]]:
    """Each run's status, iteration and tolerance. It refuses runs that cannot go on."""
    from mpiprox.results.opening import open_result

    found = {}
    with open_result(path) as file:
        for name, run in file["runs"].items():
            found[name] = _, done, _ = progress_of(run)
            if name not in functions:
                continue
            if done > study.keys.iterations:
                raise InputError(
                    f"cannot resume {path}: run {name} is already at iteration {done}, past "
                    f"iterations = {study.keys.iterations}"
                )
            if changed := _changed_function(functions[name], run.attrs, done):
                raise InputError(
                    f"cannot resume {path}: the {changed} has changed, at some k below {done} in "
                    f"run {name}"
                )
    return found


def progress_of(run: Any) -> tuple[str, int, float]:
    """A stored run's status, iteration and tolerance."""
    from mpiprox.results import migration

    return run.attrs["status"], int(run.attrs["iterations"]), migration.tolerance(run)


def _changed_function(functions: OwnFunctions, stored: Any, iterations: int) -> str | None:
    """Runs of format 1 have no such checksums."""
    now, then = functions.checksums(iterations), json.loads(stored.get("function_checksums", "{}"))
    return next((name for name in then if now.get(name) != then[name]), None)
