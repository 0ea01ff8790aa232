"""A run among others, with the labels that tell it from them."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.status import Status
from mpiprox.views.measures import axis_of, measures_of

Label = str | int | float | bool
Labels = dict[str, Label]
#: Runs that differ only in this are repetitions of one setting.
SEED = "seed"
#: The `step` of a run that was given none.
DEFAULT_STEP = "default"


class Case:
    def __init__(self, run: Any, swept: Labels, file: str = "") -> None:
        self.run, self.swept, self.file = run, swept, file
        self._axes: dict[str, Any] = {}

    @cached_property
    def labels(self) -> Labels:
        """The swept values, the algorithm, and the step that was given."""
        algorithm, step_name = self.run.algorithm, self.run.step_name
        # A name is the algorithm's, then the step's, and then a number if it is not the first such.
        repeat = self.run.name.removeprefix(f"{algorithm}-{step_name}" if step_name else algorithm)
        method = self.swept.get("algorithm", f"{algorithm} ({repeat[1:]})" if repeat else algorithm)
        return self.swept | {"algorithm": method, "step": _as_label(step_name) or DEFAULT_STEP}

    @cached_property
    def status(self) -> str:
        return self.run.status

    @cached_property
    def measures(self) -> dict[str, Floats]:
        with np.errstate(all="ignore"):
            return measures_of(self.run)

    def axis(self, name: str) -> Any:
        if name not in self._axes:
            self._axes[name] = axis_of(self.run, name)
        return self._axes[name]

    def last(self, measure: str) -> float:
        """The mean over the samples at the last record; NaN if there is none to speak of."""
        if self.status == Status.DIVERGED or measure not in self.measures:
            return math.nan
        with np.errstate(all="ignore"):
            return float(self.measures[measure][-1].mean())

    def reaches(self, measure: str, level: float, axis: str) -> float:
        """Where on the axis the measure's size stays below the level for good; else infinity."""
        if not abs(self.last(measure)) <= level:
            return math.inf
        above = np.flatnonzero(~(np.abs(self.measures[measure].mean(axis=1)) <= level))
        return float(self.axis(axis)[above[-1] + 1 if len(above) else 0])


def _as_label(text: str) -> Label:
    try:
        return float(text)
    except ValueError:
        return text


def varying(cases: Sequence[Case]) -> list[str]:
    """The keys that tell settings apart."""
    keys = dict.fromkeys(key for case in cases for key in case.labels if key != SEED)
    return [key for key in keys if len({case.labels.get(key) for case in cases}) > 1]


def grouped(cases: Iterable[Case], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Case]]:
    groups: dict[tuple[Any, ...], list[Case]] = {}
    for case in cases:
        groups.setdefault(tuple(case.labels.get(key) for key in keys), []).append(case)
    return groups


def in_words(case: Case, keys: Iterable[str]) -> str:
    """Such as "ring, probability 0.1"; a number needs its key, and a name does not."""
    words = []
    for key in keys:
        value = case.labels.get(key, "")
        if key == "step" and value == DEFAULT_STEP:
            continue
        if isinstance(value, str):
            words.append(value)
        else:
            shown = str(value).lower() if isinstance(value, bool) else f"{value:.10g}"
            words.append(f"{key.rpartition('.')[2]} {shown}")
    return ", ".join(words) or str(case.labels["algorithm"])
