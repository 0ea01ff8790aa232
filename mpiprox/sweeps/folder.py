"""A sweep's folder: the list of its combinations, their results, and their summary."""

import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpiprox.common.errors import InputError
from mpiprox.common.status import Status
from mpiprox.results import result
from mpiprox.results.atomic_file import replace_text, write_failure
from mpiprox.results.lock import Lock
from mpiprox.views.cases import Case, Label, Labels, cases_of, name_by_options, number_in
from mpiprox.views.comparable import Comparable
from mpiprox.views.summaries import ending
from mpiprox.views.table import Cell, table_of

INDEX = "sweep.json"
SUMMARY = "summary.csv"
_FORMAT = 1


@dataclass
class Entry:
    """One combination, as the index lists it."""

    labels: Labels
    #: The name of its result file, which may not exist yet.
    file: str
    #: The names of its runs.
    runs: list[str]


class Sweep(Comparable):
    """The results of a sweep. They are read from its folder whenever they are needed.

    Args:
        folder: What `sweep` was given as its output.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        #: The folder.
        self.path = Path(folder).absolute()
        index = self.path / INDEX
        if not index.is_file():
            raise InputError(f"{folder} is not the folder of a sweep: it has no {INDEX}")
        try:
            stored = json.loads(index.read_text())
            if stored["format"] > _FORMAT:
                raise InputError(f"{index} needs a newer mpiprox")
            self._entries = [Entry(**entry) for entry in stored["combinations"]]
        except (OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(f"{index} is damaged; run the sweep again, to rewrite it") from None

    @property
    def values(self) -> dict[str, list[Label]]:
        """Each swept key with its values; files and parts stand as short text."""
        found: dict[str, dict[Label, None]] = {}
        for entry in self._entries:
            for key, value in entry.labels.items():
                found.setdefault(key, {})[value] = None
        return {key: list(own) for key, own in found.items()}

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        sizes = " × ".join(f"{len(own)} {key}" for key, own in self.values.items())
        return f"<Sweep in {self.path}: {sizes or 'one combination'}>"

    def _cases(self) -> Iterator[Case]:
        for entry in self._entries:
            yield from self._cases_of(entry)

    def _read(self, entry: Entry) -> list[Case]:
        path = self.path / Path(entry.file).name
        return cases_of(result.Result(path), entry.labels, entry.file) if path.exists() else []

    def _cases_of(self, entry: Entry) -> list[Case]:
        cases = self._read(entry)
        for case in cases:
            method = case.labels["algorithm"]
            case.labels["algorithm"] = self._methods_by_options.get(method, method)
        return cases

    @cached_property
    def _methods_by_options(self) -> dict[Label, Label]:
        """The index only numbers swept methods that are objects of one class. One result of each
        tells the options in which they differ."""
        if not any(map(number_in, self.values.get("algorithm", []))):
            return {}
        examples: dict[Label, Case] = {}
        for entry in self._entries:
            if (method := entry.labels["algorithm"]) not in examples and (own := self._read(entry)):
                own[0].labels = {"algorithm": method}
                examples[method] = own[0]
        name_by_options(list(examples.values()))
        return {method: case.labels["algorithm"] for method, case in examples.items()}

    def _rows(self) -> Iterator[dict[str, Cell]]:
        for entry in self._entries:
            begun = {case.run.name: ending(case) for case in self._cases_of(entry)}
            for name in entry.runs:
                waiting = {"algorithm": None, "step": None, "run": name, "status": Status.WAITING}
                yield begun.get(name) or entry.labels | waiting | entry.labels


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result file, a checkpoint or the folder of a sweep. This needs no MPI.

    Args:
        path: The file or the folder.

    Returns:
        A `Result`, whose checksums have been tested; or for a folder, a `Sweep`.
    """
    return Sweep(path) if Path(path).is_dir() else result.load(path)


def write_index(folder: Path, entries: list[Entry]) -> None:
    lines = ",\n".join(json.dumps(asdict(entry)) for entry in entries)
    replace_text(folder / INDEX, f'{{"format": {_FORMAT}, "combinations": [\n{lines}\n]}}\n')


def write_summary(folder: Path) -> list[str]:
    """Rewrite summary.csv, and return the status of each run.

    Reading and writing under one lock keeps a job from replacing a later job's summary.
    """
    try:
        lock = Lock(folder / SUMMARY, brief=True)
    except OSError as error:
        raise write_failure(folder / SUMMARY, error) from None
    try:
        rows = list(Sweep(folder)._rows())
        replace_text(folder / SUMMARY, table_of("summary", "", rows).csv())
    finally:
        lock.release()
    return [str(row["status"]) for row in rows]
