"""What can be tabled and plotted of a run, and what it can be plotted against."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats, relative_to
from mpiprox.common.counters import COUNTS, UNKNOWN


@dataclass(frozen=True)
class Measure:
    label: str
    definition: str
    #: Whether it is zero at a solution, so that its size belongs on a logarithmic axis.
    vanishes: bool = True


#: In the order in which a report shows them.
MEASURES = {
    "worst_user_distance": Measure(
        "worst user's distance",
        "The largest ‖x_i − x*‖/‖x*‖ among the users, where x_i is user i's estimate and x* the "
        "solution. It need not fall to zero if there are several solutions.",
    ),
    "distance": Measure(
        "distance of the average",
        "‖x̄ − x*‖/‖x*‖ in the first sample, where x̄ is the average of the users' estimates and x* "
        "the solution. It need not fall to zero if there are several solutions.",
    ),
    "gap": Measure(
        "gap",
        "(Σ f_i(x_i) − f*)/|f*|, where f* is the optimal value. It can be negative while users "
        "disagree or are infeasible; plots show its size.",
    ),
    "total_objective": Measure(
        "objective", "Σ f_i(x_i): each user's objective at its own estimate, added up.", False
    ),
    "objective_at_average": Measure(
        "objective at the average", "Σ f_i(x̄), where x̄ is the average of the estimates.", False
    ),
    "worst_feasibility": Measure(
        "infeasibility",
        "The largest D among the users. D is how far a user's estimate moves when it is projected "
        "onto each of the user's sets in turn.",
    ),
    "worst_disagreement": Measure(
        "disagreement", "The largest distance of a user's estimate from the average of all."
    ),
    "error": Measure(
        "error", "The largest of the gap's size, the infeasibility and the disagreement."
    ),
}
#: Each with the words for its axis.
AXES = {
    "iteration": "iteration",
    "seconds": "seconds, without the records",
    **{name: name.replace("_", " ") for name in COUNTS},
    "bits": "bits sent between users",
    "evaluations": "gradients, proxes and projections",
}
_EVALUATIONS = "gradients", "batch_gradients", "proxes", "projections"
_RECORDED = "total_objective", "objective_at_average", "worst_feasibility", "worst_disagreement"
_TAKEN = {*MEASURES, *AXES, "run", "algorithm", "step", "status", "sample", "file"}


def described(name: str) -> Measure:
    """Any other name is that of one of the problem's metrics."""
    words = "One of the problem's own metrics, at the users' average in the first sample."
    return MEASURES.get(name) or Measure(f"metric “{name}”", words, vanishes=False)


def measures_of(run: Any) -> dict[str, Floats]:
    """Those that the run has, each by record and sample; some have only the first sample."""
    found = {name: getattr(run, name) for name in _RECORDED}
    if run.has_optimum:
        found |= {"distance": run.distance[:, None], "gap": run.gap}
        found["worst_user_distance"] = run.worst_user_distance
        sizes = abs(found["gap"]), found["worst_feasibility"], found["worst_disagreement"]
        found["error"] = np.max(sizes, axis=0)
    found = {name: found[name] for name in MEASURES if name in found}
    for name, values in run.metric_history.items():
        found[f"metric {name}" if name in _TAKEN else name] = values[:, None]
    return {name: values for name, values in found.items() if not np.isnan(values).all()}


def floor_of(run: Any, measure: str) -> float:
    """The size below which the measure may show the error of the reference; 0 if none is known."""
    if not run.has_optimum:
        return 0
    reference = run._reference
    if measure in ("distance", "worst_user_distance"):
        return (reference.x_error or 0) / relative_to(np.linalg.norm(reference.x))
    if measure in ("gap", "error"):
        return (reference.value_error or 0) / relative_to(abs(reference.value))
    return 0


def axis_of(run: Any, name: str) -> Any:
    """By record; NaN where an older file does not say."""
    if name == "evaluations":
        return sum(axis_of(run, count) for count in _EVALUATIONS)
    values = getattr(run, name)
    return np.full(len(values), np.nan) if name in COUNTS and values[0] == UNKNOWN else values
