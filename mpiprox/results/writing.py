"""Writing a study into its result file, one whole version at a time. Only root does this."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from time import perf_counter

import h5py
import numpy as np

from mpiprox.common.arrays import Entries, Ints
from mpiprox.common.needs import Finding
from mpiprox.network.graph import Graph
from mpiprox.network.holders import Holders
from mpiprox.problems.problem import Problem
from mpiprox.results import holdings, migration, problem_part, reference
from mpiprox.results.atomic_file import AtomicFile
from mpiprox.results.checkpoint import write_entries
from mpiprox.results.datasets import Writer, anew, set_attributes
from mpiprox.results.history import History
from mpiprox.results.layout import FORMAT_VERSION, FORMAT_WITHOUT_HOLDINGS, THIS_RELEASE
from mpiprox.results.reference import Reference
from mpiprox.results.stored_study import PartKind, StoredStudy

#: A part of a run's checkpoint or duals: its group, its name, and its entries in pieces.
GatheredPart = tuple[PartKind, str, Iterable[Entries]]


@dataclass(frozen=True)
class FileHeader:
    """What the file says of the study as a whole. It is known before the first run."""

    #: The attributes that say which experiment it is.
    identity: dict[str, str]
    problem: Problem
    run_names: list[str]
    findings: list[Finding]
    #: The optimum that the runs measure their distance to.
    reference: Reference | None
    #: The network with all its links up, and the rank that owns each user.
    links: Graph
    owner: Ints
    #: For a local problem: who holds what, and how many rows its coupling has.
    holders: Holders | None
    coupling_rows: int
    #: Each rank's host and usable cores, and the kernels that the ranks use.
    places: list[tuple[str, list[int]]]
    kernels: list[str]
    mpi_library: str


class StudyWriter:
    """Publishes versions of an output. Each version is the one before with one run replaced.

    The first version that a job publishes also gets the job's header. Unless the job `resumes`, it
    starts from an empty file.
    """

    def __init__(self, output: AtomicFile, header: FileHeader, *, resumes: bool) -> None:
        self.path = output.path
        self._header = header
        self.resumes = resumes
        self._output = output
        self._has_published = False

    def publish(
        self,
        name: str,
        attributes: dict[str, str | float],
        history: History,
        estimates: Iterable[Entries],
        parts: Iterable[GatheredPart],
        began: float,
    ) -> None:
        """The time since `began`, a `perf_counter`, is added to the attribute `seconds_io`."""
        with self._output.revision(fresh=not (self.resumes or self._has_published)) as file:
            if not self._has_published:
                _write_header(file, self._header)
            run = anew(file.require_group("runs"), name)
            groups = {
                kind: anew(file.require_group(kind), name) for kind in ("checkpoint", "duals")
            }
            # The terms of the paper's bounds were worked out from the run as it was.
            if f"theory/{name}" in file:
                del file["theory"][name]
            earlier_io_seconds = float(attributes.pop("seconds_io"))
            set_attributes(run, attributes)
            history.write(run, estimates)
            for kind, part, pieces in parts:
                write_entries(groups[kind], part, pieces)
            set_attributes(run, {"seconds_io": earlier_io_seconds + perf_counter() - began})
        self._has_published = True

    def update_names(self) -> None:
        """Give finished runs the problem's names and shape, on which no number depends."""
        problem = self._header.problem
        with StoredStudy(self.path) as stored:
            if stored.has_names_of(problem):
                return
        with self._output.revision(fresh=False) as file:
            problem_part.write(file, problem)


def add_reference_to(output: AtomicFile, found: Reference) -> None:
    """For finished runs, which did not know it."""
    with output.revision(fresh=False) as file:
        reference.write(file, found)


def _write_header(file: h5py.File, header: FileHeader) -> None:
    # Runs of format 1 have only the experiment's tolerance, which is about to be replaced.
    for run in file.get("runs", {}).values():
        run.attrs["tolerance"] = migration.tolerance(run)
    problem_part.write(file, header.problem)
    if header.holders is not None:
        holdings.write(file, header.holders, header.coupling_rows)
    if header.reference:
        reference.write(file, header.reference, in_advance=True)
    attributes = dict(
        header.identity,
        format_version=FORMAT_WITHOUT_HOLDINGS if header.holders is None else FORMAT_VERSION,
        package=THIS_RELEASE,
        mpi_library=header.mpi_library,
        kernels=", ".join(sorted(set(header.kernels))),
        run_names=json.dumps(header.run_names),
        assumptions=json.dumps([asdict(finding) for finding in header.findings]),
    )
    set_attributes(file, attributes)

    ranks = Writer(anew(file, "ranks"))
    ranks.write("host", ("rank",), [host for host, _ in header.places])
    ranks.write("cores", ("rank",), [_as_ranges(cores) for _, cores in header.places])

    links = header.links
    network = Writer(anew(file, "network"))
    numbers = np.arange(1, links.users + 1).astype(f"S{len(str(links.users))}")
    network.write("name", ("user",), links.names or numbers)
    network.write("owner", ("user",), header.owner)
    network.write("sender", ("link",), links.sender)
    network.write("receiver", ("link",), links.receiver)


def _as_ranges(cores: list[int]) -> str:
    """Such as '0-7,16'."""
    ranges = np.split(np.array(cores), np.flatnonzero(np.diff(cores) > 1) + 1)
    return ",".join(f"{own[0]}-{own[-1]}" if len(own) > 1 else str(own[0]) for own in ranges)
