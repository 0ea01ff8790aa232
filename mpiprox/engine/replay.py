"""Making a stored run's iterations again, to see whether they come out as its file says.

Runs are deterministic, so this shows an edit that no checksum of the code can see. All ranks call.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Bools, Entries, Floats
from mpiprox.common.counters import COUNTS, UNKNOWN
from mpiprox.common.status import Status
from mpiprox.engine.distribution import LocalStudy
from mpiprox.engine.rank_run import RankRun
from mpiprox.engine.recorder import MEASURES, measure
from mpiprox.engine.study import PlannedRun
from mpiprox.parallel.gathering import gather_measures
from mpiprox.results.stored_study import PartKind, StoredRun, StoredStudy

#: Residuals are relative, so below this they are compared as if they had this size.
_LEAST_RESIDUAL = 1e-4


class Difference(NamedTuple):
    """The first thing in which a replay departs from the file."""

    #: Such as "the objective of user 3".
    what: str
    iteration: int
    #: What the replay found there, as text. Two replays of a deterministic run find the same.
    found: str


def replay(
    local: LocalStudy, plan: PlannedRun, path: Path, until: int | None, tolerance: float
) -> Difference | None:
    """Compare the records up to an iteration; or with None, all that the file holds of the run.

    `tolerance` is relative to the size of what is compared.
    """
    with StoredStudy(path) as file, np.errstate(all="ignore"):
        run = RankRun(local, plan)
        first = None
        for own in _Comparison(run, file.runs[plan.name], tolerance).differences(until):
            first = run.comm.broadcast(next(filter(None, run.comm.gather(own)), None))
            if first:
                break
        run.close()
    return Difference(*first) if first else None


class _Comparison:
    """Advances a new run beside a stored one."""

    def __init__(self, run: RankRun, stored: StoredRun, tolerance: float) -> None:
        self._run = run
        self._stored = stored
        self._tolerance = tolerance

    def differences(self, until: int | None) -> Iterator[Difference | None]:
        """What this rank finds at each record, and then at the checkpoint."""
        for record, k in enumerate(self._stored.recorded_iterations):
            if until is not None and k > until:
                return
            self._advance(k)
            yield self._in_record(record, with_counts=until is None)
        if until is None and self._stored.status != Status.DIVERGED:
            self._advance(self._stored.iterations)
            # All of them are made, since some need all ranks.
            found = list(self._at_the_end())
            yield next(filter(None, found), None)

    def _advance(self, until: int) -> None:
        """With the method's own tests on the way, since they count as its cost."""
        run = self._run
        while run.k < until:
            test = run.method.next_test(run.k)
            run.advance(until if test is None else min(test, until))
            if run.k == test:
                run.assess(counted=True)

    def _in_record(self, record: int, with_counts: bool) -> Difference | None:
        run = self._run
        stored = self._stored
        own = measure(run)
        own_counts = np.array(run.own_counts())
        by_user, counts = gather_measures(run.comm, run.partition, own.by_user, own_counts)
        average_now = run.variables.vector(own.average)
        if not run.comm.is_root:
            return None
        # A value near zero has the rounding errors of the larger ones that it came from.
        size_of_x = _size(run.x) + _size(own.average)
        for name, now in zip(MEASURES, by_user.mean(axis=2), strict=False):
            floor = _size(stored.recorded(name, 0)) if name == "objective" else size_of_x
            differs = self._differs(now, stored.recorded(name, record), floor)
            if differs.any():
                user = run.study.network.graph.name(int(differs.argmax()))
                return Difference(f"the {name} of user {user}", run.k, repr(now[differs][0]))
        if with_counts:
            for name, count in zip(COUNTS, counts.tolist(), strict=True):
                if stored.recorded_count(name, record) not in (count, UNKNOWN):
                    return Difference(f"the count of {name}", run.k, repr(count))
        average = stored.recorded("average", record)
        return self._compare("the users' average", average_now, average, size_of_x)

    def _at_the_end(self) -> Iterator[Difference | None]:
        run = self._run
        stored = self._stored
        x = stored.estimates(run.variables.rows, run.partition.group.samples)
        yield self._compare("an estimate", run.x, x)
        state = {name: part.entries() for name, part in run.saved_parts().items()}
        yield from self._in_parts("checkpoint", state)
        if stored.status != Status.RUNNING:
            yield from self._in_parts("duals", run.duals())
        if residuals := run.assess():
            now = np.array([residuals.primal, residuals.dual, residuals.gap])
            yield self._compare("a residual", now, stored.residuals, _LEAST_RESIDUAL)

    def _in_parts(self, kind: PartKind, parts: dict[str, Entries]) -> Iterator[Difference | None]:
        own = self._run.partition.own_users, self._run.partition.group.samples
        names = self._stored.part_names(kind)
        for name in sorted({*parts, *names}):
            now = _in_order(parts[name]) if name in parts else np.empty(0)
            then = _in_order(self._stored.part(kind, name, *own)) if name in names else np.empty(0)
            yield self._compare(f"the method's {name}", now, then)

    def _compare(self, what: str, now: Floats, then: Floats, floor: float = 0) -> Difference | None:
        if now.shape == then.shape and not self._differs(now, then, floor + _size(then)).any():
            return None
        return Difference(what, self._run.k, repr(np.nansum(now)))

    def _differs(self, now: Floats, then: Floats, floor: float) -> Bools:
        return ~np.isclose(now, then, self._tolerance, self._tolerance * floor, equal_nan=True)


def _size(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _in_order(entries: Entries) -> Floats:
    return entries.values[np.lexsort(entries.labels.T)]
