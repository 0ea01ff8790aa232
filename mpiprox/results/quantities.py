"""A run's answer by name: its solution, perhaps in parts, and its prices."""

from typing import NamedTuple

import h5py

from mpiprox.results import duals, problem_part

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
    if (prices := duals.prices(run)) is not None:
        names = problem_part.coupling_names(run.file, len(prices))
        named.update(zip(names, prices.tolist(), strict=True))
    readout = problem_part.readout(run.file)
    if readout and (prices := duals.of_slabs(run, readout.priced_slabs)) is not None:
        named.update(zip(readout.price_names, prices.tolist(), strict=True))
    return named
