"""A grid's DC optimal power flow as a quadratic program.

The unknowns are the generators' outputs and the branches' flows, in MW. The buses' angles θ are
left out: flows are b (θ_from − θ_to) for some angles exactly if flow / b adds up to zero round
every loop. With a row for each of some short loops, pdhg needs several times fewer iterations than
with angles as unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.problems.loops import short_loops
from mpiprox.readers.matpower import Grid

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class GridProgram:
    """Minimise the costs, with matrix x = levels and x within its limits.

    The columns are the generators, the branches, and the angles across branches without reactance.
    The rows are the buses' balances, and then the loops.
    """

    #: Of shape (columns, 3): the coefficients of 1, x_j and x_j².
    costs: Floats
    matrix: csr_array
    levels: Floats
    #: Of shape (columns, 2): the lower and the upper one.
    limits: Floats
    #: Of shape (columns, 2): the ends of its branch, or twice the bus of its generator.
    buses_of_column: Ints
    column_names: list[str]

    def cost(self, x: Floats) -> float:
        constant, linear, quadratic = self.costs.T
        return float((constant + (linear + quadratic * x) * x).sum())


def grid_program(grid: Grid) -> GridProgram:
    import scipy.sparse

    buses = len(grid.load)
    # In MW for each radian. Where it is zero no flow tells the angle, which then gets a column.
    susceptance = grid.base_mva * grid.reactance / (grid.resistance**2 + grid.reactance**2)
    idle = np.flatnonzero(susceptance == 0)
    angle_per_flow = np.divide(1, susceptance, np.zeros_like(susceptance), where=susceptance != 0)

    # What leaves a bus, less what it generates, is −load. So the row's multiplier is its price.
    of_bus = scipy.sparse.eye_array(buses, format="csc")
    outflow = of_bus[:, grid.ends[:, 0]] - of_bus[:, grid.ends[:, 1]]
    loops = short_loops(grid.ends, buses)
    blocks = [
        [-of_bus[:, grid.generator_bus], outflow, None],
        [None, loops * angle_per_flow, loops[:, idle]],
    ]
    matrix = scipy.sparse.block_array(blocks, format="csr")
    matrix.eliminate_zeros()

    branch_names = _branch_names(grid)
    angle_names = [f"radians across {branch_names[branch]}" for branch in idle]
    flow_limits = _flow_limits(grid, susceptance, branch_names)
    at_generators = np.column_stack((grid.generator_bus, grid.generator_bus))
    return GridProgram(
        costs=np.pad(grid.costs, ((0, len(grid.ends) + len(idle)), (0, 0))),
        matrix=matrix,
        levels=np.pad(-grid.load, (0, loops.shape[0])),
        limits=np.vstack((grid.output_limits, flow_limits, np.radians(grid.angle_limits[idle]))),
        buses_of_column=np.vstack((at_generators, grid.ends, grid.ends[idle])),
        column_names=_generator_names(grid) + branch_names + angle_names,
    )


def _flow_limits(grid: Grid, susceptance: Floats, names: list[str]) -> Floats:
    """The tighter of a branch's rating and what the limits of its angle allow."""
    by_angle = np.zeros_like(grid.angle_limits)
    carries = susceptance != 0
    by_angle[carries] = np.radians(grid.angle_limits[carries]) * susceptance[carries, None]
    lower = np.maximum(by_angle.min(axis=1), -grid.rating)
    upper = np.minimum(by_angle.max(axis=1), grid.rating)
    if (lower > upper).any():
        name = names[np.argmax(lower > upper)]
        raise InputError(f"{name} cannot keep both to its rateA and to its angmin and angmax")
    return np.column_stack((lower, upper))


def _generator_names(grid: Grid) -> list[str]:
    places = zip(grid.generator_rows, grid.bus_numbers[grid.generator_bus], strict=True)
    return [f"gen {row} at bus {bus}" for row, bus in places]


def _branch_names(grid: Grid) -> list[str]:
    places = zip(grid.branch_rows, grid.bus_numbers[grid.ends], strict=True)
    return [f"branch {row} from {start} to {end}" for row, (start, end) in places]
