"""DC optimal power flow on a MATPOWER case, with a user for each area of the grid.

The unknowns are the generators' outputs and the branches' flows, in MW. The buses' angles θ are
left out: flows are b (θ_from − θ_to) for some angles exactly if flow / b adds up to zero round
every loop. With a row for each of some short loops, pdhg needs several times fewer iterations than
with angles as unknowns.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.operators.separable import Separable
from mpiprox.operators.simple_sets import Box
from mpiprox.operators.slabs import Hyperplanes
from mpiprox.problems.dealing import deal
from mpiprox.problems.loops import short_loops
from mpiprox.problems.problem import Problem, User
from mpiprox.problems.readout import Part, Readout
from mpiprox.problems.traits import ReadyMade
from mpiprox.readers.matpower import Grid, read_matpower
from mpiprox.readers.once import once
from mpiprox.readers.text import reading

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The users of a grid with one area and one zone.
_DEFAULT_PARTS = 4


@dataclass(frozen=True)
class _Program:
    """Minimise the costs, with matrix x = levels and x within its limits.

    The columns are the generators, the branches, and the angles across branches without reactance.
    The rows are the buses' balances, and then the loops.
    """

    #: Of shape (generators, 3): the coefficients of 1, P and P².
    costs: Floats
    matrix: csr_array
    levels: Floats
    limits: Floats
    branches: int
    user_of_row: Ints
    #: Each column has a user that holds it, even if it is in no row.
    user_of_column: Ints
    column_names: tuple[str, ...]
    bus_names: tuple[str, ...]
    summary: str


def dc_opf(data: Path, users: int | None = None) -> Problem:
    """A user holds its generators, the branches at its buses, and those of its loops."""
    program = once(_program, (_Program,), data, users)
    users = int(program.user_of_row.max()) + 1
    generators = len(program.costs)
    d = program.matrix.shape[1]
    costs = np.pad(program.costs, ((0, d - generators), (0, 0)))

    def user(i: int) -> User:
        rows = np.flatnonzero(program.user_of_row == i)
        matrix = program.matrix[rows]
        held = np.union1d(matrix.indices, np.flatnonzero(program.user_of_column == i))
        constant, linear, quadratic = costs[held].T
        return User(
            Separable(linear=linear, square=2 * quadratic, constant=constant.sum()),
            [Hyperplanes(matrix[:, held], program.levels[rows]), Box(*program.limits[held].T)],
            start=np.zeros(len(held)),
            coordinates=held,
        )

    def metrics(x: Floats) -> dict[str, float]:
        constant, linear, quadratic = costs.T
        return {"objective": float((constant + (linear + quadratic * x) * x).sum())}

    parts = [
        Part("dispatch", "MW", 0, generators),
        Part("flows", "MW", generators, generators + program.branches),
    ]
    slabs = _as_slabs(program.user_of_row[: len(program.bus_names)])
    return Problem(
        users,
        d,
        ReadyMade(user, is_local=True),
        metrics=metrics,
        summary=program.summary,
        bytes_per_user=(96 * d + 16 * program.matrix.nnz) // users,
        names=program.column_names,
        readout=Readout(parts, "per MWh", program.bus_names, slabs),
    )


def _as_slabs(user_of_bus: Ints) -> Ints:
    """Each bus's user, and its place among that user's buses."""
    order = np.argsort(user_of_bus, kind="stable")
    ascending = user_of_bus[order]
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.searchsorted(ascending, ascending)
    return np.column_stack((user_of_bus, place))


def _program(path: Path, users: int | None) -> _Program:
    import scipy.sparse

    grid = read_matpower(path)
    buses = len(grid.load)
    branches = len(grid.ends)
    # In MW for each radian. Where it is zero no flow tells the angle, which then gets a column.
    susceptance = grid.base_mva * grid.reactance / (grid.resistance**2 + grid.reactance**2)
    is_idle = susceptance == 0
    idle = np.flatnonzero(is_idle)
    branch_names = _branch_names(grid)
    with reading(path):
        flow_limits = _flow_limits(grid, susceptance, branch_names)

    # What leaves a bus, less what it generates, is −load. So the row's multiplier is its price.
    of_bus = scipy.sparse.eye_array(buses, format="csc")
    outflow = of_bus[:, grid.ends[:, 0]] - of_bus[:, grid.ends[:, 1]]
    loops = short_loops(grid.ends, buses)
    angle_per_flow = np.divide(1, susceptance, out=np.zeros(branches), where=~is_idle)
    blocks = [
        [-of_bus[:, grid.generator_bus], outflow, None],
        [None, loops * angle_per_flow, loops[:, idle]],
    ]
    matrix = scipy.sparse.block_array(blocks, format="csr")
    matrix.eliminate_zeros()

    user_of_bus, division = _divided(grid, matrix[:buses], users)
    user_of_branch = user_of_bus[grid.ends[:, 0]]
    user_of_loop = _most_involved(loops, user_of_bus[grid.ends])
    return _Program(
        costs=grid.costs,
        matrix=matrix,
        levels=np.pad(-grid.load, (0, loops.shape[0])),
        limits=np.vstack((grid.output_limits, flow_limits, np.radians(grid.angle_limits[idle]))),
        branches=branches,
        user_of_row=np.concatenate((user_of_bus, user_of_loop)),
        user_of_column=np.concatenate(
            (user_of_bus[grid.generator_bus], user_of_branch, user_of_branch[idle])
        ),
        column_names=(
            *_generator_names(grid),
            *branch_names,
            *(f"radians across {branch_names[branch]}" for branch in idle),
        ),
        bus_names=tuple(
            f"bus {number} ({name})" if name else f"bus {number}"
            for number, name in zip(grid.bus_numbers, grid.bus_names, strict=True)
        ),
        summary=_summary(grid, buses - branches + loops.shape[0], division),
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


def _divided(grid: Grid, balances: csr_array, users: int | None) -> tuple[Ints, str]:
    """The user of each bus, and words for what the users are."""
    buses = len(grid.load)
    for kind, labels in ("areas", grid.area), ("zones", grid.zone):
        distinct, user_of_bus = np.unique(labels, return_inverse=True)
        if len(distinct) > 1:
            # A result stores the number of users, and must give the same ones again.
            if users in (None, len(distinct)):
                return user_of_bus, f"the users are its {len(distinct)} {kind}"
            break
    parts = users or min(_DEFAULT_PARTS, buses)
    if parts > buses:
        raise InputError(f"{parts} users are too many for a grid of {buses} buses")
    buses_of_user = deal(balances, parts).rows
    if not all(map(len, buses_of_user)):
        buses_of_user = np.array_split(np.concatenate(buses_of_user), parts)
    user_of_bus = np.empty(buses, np.int64)
    for user, own in enumerate(buses_of_user):
        user_of_bus[own] = user
    words = f"the users are {parts} parts by METIS" if parts > 1 else "one user has it all"
    if users is None:
        words = f"it has no areas or zones, so {words}; --users gives another number"
    return user_of_bus, words


def _most_involved(loops: csr_array, users_at_ends: Ints) -> Ints:
    """For each loop, the user that has most of its buses."""
    spans = itertools.pairwise(loops.indptr)
    involved = (users_at_ends[loops.indices[start:stop]].ravel() for start, stop in spans)
    return np.array([np.bincount(users).argmax() for users in involved], np.int64)


def _generator_names(grid: Grid) -> list[str]:
    places = zip(grid.generator_rows, grid.bus_numbers[grid.generator_bus], strict=True)
    return [f"gen {row} at bus {bus}" for row, bus in places]


def _branch_names(grid: Grid) -> list[str]:
    places = zip(grid.branch_rows, grid.bus_numbers[grid.ends], strict=True)
    return [f"branch {row} from {start} to {end}" for row, (start, end) in places]


def _summary(grid: Grid, islands: int, division: str) -> str:
    counts = f"buses {len(grid.load)}, generators {len(grid.costs)}, branches {len(grid.ends)}"
    if islands > 1:
        counts += f", islands {islands}"
    ignored = ", ".join(("taps", "phase shifts", *grid.unknown_fields))
    return f"in service: {counts}; ignored: {ignored}; {division}"
