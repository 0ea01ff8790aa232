"""A result file as a job reads it, in order to resume it or to compare it with an experiment.

Whatever an earlier format lacks, or holds in another way, is given here as today's format has it.
"""

import json
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.common.counters import COUNTS, MPI_COUNTS, TIME_PARTS, Counters
from mpiprox.common.status import Status
from mpiprox.network.holders import Holders
from mpiprox.problems.problem import Problem
from mpiprox.results import holdings, migration, problem_part, reference
from mpiprox.results.checkpoint import read_entries, read_estimates
from mpiprox.results.history import History
from mpiprox.results.layout import THIS_RELEASE
from mpiprox.results.opening import open_result
from mpiprox.results.reference import Reference

#: The two groups that hold parts of a run by user and sample.
PartKind = Literal["checkpoint", "duals"]


class StoredStudy:
    """An open result file, for a short look. It is valid until the end of its `with`."""

    def __init__(self, path: Path, *, verify: bool = False) -> None:
        """`verify` tests all checksums."""
        self._file = open_result(path, verify=verify)

    def __enter__(self) -> "StoredStudy":
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @cached_property
    def runs(self) -> dict[str, "StoredRun"]:
        return {name: StoredRun(name, group) for name, group in self._file["runs"].items()}

    def settings(self, takes_steps: bool | None = None) -> dict[str, Any]:
        """The experiment's keys. Format 1 needs to know whether any method `takes_steps`."""
        return migration.settings(self._file, takes_steps)

    def json_attribute(self, name: str, default: Any) -> Any:
        return json.loads(self._file.attrs[name]) if name in self._file.attrs else default

    @property
    def begun_by(self) -> str:
        """The release that made the first iterations, such as "mpiprox 0.1.0"."""
        return self._file.attrs.get("begun_by", self._file.attrs["package"])

    @property
    def is_from_another_release(self) -> bool:
        return self.begun_by != THIS_RELEASE

    def has_names_of(self, problem: Problem) -> bool:
        return problem_part.has_names_of(self._file, problem)

    @property
    def holders(self) -> Holders | None:
        return holdings.read(self._file)

    @property
    def has_reference(self) -> bool:
        return "reference" in self._file

    def reference(self, *, only_in_advance: bool = False) -> Reference | None:
        """One that was known in advance is the one that the records hold distances to."""
        return reference.read(self._file, only_in_advance=only_in_advance)


class StoredRun:
    """One run of a `StoredStudy`. Calls with `users` and `samples` read only a rank's own part."""

    def __init__(self, name: str, group: h5py.Group) -> None:
        self.name = name
        self.status = Status(group.attrs["status"])
        self.iterations = int(group.attrs["iterations"])
        self._group = group

    @property
    def shape(self) -> tuple[int, int, int]:
        """(users, samples, d)."""
        fields = "objective", "total_objective", "average"
        users, samples, dimension = (self._group[name].shape[1] for name in fields)
        return users, samples, dimension

    @property
    def holders(self) -> Holders | None:
        return holdings.of_run(self._group)

    @property
    def tolerance(self) -> float:
        return migration.tolerance(self._group)

    @property
    def function_checksums(self) -> dict[str, int]:
        return json.loads(self._group.attrs.get("function_checksums", "{}"))

    @property
    def metrics(self) -> dict[str, float]:
        return json.loads(self._group.attrs["metrics"])

    @property
    def residuals(self) -> Floats:
        """The primal and the dual residual and the duality gap; NaN if the method has none."""
        names = "primal_residual", "dual_residual", "duality_gap"
        return np.array([self._group.attrs.get(name, np.nan) for name in names])

    @property
    def seconds_without_io(self) -> float:
        return sum(self._group.attrs[f"seconds_{part}"] for part in TIME_PARTS if part != "io")

    @property
    def recorded_iterations(self) -> list[int]:
        return self._group["iteration"][()].tolist()

    def recorded(self, field: str, record: int) -> Floats:
        return self._group[field][record]

    def recorded_count(self, name: str, record: int) -> int:
        return int(migration.counts_by_record(self._group, name)[record])

    def counters(self, ranks: int) -> Counters:
        """The totals of all ranks. The file has mean seconds, which stay so on any `ranks`."""
        attributes = self._group.attrs
        return Counters(
            **{part: attributes[f"seconds_{part}"] * ranks for part in TIME_PARTS},
            **{name: migration.total(self._group, name) for name in COUNTS},
            **{name: int(attributes[name]) for name in MPI_COUNTS},
        )

    def estimates(self, rows: Ints, samples: range) -> Floats:
        """The rows are users, or in a local run holdings."""
        stored = self._group["x"]
        x = np.empty((len(rows), len(samples), *stored.shape[2:]))
        read_estimates(stored, rows, samples, x)
        return np.atleast_3d(x)

    @property
    def has_whole_checkpoint(self) -> bool:
        parts = self._group.file.get(f"checkpoint/{self.name}")
        return parts is not None and all({"labels", "values"} <= set(p) for p in parts.values())

    def part_names(self, kind: PartKind) -> list[str]:
        return list(self._parts(kind))

    def part(self, kind: PartKind, name: str, users: Ints, samples: range) -> Entries:
        return read_entries(self._parts(kind)[name], users, samples)

    def copy_records(self, history: History, keeps_last: Callable[[int], bool]) -> None:
        """`keeps_last(k)` is False if a record at k was made only because the run ended there."""
        history.take_over(self._group, keeps_last)

    def _parts(self, kind: PartKind) -> dict[str, h5py.Group]:
        return migration.checkpoint_parts(
            self._group.file.get(f"{kind}/{self.name}", {}), self._group
        )
