"""Writing a study to its file, and taking it up again. All ranks call; root does the writing."""

import itertools
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiprox import __version__, kernels
from mpiprox.common.arrays import Entries
from mpiprox.common.counters import COUNTS, MPI_COUNTS, TIME_PARTS, Counters
from mpiprox.common.errors import Diverged, InputError
from mpiprox.common.needs import Finding
from mpiprox.common.status import Status
from mpiprox.engine.attributes import diverged_attributes, run_attributes
from mpiprox.engine.block import Block
from mpiprox.engine.own_functions import OwnFunctions
from mpiprox.engine.resuming import stored_runs
from mpiprox.engine.study import Study
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.gathering import gather_entries
from mpiprox.parallel.world import library

if TYPE_CHECKING:
    from mpiprox.results.atomic_file import AtomicFile
    from mpiprox.results.history import History
    from mpiprox.results.reference import Reference


@dataclass
class FileHeader:
    """What root knows before the runs, and the file says of the study as a whole."""

    #: The attributes that say which experiment it is.
    header: dict[str, str]
    findings: list[Finding]
    #: The names of the problem's metrics.
    metrics: list[str]
    reference: "Reference | None"


class Checkpointer:
    """`store` is None except on root."""

    def __init__(
        self,
        comm: Communicator,
        study: Study,
        store: "AtomicFile | None",
        header: FileHeader,
        lasting: bool,
    ) -> None:
        """`lasting` is False if the file is a temporary one."""
        self.comm, self.study, self.store, self.header = comm, study, store, header
        self.lasting, self._described = lasting, False
        self._fresh = not (study.keys.resume and store and store.path.exists())
        self._functions = {run.name: OwnFunctions(run) for run in study.runs}
        self._variants = comm.gather(kernels.VARIANT)
        self.path = Path(comm.broadcast(str(store.path) if store else None))
        #: The status, the iteration and the tolerance of each run that the file already holds.
        self.stored_runs: dict[str, tuple[str, int, float]] = comm.broadcast(
            self._read_runs() if store else None
        )

    def _read_runs(self) -> dict[str, tuple[str, int, float]]:
        return {} if self._fresh else stored_runs(self.path, self.study, self._functions)

    def update_function_checksums(self, block: Block) -> dict[str, int]:
        """On root. Doing so now and then keeps the values that wait to be taken in few."""
        return self._functions[block.run.name].checksums(block.k) if self.store else {}

    def history(self) -> "History | None":
        if self.store is None:
            return None
        from mpiprox.results.history import History

        study, metrics = self.study, self.header.metrics
        knows_optimum = study.optimum is not None
        return History(self.path, study.shape, study.records.snapshots, metrics, knows_optimum)

    def restore(self, block: Block, history: "History | None") -> None:
        """Move a block that has just begun a run to where the file left that run."""
        from mpiprox.results import migration
        from mpiprox.results.checkpoint import read_entries, read_estimates
        from mpiprox.results.opening import open_result

        own, x = (block.partition.own_users, block.partition.group.samples), np.empty(block.x.shape)
        with open_result(self.path) as file:
            run = file["runs"][block.run.name]
            checkpoint = file.get(f"checkpoint/{block.run.name}")
            if checkpoint is None or any(
                len({"labels", "values"} - set(p)) for p in checkpoint.values()
            ):
                raise InputError(f"cannot resume {self.path}: it lacks all or part of /checkpoint")
            parts = migration.checkpoint_parts(checkpoint, run)
            read_estimates(run["x"], *own, x)
            k = int(run.attrs["iterations"])
            block.restore(k, x, parts, lambda name: read_entries(parts[name], *own))
            # Root carries on all ranks' totals.
            counters = Counters()
            if history is not None:
                last = self.study.keys.iterations
                history.take_over(run, lambda k: k == last or self.study.records.due(k))
                counters = Counters(
                    **{part: run.attrs[f"seconds_{part}"] * self.comm.size for part in TIME_PARTS},
                    **{name: migration.total(run, name) for name in COUNTS},
                    **{name: int(run.attrs[name]) for name in MPI_COUNTS},
                )
            block.counters.take(counters)
        # No rank may still be reading when root replaces the file.
        self.comm.allreduce_max()

    def save(self, block: Block, history: "History | None", status: str) -> str:
        """Publish a version of the file with this run as it stands. Returns the run's message."""
        began = perf_counter()
        block.require_finite()
        comm, partition = self.comm, block.partition
        attributes = run_attributes(block, history, status, self.header.findings)
        estimates = gather_entries(comm, partition, block.labelled(Entries.of(block.x)))
        duals = {} if status == Status.RUNNING else block.duals()
        parts = itertools.chain(
            (("checkpoint", name, part.entries()) for name, part in block.saved_parts().items()),
            (("duals", name, entries) for name, entries in duals.items()),
        )
        gathered = (
            (group, name, gather_entries(comm, partition, block.labelled(entries)))
            for group, name, entries in parts
        )
        if self.store is None or history is None:
            list(estimates)
            for *_, pieces in gathered:
                list(pieces)
            return ""
        self._publish(block, history, attributes, estimates, gathered, began)
        return attributes["message"]

    def save_diverged(self, block: Block, history: "History", error: Diverged) -> None:
        """On one rank. The run keeps its records, and has no estimates or state to keep."""
        attributes = diverged_attributes(block, history, error)
        estimates = Entries.of(np.full(self.study.shape, np.nan))
        self._publish(block, history, attributes, [estimates], [], perf_counter())

    def _publish(
        self,
        block: Block,
        history: "History",
        attributes: dict[str, Any],
        estimates: Iterable[Entries],
        gathered: Iterable[tuple[str, str, Iterable[Entries]]],
        began: float,
    ) -> None:
        from mpiprox.results.checkpoint import write_entries
        from mpiprox.results.datasets import anew, set_attributes

        assert self.store is not None
        attributes["function_checksums"] = json.dumps(self.update_function_checksums(block))
        with self.store.revision(fresh=self._fresh) as file:
            if not self._described:
                self._describe(file, block)
            name, kinds = block.run.name, ("runs", "checkpoint", "duals")
            groups = {kind: anew(file.require_group(kind), name) for kind in kinds}
            run = groups["runs"]
            if f"theory/{name}" in file:
                del file["theory"][name]
            io_seconds = attributes.pop("seconds_io")
            set_attributes(run, attributes)
            history.write(run, estimates)
            for kind, part, pieces in gathered:
                write_entries(groups[kind], part, pieces)
            set_attributes(run, {"seconds_io": io_seconds + perf_counter() - began})
        self._fresh, self._described = False, True

    def _describe(self, file: Any, block: Block) -> None:
        from mpiprox.results import problem_part, reference
        from mpiprox.results.datasets import Writer, anew, set_attributes
        from mpiprox.results.layout import FORMAT_VERSION

        # Runs of format 1 have only the experiment's tolerance, which is about to be replaced.
        for name, (*_, tolerance) in self.stored_runs.items():
            file["runs"][name].attrs["tolerance"] = tolerance
        problem_part.write(file, self.study.problem)
        if self.header.reference:
            reference.write(file, self.header.reference, in_advance=True)
        attributes = dict(
            self.header.header,
            format_version=FORMAT_VERSION,
            package=f"mpiprox {__version__}",
            mpi_library=library(),
            kernels=", ".join(sorted(set(self._variants))),
            run_names=json.dumps([run.name for run in self.study.runs]),
            assumptions=json.dumps([asdict(finding) for finding in self.header.findings]),
        )
        set_attributes(file, attributes)
        ranks = Writer(anew(file, "ranks"))
        ranks.write("host", ("rank",), [host for host, _ in self.comm.places])
        ranks.write("cores", ("rank",), [_ranges(cores) for _, cores in self.comm.places])
        network, links = Writer(anew(file, "network")), self.study.network.usual_links
        numbers = np.arange(1, links.users + 1).astype(f"S{len(str(links.users))}")
        network.write("name", ("user",), links.names or numbers)
        network.write("owner", ("user",), block.partition.groups[0].owner)
        network.write("sender", ("link",), links.sender)
        network.write("receiver", ("link",), links.receiver)


def _ranges(cores: list[int]) -> str:
    """Such as '0-7,16'."""
    runs = np.split(np.array(cores), np.flatnonzero(np.diff(cores) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
