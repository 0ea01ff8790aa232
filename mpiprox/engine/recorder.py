"""Measuring the users' estimates, and bringing a record of that to root. All ranks call."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpiprox import kernels
from mpiprox.common.arrays import Entries, Floats, Ints, relative_to
from mpiprox.engine.distribution import LocalStudy
from mpiprox.engine.metrics import figures_at
from mpiprox.engine.rank_run import RankRun
from mpiprox.parallel.gathering import (
    gather_entries,
    gather_measures,
    mean_over_users,
    sum_each_over_users,
    sum_over_users,
)
from mpiprox.problems.probing import probe
from mpiprox.runtime.method import traits_of

if TYPE_CHECKING:
    from mpiprox.results.history import History

#: The first axis of `Measurement.by_user`. The distance to x* is there only if x* is known.
OBJECTIVE, FEASIBILITY, DISAGREEMENT, OBJECTIVE_AT_AVERAGE, DISTANCE = range(5)
#: The names of the first three, which are recorded for each user.
MEASURES = "objective", "feasibility", "disagreement"


class Measurement(NamedTuple):
    """What one rank measures of its own users."""

    #: (measures, users, samples).
    by_user: Floats
    #: The average of all users' estimates: (samples, d).
    average: Floats
    #: The largest disagreement, or length of the path by which an estimate is projected onto its
    #: sets in turn. If it is within the tolerance on all ranks, the users agree and are feasible.
    infeasibility: float


def measure(run: RankRun) -> Measurement:
    x = run.x
    optimum = run.study.optimum
    average = mean_over_users(run.comm, run.partition, x, precise=False)[None]
    by_user = np.empty((4 if optimum is None else 5, *x.shape[:2]))
    if optimum is not None:
        kernels.distances(x, np.tile(optimum, (1, x.shape[1], 1)), by_user[DISTANCE])
    longest_path = 0.0
    for tile in run.tiles:
        own = by_user[:, tile.rows]
        points = x[tile.rows]
        own[OBJECTIVE] = tile.objective.value(points)
        own[FEASIBILITY], paths = tile.sets.project_cyclically(points)
        kernels.distances(points, average, own[DISAGREEMENT])
        averages = average.repeat(tile.size, axis=0)
        own[OBJECTIVE_AT_AVERAGE] = tile.objective.value_where_defined(averages)
        longest_path = np.maximum(longest_path, paths.max())
    if not np.isfinite(by_user).all():
        run.require_finite()
    error = np.maximum(longest_path, by_user[DISAGREEMENT].max())
    return Measurement(by_user, average[0], np.inf if np.isnan(error) else float(error))


def record(run: RankRun, history: "History | None") -> float:
    """Add a record to root's history. Returns this rank's `infeasibility`."""
    own = measure(run)
    average = own.average if traits_of(run.method).has_rough_average else precise_average(run)
    counters = run.counters
    # The time travels as one more whole number, with the counts.
    nanoseconds = round(1e9 * (counters.compute + counters.exchange + counters.waiting))
    numbers = np.array([*run.own_counts(), nanoseconds])
    by_user, totals = gather_measures(run.comm, run.partition, own.by_user, numbers)
    if history:
        seconds = totals[-1] / 1e9 / run.comm.size
        _append_record(history, run, by_user, average[0], totals[:-1], seconds)
    if run.study.records.has_snapshot_at(run.k):
        _take_snapshot(run, history)
    return own.infeasibility


def _append_record(
    history: "History", run: RankRun, by_user: Floats, average: Floats, counts: Ints, seconds: float
) -> None:
    """On root, from all users' measures and the first sample's average."""
    new = np.zeros((), history.record_type)
    new["iteration"] = run.k
    new["average"] = average
    new["seconds"] = seconds
    for name, count in history.known(counts).items():
        new[name] = count
    for name, values in zip(MEASURES, by_user, strict=False):
        if run.study.samples == 1:
            new[name] = values[:, 0]
        else:
            new[name] = values.mean(axis=1)
            new[f"{name}_std"] = values.std(axis=1)
    new["total_objective"] = by_user[OBJECTIVE].sum(axis=0)
    new["worst_feasibility"] = by_user[FEASIBILITY].max(axis=0)
    new["worst_disagreement"] = by_user[DISAGREEMENT].max(axis=0)
    new["objective_at_average"] = by_user[OBJECTIVE_AT_AVERAGE].sum(axis=0)
    if (optimum := run.study.optimum) is not None:
        size = relative_to(np.linalg.norm(optimum))
        new["worst_user_distance"] = by_user[DISTANCE].max(axis=0) / size
    if history.metrics:
        figures, _ = figures_at(run.study.problem, average)
        new["metric_values"] = [figures.get(name, np.nan) for name in history.metrics]
    history.records.append(new)


def _take_snapshot(run: RankRun, history: "History | None") -> None:
    for name in run.study.records.snapshots:
        array = run.neighbours_averages() if name == "saved_v" else run.x
        entries = run.with_global_labels(Entries.of(array))
        for piece in gather_entries(run.comm, run.partition, entries):
            assert history, "only root receives pieces"
            history.snapshots[name].append(piece.values)
    if history:
        history.saved_at.append(np.array((run.k, run.step(run.k)), history.SAVED_TYPE))


def precise_average(run: RankRun) -> Floats:
    """Of the group's first sample, with all the digits of every coordinate: (1, d)."""
    return mean_over_users(run.comm, run.partition, run.x[:, :1])


def total_value(local: LocalStudy, point: Floats, *, may_fail: bool = False) -> float:
    """Σ f_i at one point of shape (d,). With `may_fail`, an error of a user's code gives NaN."""
    values = []
    for tile in local.tiles:
        value = tile.objective.value_where_defined if may_fail else tile.objective.value
        values.append(value(np.tile(point, (tile.size, 1, 1))))
    return sum_over_users(local.comm, local.partition, np.concatenate(values)[..., None]).item()


def probe_sums(local: LocalStudy) -> list[float]:
    """The sums of `probe` over all users. It is empty if a user's code cannot take the points."""
    users, _, d = local.study.shape
    try:
        own = [
            probe(tile.objective, tile.sets, tile.labels.users, users, d) for tile in local.tiles
        ]
    except Exception:
        own = []
    if local.comm.allreduce_max(not own)[0]:
        return []
    terms = np.concatenate(own)[:, None]
    return sum_each_over_users(local.comm, local.partition, terms).ravel().tolist()
