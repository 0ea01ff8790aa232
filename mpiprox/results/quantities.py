"""A run's answer by name: its solution, perhaps in parts, and its prices."""

from typing import NamedTuple

import h5py
import numpy as np

from mpiprox.common.arrays import Entries, Floats, Ints
from mpiprox.results import problem_part
from mpiprox.results.checkpoint import read_entries

#: The title of all of x, if the problem does not tell its parts.
SOLUTION = "solution"


class Quantity(NamedTuple):
    """Numbers of one kind."""

    title: str
    unit: str
    values: dict[str, float]

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


def of_run(run: h5py.Group) -> list[Quantity]:
    found = beyond_plain_solution(run)
    if problem_part.readout(run.file) is None:
        found.insert(0, Quantity(SOLUTION, "", named_solution(run)))
    return found


def beyond_plain_solution(run: h5py.Group) -> list[Quantity]:
    """The parts of x that the problem tells, and the prices. None of them is empty."""
    found = []
    if readout := problem_part.readout(run.file):
        named = list(named_solution(run).items())
        for part in readout.parts:
            found.append(Quantity(part.title, part.unit, dict(named[part.start : part.stop])))
    found.append(Quantity("prices", readout.price_unit if readout else "", named_prices(run)))
    return [quantity for quantity in found if quantity.values]


def named_solution(run: h5py.Group) -> dict[str, float]:
    x = run["average"][-1]
    return dict(zip(problem_part.names(run.file, len(x)), x.tolist(), strict=True))


def named_prices(run: h5py.Group) -> dict[str, float]:
    """Empty if the problem has none, or the run has not stored its multipliers."""
    named: dict[str, float] = {}
    duals = run.file.get(f"duals/{run.name.removeprefix('/runs/')}", {})
    if "prices" in run:
        prices = run["prices"][()].tolist()
        named.update(zip(problem_part.coupling_names(run.file, len(prices)), prices, strict=True))
    if "sets" in duals and (readout := problem_part.readout(run.file)):
        prices = _multipliers(duals["sets"], readout.priced_slabs).tolist()
        named.update(zip(readout.price_names, prices, strict=True))
    return named


def _multipliers(sets: h5py.Group, slabs: Ints) -> Floats:
    """Those of some slabs in the first sample. Each is given by its user and its number."""
    users, numbers = slabs.T
    stored = read_entries(sets, np.arange(users.max() + 1), range(1))
    labels = np.column_stack((users, np.zeros_like(users), numbers))
    return Entries.merged([stored], 1).at(labels)[:, 0]
