"""One run's records and saved estimates as they accumulate on root, and their place in the file."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiprox.arrays import Entries
from mpiprox.results import layout, migration
from mpiprox.results.layout import POINT_AXES, RECORD_FIELDS
from mpiprox.results.spool import Spool
from mpiprox.tally import COUNTS, UNKNOWN


class Journal:
    """`snapshots` names the whole arrays that are saved at chosen records."""

    SAVED_TYPE = np.dtype([("saved_iteration", np.int64), ("saved_step", np.float64)])

    def __init__(self, output: Path, shape: tuple[int, int, int], snapshots: list[str]) -> None:
        self.shape = shape
        self._sizes = dict(zip(POINT_AXES, shape, strict=True))
        self.record_type = layout.record_type(self._sizes)
        self.records = Spool(output, self.record_type)
        self.saved_at = Spool(output, self.SAVED_TYPE)
        one_user = np.dtype((np.float64, shape[1:]))
        self.snapshots = {name: Spool(output, one_user) for name in snapshots}
        #: The counts that the file of a resumed run did not hold.
        self._unknown: set[str] = set()

    def known(self, counts: Iterable[int]) -> dict[str, int]:
        """The `COUNTS` by name."""
        named = zip(COUNTS, counts, strict=True)
        return {name: UNKNOWN if name in self._unknown else count for name, count in named}

    def close(self) -> None:
        for spool in self.records, self.saved_at, *self.snapshots.values():
            spool.close()

    def last_record(self) -> Any:
        return next(self.records.pieces(len(self.records) - 1))[1][0]

    def last_iteration(self) -> int | None:
        return int(self.last_record()["iteration"]) if len(self.records) else None

    def take_over(self, run: h5py.Group, keep: Callable[[int], bool]) -> None:
        """Continue a stored run. Its last record is dropped if it was made only for being last."""
        count = _kept(run["iteration"], keep)
        counts = {name: migration.counts_by_record(run, name) for name in COUNTS}
        self._unknown = {name for name in COUNTS if counts[name][0] == UNKNOWN}
        for part in layout.slabs(count, self.record_type.itemsize):
            rows = np.empty(part.stop - part.start, self.record_type)
            for name in self.record_type.names or ():
                rows[name] = (counts[name] if name in counts else run[name])[part]
            self.records.append(rows)
        if "saved_iteration" not in run:
            return
        saved = _kept(run["saved_iteration"], keep)
        columns = [run[name][:saved] for name in self.SAVED_TYPE.names or ()]
        self.saved_at.append(np.array(list(zip(*columns, strict=True)), self.SAVED_TYPE))
        for name, spool in self.snapshots.items():
            for snapshot in range(saved):
                for part in layout.slabs(self.shape[0], 8 * self.shape[1] * self.shape[2]):
                    spool.append(run[name][snapshot, part])

    def write(self, run: h5py.Group) -> None:
        for name, axes in RECORD_FIELDS.items():
            shape = len(self.records), *(self._sizes[axis] for axis in axes)
            layout.create(run, name, ("record", *axes), shape, np.float64 if axes else np.int64)
        for part, rows in self.records.pieces():
            for name in self.record_type.names or ():
                run[name][part] = rows[name]
        if not (saved := len(self.saved_at)):
            return
        when = np.concatenate([rows for _, rows in self.saved_at.pieces()])
        for name in self.SAVED_TYPE.names or ():
            layout.write(run, name, ("saved",), when[name])
        users = self.shape[0]
        for name, spool in self.snapshots.items():
            dataset = layout.create(run, name, ("saved", *POINT_AXES), (saved, *self.shape))
            for snapshot in range(saved):
                for part, rows in spool.pieces(snapshot * users, (snapshot + 1) * users):
                    dataset[snapshot, part] = rows

    def write_estimates(self, run: h5py.Group, pieces: Iterable[Entries]) -> None:
        dataset = layout.create(run, "x", POINT_AXES, self.shape)
        for labels, values in pieces:
            dataset[labels[0, 0] : labels[-1, 0] + 1] = values.reshape(-1, *self.shape[1:])


def _kept(iterations: Any, keep: Callable[[int], bool]) -> int:
    return len(iterations) - (not keep(int(iterations[-1])))
