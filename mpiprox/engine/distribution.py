"""Dealing a study's users and samples out to the ranks."""

import resource
import sys
from typing import NamedTuple

from mpiprox.common.needs import Finding
from mpiprox.engine import findings as checks
from mpiprox.engine.grouping import fastest_groups
from mpiprox.engine.study import Study
from mpiprox.engine.tiling import build_tiles
from mpiprox.parallel.communicator import Communicator
from mpiprox.parallel.partition import Partition
from mpiprox.runtime.tile import Tile


class Distribution(NamedTuple):
    partition: Partition
    tiles: list[Tile]
    #: On root: what the checks of the users found, and any advice on the groups.
    findings: list[Finding]
    hint: str | None


def distribute(comm: Communicator, study: Study) -> Distribution:
    """`auto` needs to see some users, so it deals them out as usual first."""
    asked, hint = study.keys.groups, None
    partition = Partition(comm, study.network, study.samples, None if asked == "auto" else asked)
    before = _peak_bytes()
    tiles, survey = build_tiles(comm, partition, study)
    groups = len(partition.groups)
    if asked in (None, "auto") and groups < min(comm.size, study.samples):
        if comm.is_root:
            grown = (_peak_bytes() - before) // len(partition.own_users)
            size = study.problem.bytes_per_user or grown
            forecast = fastest_groups(comm, study, partition, tiles, size)
            groups, hint = forecast.groups, None if asked else forecast.hint()
        if asked and (groups := comm.broadcast(groups)) > len(partition.groups):
            del tiles
            partition = Partition(comm, study.network, study.samples, groups)
            tiles, survey = build_tiles(comm, partition, study)
    return Distribution(
        partition, tiles, checks.on_users(study, survey) if comm.is_root else [], hint
    )


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
