"""Distributing a study's users and samples among the ranks."""

import resource
import sys
from dataclasses import dataclass, field

from mpiprox.common.needs import Finding
from mpiprox.engine import findings as checks
from mpiprox.engine.grouping import fastest_groups
from mpiprox.engine.study import Study
from mpiprox.engine.tiling import build_tiles
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition
from mpiprox.problems.built_data import BuiltData
from mpiprox.runtime.tile import Tile


@dataclass(frozen=True)
class LocalStudy:
    """A study as one rank holds it: which users are whose, and its own users, built.

    It is made once, and all the study's runs use it in turn.
    """

    comm: Communicator
    study: Study
    partition: Partition
    #: This rank's users, in order.
    tiles: list[Tile]
    #: On root, what the checks of the methods' assumptions found.
    findings: list[Finding]
    #: On root, any advice on the number of groups.
    hint: str | None
    #: On root, the checksum of all ranks' `BuiltData`, if it was asked for and can be had.
    data_checksum: str | None
    #: On root, the names of the problem's metrics, once the study has been examined.
    metrics: list[str] = field(default_factory=list)


def distribute(comm: Communicator, study: Study, *, with_checksum: bool = False) -> LocalStudy:
    """Choosing the number of groups takes some built users, so `auto` may build them twice."""
    asked = study.keys.groups
    hint = None
    partition = Partition(comm, study.network, study.samples, None if asked == "auto" else asked)
    bytes_before = _peak_bytes()
    data = BuiltData(study.problem) if with_checksum else None
    tiles, survey = build_tiles(comm, partition, study, data)
    data_checksum = _of_all_ranks(comm, partition, data) if data else None
    groups = len(partition.groups)
    if asked in (None, "auto") and groups < min(comm.size, study.samples):
        if comm.is_root:
            measured = (_peak_bytes() - bytes_before) // len(partition.own_users)
            bytes_per_user = study.problem.bytes_per_user or measured
            forecast = fastest_groups(comm, study, partition, tiles, bytes_per_user)
            groups = forecast.groups
            hint = None if asked else forecast.hint()
        if asked and (groups := comm.broadcast(groups)) > len(partition.groups):
            del tiles
            partition = Partition(comm, study.network, study.samples, groups)
            tiles, survey = build_tiles(comm, partition, study, None)
    findings = checks.on_users(study, survey) if comm.is_root else []
    return LocalStudy(comm, study, partition, tiles, findings, hint, data_checksum)


def _of_all_ranks(comm: Communicator, partition: Partition, data: BuiltData) -> str | None:
    """Every group of ranks has all the users, so only the first counts."""
    totals = comm.gather(data.total if partition.group is partition.groups[0] else 0)
    return None if None in totals else f"{sum(totals):x}"


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
