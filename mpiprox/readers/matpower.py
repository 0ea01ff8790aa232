"""Power grids in MATPOWER's case format, versions 1 and 2, as far as DC power flow needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiprox.common.arrays import Bools, Floats, Ints
from mpiprox.common.errors import InputError
from mpiprox.readers.m_files import Constant, MFile, read_m_file
from mpiprox.readers.text import Text, first_bytes, reading

#: The columns that are used, by MATPOWER's headings and counted from 1.
_COLUMNS = {
    "bus": {"bus_i": 1, "type": 2, "Pd": 3, "Gs": 5, "area": 7, "zone": 11},
    "gen": {"bus": 1, "status": 8, "Pmax": 9, "Pmin": 10},
    "branch": {"fbus": 1, "tbus": 2, "r": 3, "x": 4, "rateA": 6, "status": 11},
    "gencost": {"model": 1, "n": 4},
    "dcline": {"status": 3},
}
_ANGLE_COLUMNS = {"angmin": 12, "angmax": 13}
_MAY_BE_INFINITE = "Pmax", "Pmin", "rateA", "angmin", "angmax"
_REFERENCE = 3
_ISOLATED = 4
_POLYNOMIAL = 2
#: Fields of MATPOWER, PowerModels and their extensions that would change the optimum.
_NOT_MODELLED = {
    "constraints of your own": ("A", "l", "u", "zl", "zu", "user_constraints"),
    "costs of your own": ("N", "Cw", "H", "fparm"),
    "callbacks": ("userfcn",),
    "reserves": ("reserves",),
    "limits on interfaces": ("if",),
    "soft limits": ("softlims",),
    "storage": ("storage",),
    "switches": ("switch",),
    "DC grids": ("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"),
    "three-phase grids": ("bus3p", "buslink"),
}
_KNOWN = {*_COLUMNS, "version", "baseMVA", "bus_name", "areas", "gentype", "genfuel"}
_SAVE_AGAIN = "in MATPOWER, savecase('plain.m', loadcase('FILE')) writes the final numbers"


@dataclass(frozen=True)
class Grid:
    """What is in service, on islands that have a generator. Powers are in MW, and angles in
    degrees. A generator or a branch refers to a bus by its place in these arrays."""

    base_mva: float
    bus_numbers: Ints
    #: Empty texts if the case has none.
    bus_names: tuple[str, ...]
    #: Pd + Gs.
    load: Floats
    area: Floats
    zone: Floats
    #: Each generator's row in its table, counted from 1.
    generator_rows: Ints
    generator_bus: Ints
    #: Of shape (generators, 2), like the other limits: the lower and the upper one.
    output_limits: Floats
    #: Of shape (generators, 3): the coefficients of 1, P and P².
    costs: Floats
    branch_rows: Ints
    #: Of shape (branches, 2): the buses from which and to which it runs.
    ends: Ints
    resistance: Floats
    reactance: Floats
    #: inf if there is none.
    rating: Floats
    angle_limits: Floats
    #: The fields of the case that this reader does not know.
    unknown_fields: tuple[str, ...]


class _Table:
    """Some rows of a table of the case, with their lines for messages."""

    def __init__(self, constant: Constant, columns: dict[str, int]) -> None:
        self.name = constant.name
        self._columns = columns
        self.values, self._lines = constant.matrix()
        #: Those of the whole table that are kept, counted from 0.
        self.rows = np.arange(len(self.values))
        needed = max(columns.values())
        if not len(self.values):
            self.values = np.empty((0, needed))
        if (width := self.values.shape[1]) < needed:
            raise InputError(
                f"line {constant.line}: {self.name} has {width} columns, and needs {needed}"
            )

    def __getitem__(self, heading: str) -> Floats:
        return self.column(heading, self._columns[heading])

    def column(self, heading: str, number: int) -> Floats:
        values = self.values[:, number - 1]
        is_bad = np.isnan(values) if heading in _MAY_BE_INFINITE else ~np.isfinite(values)
        self.refuse(is_bad, lambda row: f"has {values[row]} for {heading}")
        return values

    def keep(self, wanted: Bools | Ints) -> None:
        self.values = self.values[wanted]
        self.rows = self.rows[wanted]

    def refuse(self, is_bad: Bools, complaint: Callable[[int], str]) -> None:
        """`complaint` gets the place of the first bad row among those that are kept."""
        if is_bad.any():
            place = int(is_bad.argmax())
            row = self.rows[place]
            raise InputError(
                f"line {self._lines[row]}: row {row + 1} of {self.name} {complaint(place)}"
            )


def read_matpower(path: Path) -> Grid:
    with reading(path, "a MATPOWER case"):
        if first_bytes(path).startswith(b"MATLAB "):
            raise InputError(f"this is a .mat file, and a case is read as text; {_SAVE_AGAIN}")
        file = read_m_file(Text(path), _SAVE_AGAIN)
        fields = _fields(file)
        _refuse_what_is_not_modelled(fields)
        return _grid(fields, is_struct=len(file.outputs) < 2)


def _fields(file: MFile) -> dict[str, Constant]:
    """The parts of the case: the fields of a struct, or in version 1 plain variables."""
    if len(file.outputs) == 1:
        prefixes = [f"{file.outputs[0]}."]
    elif file.outputs:
        prefixes = [""]
    else:
        tables = [name for name in file.constants if name.split(".")[-1] == "bus"]
        prefixes = [name.removesuffix("bus") for name in tables]
    if len(prefixes) > 1:
        raise InputError(f"it holds several cases: {' and '.join(p + 'bus' for p in prefixes)}")
    prefix = prefixes[0] if prefixes else "mpc."
    fields = {
        name.removeprefix(prefix): constant
        for name, constant in file.constants.items()
        if name.startswith(prefix)
    }
    for name in "bus", "baseMVA", "gen", "branch":
        if name not in fields:
            raise InputError(f"it gives no numbers for {prefix}{name}, as a MATPOWER case must")
    if "gencost" not in fields or fields["gencost"].is_empty:
        raise InputError(f"it has no costs in {prefix}gencost, so there is nothing to minimise")
    return fields


def _refuse_what_is_not_modelled(fields: dict[str, Constant]) -> None:
    for name, constant in fields.items():
        for what, names in _NOT_MODELLED.items():
            if name.split(".")[0] in names and not constant.is_empty:
                raise InputError(
                    f"line {constant.line}: {constant.name} is for {what}, which mpiprox does not "
                    "model; delete it to solve the case without"
                )
    if "dcline" in fields:
        lines = _Table(fields["dcline"], _COLUMNS["dcline"])
        lines.refuse(lines["status"] > 0, lambda _: "is in service, and DC lines are not modelled")


def _grid(fields: dict[str, Constant], is_struct: bool) -> Grid:
    bus, gen, branch, gencost = (
        _Table(fields[name], _COLUMNS[name]) for name in ("bus", "gen", "branch", "gencost")
    )
    has_angle_limits = is_struct and _has_angle_limits(fields.get("version"), gen, branch)
    if len(gencost.rows) not in (len(gen.rows), 2 * len(gen.rows)):
        raise InputError(
            f"line {fields['gencost'].line}: {gencost.name} has {len(gencost.rows)} rows for "
            f"{len(gen.rows)} generators"
        )
    names = _bus_names(fields.get("bus_name"), len(bus.rows))
    _check_buses(bus)
    gen.keep(gen["status"] > 0)
    branch.refuse(branch["status"] < 0, lambda _: "has a negative status")
    branch.keep(branch["status"] > 0)
    _keep_buses(bus["type"] != _ISOLATED, bus, gen, branch)
    if not len(gen.rows):
        raise InputError(f"{gen.name} has no generator in service")
    _keep_buses(_are_supplied(bus, gen, branch), bus, gen, branch)
    gencost.keep(gen.rows)
    branch.refuse((branch["r"] == 0) & (branch["x"] == 0), lambda _: "has no impedance")
    branch.refuse(branch["rateA"] < 0, lambda _: "has a negative rateA")

    tops = {name.split(".")[0]: None for name, part in fields.items() if not part.is_empty}
    return Grid(
        base_mva=_base(fields["baseMVA"]),
        bus_numbers=bus["bus_i"].astype(np.int64),
        bus_names=tuple(names[row] for row in bus.rows),
        load=bus["Pd"] + bus["Gs"],
        area=bus["area"],
        zone=bus["zone"],
        generator_rows=gen.rows + 1,
        generator_bus=_places(gen, "bus", bus),
        output_limits=_limits(gen, "Pmin", "Pmax", np.column_stack((gen["Pmin"], gen["Pmax"]))),
        costs=_costs(gencost),
        branch_rows=branch.rows + 1,
        ends=_ends(branch, bus),
        resistance=branch["r"],
        reactance=branch["x"],
        rating=np.where(branch["rateA"] == 0, np.inf, branch["rateA"]),
        angle_limits=_angle_limits(branch, has_angle_limits),
        unknown_fields=tuple(name for name in tops if name not in _KNOWN),
    )


def _base(constant: Constant) -> float:
    values = constant.matrix()[0]
    if values.size != 1 or not 0 < values.item() < np.inf:
        raise InputError(f"line {constant.line}: {constant.name} must be one positive number")
    return values.item()


def _has_angle_limits(version: Constant | None, gen: _Table, branch: _Table) -> bool:
    """Version 1 has none. After its eleventh column come the flows of an earlier solution."""
    width = branch.values.shape[1]
    if version is None:
        # Only version 2 has tables of these widths.
        return width == 13 or (width > 13 and gen.values.shape[1] >= 21)
    stated = version.lines[0][1].strip("'\" ")
    if stated not in ("1", "2"):
        raise InputError(f"line {version.line}: {version.name} must be '1' or '2'")
    if stated == "2" and width == 12:
        raise InputError(f"{branch.name} has a column for angmin, but none for angmax")
    return stated == "2" and width > 12


def _bus_names(constant: Constant | None, buses: int) -> list[str]:
    if constant is None or constant.is_empty:
        return [""] * buses
    if len(names := constant.strings()) != buses:
        raise InputError(
            f"line {constant.line}: {constant.name} has {len(names)} names for {buses} buses"
        )
    return [" ".join(name.split()) for name in names]


def _check_buses(bus: _Table) -> None:
    numbers = bus["bus_i"]
    is_odd = (numbers != np.round(numbers)) | (numbers < 0) | (numbers >= 2**53)
    bus.refuse(is_odd, lambda row: f"has {numbers[row]:g} for the bus's number")
    bus.refuse(
        _are_repeats(numbers), lambda row: f"has the number {numbers[row]:.0f}, like an earlier bus"
    )
    types = bus["type"]
    bus.refuse(~np.isin(types, (1, 2, 3, 4)), lambda row: f"has type {types[row]:g}, not 1 to 4")


def _are_repeats(values: Floats | Ints) -> Bools:
    is_repeat = np.ones(len(values), bool)
    is_repeat[np.unique(values, return_index=True)[1]] = False
    return is_repeat


def _keep_buses(wanted: Bools, bus: _Table, gen: _Table, branch: _Table) -> None:
    """The generators and branches at the other buses go too."""
    gen.keep(wanted[_places(gen, "bus", bus)])
    start, end = _ends(branch, bus).T
    branch.keep(wanted[start] & wanted[end])
    bus.keep(wanted)


def _are_supplied(bus: _Table, gen: _Table, branch: _Table) -> Bools:
    """Whether each bus is on an island with a generator. The others must have no load."""
    import scipy.sparse.csgraph

    ends = _ends(branch, bus)
    graph = scipy.sparse.coo_array((np.ones(len(ends)), ends.T), shape=(len(bus.rows),) * 2)
    island = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    is_further_reference = bus["type"] == _REFERENCE
    is_further_reference[is_further_reference] = _are_repeats(island[is_further_reference])
    bus.refuse(
        is_further_reference, lambda _: "is a second reference bus on its island; give it type 2"
    )
    is_supplied = np.isin(island, island[_places(gen, "bus", bus)])
    bus.refuse(
        ~is_supplied & (bus["Pd"] + bus["Gs"] != 0),
        lambda _: "has a load, but no path to a generator in service; type 4 leaves a bus out",
    )
    return is_supplied


def _ends(branch: _Table, bus: _Table) -> Ints:
    return np.column_stack([_places(branch, end, bus) for end in ("fbus", "tbus")])


def _places(table: _Table, heading: str, bus: _Table) -> Ints:
    """Where the buses that a column names stand among those that are kept."""
    numbers = table[heading]
    table.refuse(
        ~np.isin(numbers, bus["bus_i"]),
        lambda row: f"names bus {numbers[row]:.15g}, which the case lacks",
    )
    order = np.argsort(bus["bus_i"])
    return order[np.searchsorted(bus["bus_i"], numbers, sorter=order)]


def _limits(table: _Table, lower: str, upper: str, limits: Floats) -> Floats:
    low, high = limits.T
    table.refuse(
        (low > high) | (low == np.inf) | (high == -np.inf),
        lambda row: f"leaves no value between {lower} = {low[row]:g} and {upper} = {high[row]:g}",
    )
    return limits


def _angle_limits(branch: _Table, are_given: bool) -> Floats:
    """A limit of 360° or more means none, and so do two limits of 0."""
    if not are_given:
        return np.full((len(branch.rows), 2), (-np.inf, np.inf))
    low, high = (branch.column(heading, number) for heading, number in _ANGLE_COLUMNS.items())
    are_zero = (low == 0) & (high == 0)
    low = np.where(are_zero | (low <= -360), -np.inf, low)
    high = np.where(are_zero | (high >= 360), np.inf, high)
    return _limits(branch, "angmin", "angmax", np.column_stack((low, high)))


def _costs(gencost: _Table) -> Floats:
    models = gencost["model"]
    gencost.refuse(models == 1, lambda _: "is piecewise linear; only polynomials are modelled")
    gencost.refuse(models != _POLYNOMIAL, lambda row: f"has model {models[row]:g}, not 1 or 2")
    counts = gencost["n"]
    given = gencost.values[:, 4:]
    room = given.shape[1]
    gencost.refuse(
        ~np.isin(counts, np.arange(room + 1)),
        lambda row: f"announces {counts[row]:g} coefficients, and has room for {room}",
    )
    by_power = np.zeros((len(counts), max(room, 3)))
    for row, count in enumerate(counts.astype(int)):
        by_power[row, :count] = given[row, :count][::-1]
    is_finite = np.isfinite(np.abs(by_power).max(axis=1))
    gencost.refuse(~is_finite, lambda _: "has a cost that is not finite")
    gencost.refuse(
        np.count_nonzero(by_power[:, 3:], axis=1) > 0,
        lambda _: "is cubic or of a higher degree; only linear and quadratic costs are modelled",
    )
    gencost.refuse(by_power[:, 2] < 0, lambda _: "is concave, so the problem is not convex")
    return by_power[:, :3]
