"""Making a stored run's iterations again, to see whether they come out as its file says.

Runs are deterministic, so this shows an edit that no checksum of the code can see. All ranks call.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from mpiprox.common.arrays import Entries, Floats
from mpiprox.common.counters import COUNTS, UNKNOWN
from mpiprox.common.status import Status
from mpiprox.engine.block import Block
from mpiprox.engine.recorder import MEASURES, counted, measure
from mpiprox.engine.study import PlannedRun
from mpiprox.parallel.gathering import gather_measures
from mpiprox.results import migration
from mpiprox.results.checkpoint import read_entries, read_estimates
from mpiprox.results.opening import open_result


class Difference(NamedTuple):
    #: Such as "the objective of user 3".
    what: str
    iteration: int
    #: Two replays of a deterministic run find the same size.
    size: str


class Replay:
    """Compares one run with its file. `tolerance` is relative to the size of what is compared."""

    def __init__(self, block: Block, run: PlannedRun, path: Path, tolerance: float) -> None:
        self._block = block
        self._run = run
        self._path = path
        self._tolerance = tolerance

    def first_difference(self, until: int | None) -> Difference | None:
        """In the records up to an iteration; or with None, in all that the file holds of it."""
        block = self._block
        with open_result(self._path) as file, np.errstate(all="ignore"):
            block.begin(self._run)
            stored = file["runs"][self._run.name]
            found = None
            for own in self._differences(stored, until):
                found = block.comm.broadcast(next(filter(None, block.comm.gather(own)), None))
                if found:
                    break
            block.end()
        return Difference(*found) if found else None

    def _differences(self, stored: h5py.Group, until: int | None) -> Iterator[Difference | None]:
        """What this rank finds at each record, and then at the checkpoint."""
        for record, k in enumerate(stored["iteration"][()].tolist()):
            if until is not None and k > until:
                return
            self._advance(k)
            yield self._in_record(stored, record, with_counts=until is None)
        if until is None and stored.attrs["status"] != Status.DIVERGED:
            self._advance(int(stored.attrs["iterations"]))
            yield next(filter(None, list(self._at_the_end(stored))), None)

    def _advance(self, until: int) -> None:
        """With the method's own tests on the way, since they count as its cost."""
        block = self._block
        while block.k < until:
            test = block.method.next_test(block.k)
            block.advance(until if test is None else min(test, until))
            if block.k == test:
                block.assess(counted=True)

    def _in_record(self, stored: h5py.Group, record: int, with_counts: bool) -> Difference | None:
        block = self._block
        own, average, _ = measure(block)
        measures, counts = gather_measures(
            block.comm, block.partition, own, np.array(counted(block))
        )
        if not block.comm.is_root:
            return None
        size_of_x = _size(stored["x"][0]) + _size(average)
        for name, now in zip(MEASURES, measures.mean(axis=2), strict=False):
            # A value near zero has the rounding errors of the larger ones that it came from.
            floor = _size(stored[name][0]) if name == "objective" else size_of_x
            differs = self._differs(now, stored[name][record], floor)
            if differs.any():
                user = block.study.network.graph.name(int(differs.argmax()))
                return Difference(f"the {name} of user {user}", block.k, repr(now[differs][0]))
        for name, count in zip(COUNTS, counts.tolist(), strict=True) if with_counts else ():
            if migration.counts_by_record(stored, name)[record] not in (count, UNKNOWN):
                return Difference(f"the count of {name}", block.k, repr(count))
        return self._compare("the users' average", average[0], stored["average"][record], size_of_x)

    def _at_the_end(self, stored: h5py.Group) -> Iterator[Difference | None]:
        block = self._block
        own = block.partition.own_users, block.partition.group.samples
        x = np.empty(block.x.shape)
        read_estimates(stored["x"], *own, x)
        yield self._compare("an estimate", block.x, x)
        groups = {"checkpoint": {name: p.entries() for name, p in block.saved_parts().items()}}
        if stored.attrs["status"] != Status.RUNNING:
            groups["duals"] = block.duals()
        for group, parts in groups.items():
            place = stored.file.get(f"{group}/{self._run.name}", {})
            kept = migration.checkpoint_parts(place, stored)
            for name in sorted(parts.keys() | kept.keys()):
                now = _in_order(parts[name]) if name in parts else np.empty(0)
                then = _in_order(read_entries(kept[name], *own)) if name in kept else np.empty(0)
                yield self._compare(f"the method's {name}", now, then)
        if residuals := block.assess():
            names = "primal_residual", "dual_residual", "duality_gap"
            now = np.array([residuals.primal, residuals.dual, residuals.gap])
            then = np.array([stored.attrs.get(name, np.nan) for name in names])
            yield self._compare("a residual", now, then, floor=1e-4)

    def _compare(self, what: str, now: Floats, then: Floats, floor: float = 0) -> Difference | None:
        if now.shape == then.shape and not self._differs(now, then, floor + _size(then)).any():
            return None
        return Difference(what, self._block.k, repr(np.nansum(now)))

    def _differs(self, now: Floats, then: Floats, floor: float) -> np.ndarray:
        return ~np.isclose(now, then, self._tolerance, self._tolerance * floor, equal_nan=True)


def _size(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _in_order(entries: Entries) -> Floats:
    return entries.values[np.lexsort(entries.labels.T)]
