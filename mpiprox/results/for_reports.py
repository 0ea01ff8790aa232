"""What references and reports read from a result, and add to it, beyond a `Run`'s attributes.

Arrays by user can be large, so these functions read only the part that is asked for.
"""

import json
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from mpiprox.common.arrays import Floats
from mpiprox.common.counters import UNKNOWN
from mpiprox.common.needs import Finding
from mpiprox.results import holdings, reference
from mpiprox.results.atomic_file import AtomicFile
from mpiprox.results.datasets import Writer, anew
from mpiprox.results.reference import Reference
from mpiprox.results.result import Result
from mpiprox.results.run import Run

#: A run's terms of the rate propositions: for each name, a value at each snapshot.
Terms = dict[str, Floats]


def settings_of(result: Result) -> dict[str, Any]:
    return tomllib.loads(result.experiment)


def experiment_of(run: Run) -> str:
    return run.group.file.attrs["experiment"]


def findings_of(result: Result) -> list[Finding]:
    return [Finding(**stored) for stored in json.loads(result.assumptions)]


def probes_of(result: Result) -> list[float]:
    """Sums of the problem's values at fixed points; none for a ready-made problem."""
    return json.loads(result.group.attrs.get("probes", "[]"))


def at_record(run: Run, name: str, record: int) -> Floats:
    return run.group[name][record]


def estimates_of(run: Run) -> Iterator[Floats]:
    """Each user's last estimate in each sample."""
    return iter(run.group["x"] if holdings.of_run(run.group) is None else run.x)


def is_widened(run: Run) -> bool:
    """Whether every user held all of x in this run, although the problem has local variables."""
    return "holdings" in run.group.file and holdings.of_run(run.group) is None


def has_snapshots_for_theory(run: Run) -> bool:
    return "saved_v" in run.group


def first_sample_at(run: Run, snapshot: int) -> tuple[Floats, Floats]:
    """Each user's estimate x_i, and the average v_i of its neighbours' estimates."""
    return run.group["saved_x"][snapshot, :, 0], run.group["saved_v"][snapshot, :, 0]


def takes_steps(run: Run) -> bool:
    """False if the run's `step` is some number of the method's own, and no step size α."""
    if "takes_steps" in run.group.attrs:
        return bool(run.group.attrs["takes_steps"])
    return run.algorithm not in ("primal-dual", "pdhg")  # Earlier files do not say.


def takes_only_proxes(run: Run) -> bool:
    """Whether the method used the objective through its prox alone."""
    if run.proxes[-1] == UNKNOWN or not run.iterations:
        return run.algorithm == "proximal"  # There are no counts to tell by.
    return bool(run.proxes[-1] and not run.gradients[-1] and not run.batch_gradients[-1])


def stored_reference(result: Result, *, only_in_advance: bool) -> Reference | None:
    return reference.read(result.group, only_in_advance=only_in_advance)


def terms_of(run: Run) -> Terms:
    """Empty unless a reference has added them."""
    stored = run.group.file.get(f"theory/{run.name}", {})
    return {name: values[()] for name, values in stored.items()}


def add_to(output: AtomicFile, new: Reference | None, terms: Mapping[str, Terms]) -> None:
    """Store a `new` reference, if there is one, and replace all runs' terms."""
    with output.revision(fresh=False) as file:
        if new is not None:
            reference.write(file, new)
        group = anew(file, "theory")
        for run, columns in terms.items():
            writer = Writer(group.create_group(run))
            for name, values in columns.items():
                writer.write(name, ("saved",), values)
