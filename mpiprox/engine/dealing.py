"""Dealing a study's users and samples out to the ranks."""

import resource
import sys
from typing import NamedTuple

from mpiprox.algorithms.tile import Tile
from mpiprox.engine import findings as checks
from mpiprox.engine.grouping import fastest_groups
from mpiprox.engine.study import Study
from mpiprox.engine.tiling import build_tiles
from mpiprox.needs import Finding
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Team


class Dealt(NamedTuple):
    layout: Layout
    tiles: list[Tile]
    #: On root: what the checks of the users found, and any advice on the groups.
    findings: list[Finding]
    hint: str | None


def deal(team: Team, study: Study) -> Dealt:
    """`auto` needs to see some users, so it deals them out as usual first."""
    asked, hint = study.keys.groups, None
    layout = Layout(team, study.network, study.samples, None if asked == "auto" else asked)
    before = _peak_bytes()
    tiles, survey = build_tiles(team, layout, study)
    groups = len(layout.groups)
    if asked in (None, "auto") and groups < min(team.size, study.samples):
        if team.is_root:
            grown = (_peak_bytes() - before) // len(layout.own_users)
            size = study.problem.bytes_per_user or grown
            forecast = fastest_groups(team, study, layout, tiles, size)
            groups, hint = forecast.groups, None if asked else forecast.hint()
        if asked and (groups := team.share(groups)) > len(layout.groups):
            del tiles
            layout = Layout(team, study.network, study.samples, groups)
            tiles, survey = build_tiles(team, layout, study)
    return Dealt(layout, tiles, checks.on_users(study, survey) if team.is_root else [], hint)


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
