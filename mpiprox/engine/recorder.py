"""Measuring F, D and the disagreement, and bringing them to root."""

from typing import TYPE_CHECKING

import numpy as np

from mpiprox import kernels
from mpiprox.algorithms.algorithm import AsMethod
from mpiprox.arrays import Entries, Floats
from mpiprox.engine.block import Block
from mpiprox.parallel.gathering import (
    gather_entries,
    gather_measures,
    sum_each_over_users,
    sum_over_users,
)

if TYPE_CHECKING:
    from mpiprox.results.journal import Journal


MEASURES = "objective", "feasibility", "disagreement"


def measure(block: Block) -> tuple[Floats, Floats, float]:
    """F, D and the disagreement as one array (3, users, samples); the users' average; and the
    longest way that a point travels when it is projected onto all its sets."""
    x = block.x
    average = sum_over_users(block.team, block.layout, x)[None] / block.layout.users
    measures, furthest = np.empty((3, *x.shape[:2])), 0.0
    for tile in block.tiles:
        own, points = measures[:, tile.rows], x[tile.rows]
        own[0] = tile.objective.value(points)
        own[1], travelled = tile.sets.sweep(points)
        kernels.distances(points, average, own[2])
        furthest = np.maximum(furthest, travelled.max())
    if not np.isfinite(measures).all():
        block.require_finite()
    return measures, average[0], furthest


def precise_average(block: Block) -> Floats:
    """Of the group's first sample, with all the digits of every coordinate: (1, d)."""
    return sum_each_over_users(block.team, block.layout, block.x[:, :1]) / block.layout.users


def counted(block: Block) -> list[int]:
    """This rank's terms of the counts."""
    return block.tally.shares(block.team.is_root, block.layout.group is block.layout.groups[0])


def record(block: Block, journal: "Journal | None") -> float:
    """Add a record. Returns how far this rank's users are from agreeing and being feasible."""
    team, layout = block.team, block.layout
    own, average, furthest = measure(block)
    # The paper's methods are too rough to need it, and spare themselves the further sum.
    if not isinstance(block.method, AsMethod):
        average = precise_average(block)
    measures, counts = gather_measures(team, layout, own, np.array(counted(block)))
    if journal is not None:
        row = np.zeros((), journal.record_type)
        row["iteration"], row["average"] = block.k, average[0]
        for name, count in journal.known(counts).items():
            row[name] = count
        for name, values in zip(MEASURES, measures, strict=True):
            if layout.samples == 1:
                row[name] = values[:, 0]
            else:
                row[name], row[f"{name}_std"] = values.mean(axis=1), values.std(axis=1)
        row["total_objective"] = measures[0].sum(axis=0)
        row["worst_feasibility"], row["worst_disagreement"] = measures[1:].max(axis=1)
        journal.records.append(row)
    if block.study.records.saves_at(block.k):
        _save_estimates(block, journal)
    error = np.maximum(furthest, own[2].max())
    return np.inf if np.isnan(error) else float(error)


def _save_estimates(block: Block, journal: "Journal | None") -> None:
    for name in block.study.records.snapshots:
        entries = block.labelled(Entries.of(block.averages() if name == "saved_v" else block.x))
        for piece in gather_entries(block.team, block.layout, entries):
            assert journal is not None
            journal.snapshots[name].append(piece.values)
    if journal is not None:
        journal.saved_at.append(np.array((block.k, block.step(block.k)), journal.SAVED_TYPE))
