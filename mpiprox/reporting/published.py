"""The paper's own figures, and which of its claims a run of its experiment bears out."""

import numpy as np

from mpiprox.reporting.tables import group_sums, settings_of
from mpiprox.results.result import Result
from mpiprox.views.table import Cell, Table

#: F and D at k = 1000, as means over the 16 groups of the paper's Tables 1 and 2.
PUBLISHED = {
    "proximal-1": (159.176, 0.32056),
    "proximal-0.001": (161.737, 0.00312),
    "subgradient-1": (159.172, 0.31887),
    "subgradient-0.001": (161.727, 0.00336),
}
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


def our_means(result: Result) -> dict[str, tuple[float, float]]:
    """The same means for those of the paper's runs that a result holds."""
    settings, means = settings_of(result), {}
    if all(settings.get(key) == value for key, value in _PAPER.items()):
        for name in filter(result.__contains__, PUBLISHED):
            run = result[name]
            for record in np.flatnonzero(run.iteration == 1000):
                f, d = (group_sums(run.group[key][record]) for key in ("objective", "feasibility"))
                means[name] = float(f.mean()), float(d.mean())
    return means


def comparison(ours: dict[str, tuple[float, float]]) -> Table:
    rows: list[list[Cell]] = [
        [name, f, PUBLISHED[name][0], d, PUBLISHED[name][1]] for name, (f, d) in ours.items()
    ]
    columns = ["run", "F here", "F published", "D here", "D published"]
    return Table("published", "Means over the 16 groups at k = 1000", columns, rows)


def claims(ours: dict[str, tuple[float, float]], best: float | None) -> list[str]:
    """`best` is f*, if it is known."""

    def verdict(holds: bool, claim: str, evidence: str) -> str:
        return f"{'Reproduced' if holds else 'Not reproduced'}: {claim} ({evidence})."

    found = []
    twins = [(name, name.replace("proximal", "subgradient")) for name in ours if "prox" in name]
    if apart := [abs(ours[a][0] / ours[b][0] - 1) for a, b in twins if b in ours]:
        claim = "the two algorithms behave alike with the same steps"
        found.append(verdict(max(apart) < 0.01, claim, f"their F differ by {max(apart):.3%}"))
    for algorithm in "proximal", "subgradient":
        large, small = ours.get(f"{algorithm}-1"), ours.get(f"{algorithm}-0.001")
        if large and small:
            evidence = f"D is {small[1]:.3g} against {large[1]:.3g}"
            found.append(
                verdict(small[1] < large[1], "small steps reach feasibility sooner", evidence)
            )
            evidence = f"F is {small[0]:.1f} against {large[0]:.1f}"
            if best is not None:
                evidence += f", which is {16 * small[0] / best - 1:.0%} above the optimum"
            holds = small[0] <= large[0]
            found.append(verdict(holds, "small steps converge to a solution faster", evidence))
            break
    off = max(abs(f / PUBLISHED[name][0] - 1) for name, (f, _) in ours.items())
    evidence = f"ours differ by up to {off:.0%}; the published ones are what the random starts give"
    found.append(verdict(off < 0.1, "the published values of F", evidence))
    return found
