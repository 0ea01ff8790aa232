"""MATPOWER cases for tests, and their DC power flow in CVXPY, with angles as in the textbooks."""

import re
from typing import NamedTuple

import numpy as np

from tests.helpers.commands import ROOT

#: Two cases of PGLib-OPF v23.07, unchanged. Each states its authors and its licence, CC BY 4.0.
PGLIB = ROOT / "tests" / "problems" / "grids"

#: The line from 10 to 30 is full. So 60 MW come from bus 10 at 10, and 90 from bus 20 at 30.
#: One more MW at bus 30 takes two more from bus 20 and one less from bus 10, which costs 50.
TRIANGLE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	10	3	0	0	0	0	1	1	0	230	1	1.1	0.9;
	20	2	0	0	0	0	2	1	0	230	1	1.1	0.9;
	30	1	147.5	0	2.5	0	2	1	0	230	1	1.1	0.9;
];
mpc.gen = [
	10	0	0	0	0	1	100	1	200	0;
	20	0	0	0	0	1	100	1	300	0;
];
mpc.branch = [
	10	20	0	0.1	0	0	0	0	0	0	1	-360	360;
	10	30	0	0.1	0	70	0	0	0	0	1	-360	360;
	20	30	0	0.1	0	0	0	0	0	0	1	-360	360;
];
mpc.gencost = [
	2	0	0	3	0	10	5;
	2	0	0	3	0	30	0;
];
"""


def random_case(seed, buses=12, areas=3, islands=1, odd=False):
    """A feasible case with some full lines. An `odd` one also has parts out of service, negative
    and zero reactances, dispatchable loads and tight angles."""
    rng = np.random.default_rng(seed)
    numbers = rng.choice(900, buses, replace=False) + 1
    bus = np.zeros((buses, 13))
    bus[:, 0] = numbers
    bus[:, 1] = np.where(np.arange(buses) < islands, 3, 1)
    bus[:, 2] = rng.uniform(10, 60, buses)
    bus[:, 4] = rng.uniform(0, 2, buses)
    bus[:, 6] = 10 + np.arange(buses) * areas // buses
    bus[:, 10] = 1

    # Bus j is on island j % islands. Each is joined to an earlier one, and some to another.
    later = [*range(islands, buses), *rng.integers(islands, buses, buses // 2)]
    ends = [rng.permutation([j, rng.choice(np.arange(j % islands, j, islands))]) for j in later]
    branch = np.zeros((len(ends), 13))
    branch[:, :2] = numbers[np.array(ends)]
    branch[:, 2] = rng.uniform(0, 0.05, len(ends))
    branch[:, 3] = rng.uniform(0.05, 0.3, len(ends))
    branch[:, 5] = rng.uniform(15, 80, len(ends)) * (rng.random(len(ends)) < 0.8)
    branch[:, 8:] = 0.97, 2, 1, -360, 360

    # A dear generator at every bus could serve its load, and a few cheap ones compete with them.
    places = np.concatenate((np.arange(buses), rng.integers(0, buses, 3)))
    gen = np.zeros((len(places), 10))
    gen[:, 0] = numbers[places]
    gen[:, 7:9] = 1, 400
    gencost = np.zeros((len(places), 7))
    gencost[:, [0, 3]] = 2, 3
    gencost[:, 4:] = rng.uniform((0.02, 30, 0), (0.2, 50, 99), (len(places), 3))
    gencost[buses:, 5] -= 25

    if odd:
        gen[-1, 7] = 0
        gen[-2, 8:] = 0, -50
        gencost[-2, 5] = 70
        branch[0, 11:] = 0, 0
        branch[1, 11:] = -1, 0
        branch[2, 11:] = -360, 1.5
        branch[-1, 10] = 0
        branch[-2, 2:4] = 0.1, 0
        branch[-2, 11:] = -0.5, 1
        branch[-3, 3] = -0.02
        branch[-3, 11:] = -0.2, 0.6
        bus = np.vstack((bus, [901, 4, 50, *bus[0, 3:]]))
        branch = np.vstack((branch, [901, *branch[0, 1:]]))
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    text = "function mpc = generated\nmpc.version = '2';\nmpc.baseMVA = 50;\n"
    for name, table in tables.items():
        rows = "".join("\t".join(map(repr, row)) + ";\n" for row in table.tolist())
        text += f"mpc.{name} = [\n{rows}];\n"
    return text


class Optimum(NamedTuple):
    cost: float
    dispatch: dict
    flows: dict
    prices: dict


def optimum(text):
    """For a plainly written case with three cost coefficients."""
    import cvxpy as cp

    text = re.sub("%.*", "", text)
    base = float(re.search(r"baseMVA = (.*);", text)[1])
    tables = {
        name: np.array([row.split() for row in rows.split(";")[:-1]], float)
        for name, rows in re.findall(r"mpc\.(\w+) = \[(.*?)\]", text, re.S)
    }
    buses = {int(row[0]): row for row in tables["bus"] if row[1] != 4}
    angle = {n: cp.Constant(0) if row[1] == 3 else cp.Variable() for n, row in buses.items()}
    surplus = {n: -(row[2] + row[4]) / base for n, row in buses.items()}
    cost = 0
    limits = []
    dispatch = {}
    for k, (row, costs) in enumerate(zip(tables["gen"], tables["gencost"], strict=True), 1):
        if row[7] > 0 and row[0] in buses:
            power = cp.Variable()
            dispatch[f"gen {k} at bus {row[0]:.0f}"] = base * power
            surplus[row[0]] += power
            limits += [power <= row[8] / base, power >= row[9] / base]
            cost += costs[4] * base**2 * power**2 + costs[5] * base * power + costs[6]
    flows = {}
    for k, (start, end, r, x, _, rate, *_, status, low, high) in enumerate(tables["branch"], 1):
        if status and start in buses and end in buses:
            across = angle[start] - angle[end]
            flow = x / (r**2 + x**2) * across
            flows[f"branch {k} from {start:.0f} to {end:.0f}"] = base * flow
            surplus[start] -= flow
            surplus[end] += flow
            if rate:
                limits.append(cp.abs(flow) <= rate / base)
            if low or high:
                limits += [across >= np.radians(low), across <= np.radians(high)]
    balances = {f"bus {n}": own == 0 for n, own in surplus.items()}
    program = cp.Problem(cp.Minimize(cost), [*limits, *balances.values()])
    program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11, tol_feas=1e-10)
    assert program.status == "optimal"
    return Optimum(
        program.value,
        {name: float(power.value) for name, power in dispatch.items()},
        {name: float(flow.value) for name, flow in flows.items()},
        {name: -float(row.dual_value) / base for name, row in balances.items()},
    )
