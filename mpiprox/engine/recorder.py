"""Taking the measures of a record, and bringing them to root."""

from typing import TYPE_CHECKING

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, relative_to
from mpiprox.engine.block import Block
from mpiprox.engine.metrics import figures_at
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.gathering import (
    gather_entries,
    gather_measures,
    mean_over_users,
    sum_each_over_users,
    sum_over_users,
)
from mpiprox.parallel.partition import Partition
from mpiprox.problems.probing import probe
from mpiprox.runtime.method import traits_of
from mpiprox.runtime.tile import Tile

if TYPE_CHECKING:
    from mpiprox.results.history import History


#: The rows of what `measure` gives.
OBJECTIVE, FEASIBILITY, DISAGREEMENT, OBJECTIVE_AT_AVERAGE, DISTANCE = range(5)
#: The names of the first rows, which are recorded for each user.
MEASURES = "objective", "feasibility", "disagreement"


def measure(block: Block) -> tuple[Floats, Floats, float]:
    """An array (4 or 5, users, samples) of F, D, the disagreement, f_i at the users' average, and
    the distance to x* if that is known; the average; and the longest way that a point travels when
    it is projected onto all its sets."""
    x, optimum = block.x, block.study.optimum
    average = mean_over_users(block.comm, block.partition, x, precise=False)[None]
    measures, furthest = np.empty((4 if optimum is None else 5, *x.shape[:2])), 0.0
    if optimum is not None:
        kernels.distances(x, np.tile(optimum, (1, x.shape[1], 1)), measures[DISTANCE])
    for tile in block.tiles:
        own, points = measures[:, tile.rows], x[tile.rows]
        own[OBJECTIVE] = tile.objective.value(points)
        own[FEASIBILITY], travelled = tile.sets.project_cyclically(points)
        kernels.distances(points, average, own[DISAGREEMENT])
        own[OBJECTIVE_AT_AVERAGE] = tile.objective.value_where_defined(
            average.repeat(tile.size, axis=0)
        )
        furthest = np.maximum(furthest, travelled.max())
    if not np.isfinite(measures).all():
        block.require_finite()
    return measures, average[0], furthest


def total_value(
    comm: Communicator,
    partition: Partition,
    tiles: list[Tile],
    point: Floats,
    *,
    may_fail: bool = False,
) -> float:
    """Σ f_i at one point of shape (d,). With `may_fail`, an error of a user's code gives NaN."""
    values = []
    for tile in tiles:
        value = tile.objective.value_where_defined if may_fail else tile.objective.value
        values.append(value(np.tile(point, (tile.size, 1, 1))))
    return sum_over_users(comm, partition, np.concatenate(values)[..., None]).item()


def probe_sums(comm: Communicator, partition: Partition, tiles: list[Tile]) -> list[float]:
    """The sums of `probe` over all users. It is empty if a user's code cannot take the points."""
    try:
        rows = [
            probe(tile.objective, tile.sets, tile.labels.users, partition.users, tile.shape[2])
            for tile in tiles
        ]
    except Exception:
        rows = []
    if comm.allreduce_max(not rows)[0]:
        return []
    return sum_each_over_users(comm, partition, np.concatenate(rows)[:, None]).ravel().tolist()


def precise_average(block: Block) -> Floats:
    """Of the group's first sample, with all the digits of every coordinate: (1, d)."""
    return mean_over_users(block.comm, block.partition, block.x[:, :1])


def counted(block: Block) -> list[int]:
    """This rank's terms of the counts."""
    return block.counters.shares(
        block.comm.is_root, block.partition.group is block.partition.groups[0]
    )


def record(block: Block, history: "History | None") -> float:
    """Add a record. Returns how far this rank's users are from agreeing and being feasible."""
    comm, partition = block.comm, block.partition
    own, average, furthest = measure(block)
    if not traits_of(block.method).has_rough_average:
        average = precise_average(block)
    nanoseconds = round(
        1e9 * (block.counters.compute + block.counters.exchange + block.counters.waiting)
    )
    measures, totals = gather_measures(
        comm, partition, own, np.array([*counted(block), nanoseconds])
    )
    if history is not None:
        row = np.zeros((), history.record_type)
        row["iteration"], row["average"] = block.k, average[0]
        for name, count in history.known(totals[:-1]).items():
            row[name] = count
        for name, values in zip(MEASURES, measures, strict=False):
            if partition.samples == 1:
                row[name] = values[:, 0]
            else:
                row[name], row[f"{name}_std"] = values.mean(axis=1), values.std(axis=1)
        row["total_objective"] = measures[OBJECTIVE].sum(axis=0)
        row["worst_feasibility"] = measures[FEASIBILITY].max(axis=0)
        row["worst_disagreement"] = measures[DISAGREEMENT].max(axis=0)
        row["objective_at_average"] = measures[OBJECTIVE_AT_AVERAGE].sum(axis=0)
        row["seconds"] = totals[-1] / 1e9 / comm.size
        if (optimum := block.study.optimum) is not None:
            size = relative_to(np.linalg.norm(optimum))
            row["worst_user_distance"] = measures[DISTANCE].max(axis=0) / size
        if history.metrics:
            figures, _ = figures_at(block.study.problem, average[0])
            row["metric_values"] = [figures.get(name, np.nan) for name in history.metrics]
        history.records.append(row)
    if block.study.records.saves_at(block.k):
        _save_estimates(block, history)
    error = np.maximum(furthest, own[DISAGREEMENT].max())
    return np.inf if np.isnan(error) else float(error)


def _save_estimates(block: Block, history: "History | None") -> None:
    for name in block.study.records.snapshots:
        entries = block.labelled(Entries.of(block.averages() if name == "saved_v" else block.x))
        for piece in gather_entries(block.comm, block.partition, entries):
            assert history is not None
            history.snapshots[name].append(piece.values)
    if history is not None:
        history.saved_at.append(np.array((block.k, block.step(block.k)), history.SAVED_TYPE))
