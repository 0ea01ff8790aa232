"""The paper's own figures, and which of its claims a run of its experiment bears out."""

from typing import NamedTuple

import numpy as np

from mpiprox.reporting.tables import group_sums, users_in_a_group
from mpiprox.results.for_reports import settings_of
from mpiprox.results.result import Result
from mpiprox.views.table import Cell, Column, Table


class Means(NamedTuple):
    """F and D of a group of users, as means over the groups."""

    f: float
    d: float


_GROUPS = 16
#: F and D at k = 1000, as means over the 16 groups of the paper's Tables 1 and 2.
PUBLISHED = {
    "proximal-1": Means(159.176, 0.32056),
    "proximal-0.001": Means(161.737, 0.00312),
    "subgradient-1": Means(159.172, 0.31887),
    "subgradient-0.001": Means(161.727, 0.00336),
}
#: The settings that the published figures rest on.
_PAPER: dict[str, object] = {
    "problem": "l1-balls",
    "data": None,
    "users": 48,
    "dimension": 100,
    "network": "paper",
    "weights": None,
    "schedule": "fixed",
    "faults": [],
    "step_offset": 1,
    "step_power": 1,
    "projections": 1,
}


def our_means(result: Result) -> dict[str, Means]:
    """The same means for those of the paper's runs that a result holds."""
    settings = settings_of(result)
    means = {}
    if all(settings.get(key) == value for key, value in _PAPER.items()):
        for name in filter(result.__contains__, PUBLISHED):
            run = result[name]
            for record in np.flatnonzero(run.iteration == 1000):
                f, d = group_sums(run, int(record), users_in_a_group(result))
                means[name] = Means(float(f.mean()), float(d.mean()))
    return means


def comparison(ours: dict[str, Means]) -> Table:
    rows: list[list[Cell]] = [
        [name, f, PUBLISHED[name].f, d, PUBLISHED[name].d, name.replace("-", ", step ")]
        for name, (f, d) in ours.items()
    ]
    figures = ["F here", "F published", "D here", "D published"]
    layout = [Column("method", "run", is_key=True), *map(Column, figures)]
    title = f"Sums over three users, as means over the {_GROUPS} groups at iteration 1000"
    return Table("published", title, ["run", *figures, "method"], rows, layout)


def claims(ours: dict[str, Means], best: float | None) -> list[str]:
    """`best` is f*, if it is known."""

    def verdict(holds: bool, claim: str, evidence: str) -> str:
        return f"{'Reproduced' if holds else 'Not reproduced'}: {claim} ({evidence})."

    found = []
    twins = [(f"proximal-{step}", f"subgradient-{step}") for step in ("1", "0.001")]
    if apart := [abs(ours[a].f / ours[b].f - 1) for a, b in twins if a in ours and b in ours]:
        claim = "the two algorithms behave alike with the same steps"
        found.append(verdict(max(apart) < 0.01, claim, f"their F differ by {max(apart):.3%}"))
    for algorithm in "proximal", "subgradient":
        large = ours.get(f"{algorithm}-1")
        small = ours.get(f"{algorithm}-0.001")
        if large and small:
            evidence = f"D is {small.d:.3g} against {large.d:.3g}"
            found.append(
                verdict(small.d < large.d, "small steps reach feasibility sooner", evidence)
            )
            evidence = f"F is {small.f:.1f} against {large.f:.1f}"
            if best is not None:
                evidence += f", which is {_GROUPS * small.f / best - 1:.0%} above the optimum"
            holds = small.f <= large.f
            found.append(verdict(holds, "small steps converge to a solution faster", evidence))
            break
    off = max(abs(f / PUBLISHED[name].f - 1) for name, (f, _) in ours.items())
    evidence = f"ours differ by up to {off:.0%}; the published ones are what the random starts give"
    found.append(verdict(off < 0.1, "the published values of F", evidence))
    return found
