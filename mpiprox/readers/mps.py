"""Linear and quadratic programs in MPS format.

The tests hold this reader to HiGHS. HiGHS is not used itself, because it ignores some ways of
stating the sense and the objective row, and drops what it cannot place without saying where.

The sense comes from OBJSENSE, from PuLP's comment `*SENSE:Maximize`, from LINDO's `(MAX)` after the
name, or from a line MAX below it. If several vectors of RHS, RANGES or BOUNDS set the same entry,
only the first is used. Tiny coefficients are kept.
"""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers import mps_fields
from mpiprox.readers.mps_fields import SectionLine
from mpiprox.readers.mps_quadratics import QuadraticEntries
from mpiprox.readers.text import Text, reading

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sense = Literal["min", "max"]
#: From this size on, a bound or a right-hand side stands for infinity.
_INFINITE = 1e20
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ED][-+]?\d+)?|INF(INITY)?)", re.I | re.ASCII)
_SENSE = re.compile(r"(MIN|MAX)(IMI[SZ]E|IMUM)?", re.I)
# PuLP states the sense in a comment, and LINDO after the name.
_SENSE_ASIDE = re.compile(r"^\*\s*SENSE:\s*(MIN|MAX)|^[^*].*\(\s*(MIN|MAX)\s*\)\s*$", re.I)
_NOT_CONTINUOUS = {"BV", "LI", "UI", "SC", "SI"}
#: What a value belongs to: a row or column, and for a bound 0 if it is lower and 1 if upper.
_Slot = tuple[int, int]


@dataclass(frozen=True)
class LinearProgram:
    """Optimise ⟨cost, x⟩ + offset with `matrix` x within `row_bounds` and x within its own."""

    cost: Floats
    offset: float
    maximise: bool
    matrix: csr_array
    row_bounds: tuple[Floats, Floats]
    column_bounds: tuple[Floats, Floats]
    column_names: tuple[str, ...]
    #: A symmetric Q, if the objective has a further term xᵀQx/2.
    hessian: csr_array | None = None


def read_mps(path: Path, sense: Sense | None = None) -> LinearProgram:
    """A given `sense` overrides the file's."""
    with reading(path, "MPS"):
        text = Text(path)
        failures = []
        for fields in mps_fields.free_fields, mps_fields.fixed_fields:
            parser = _Parser(fields)
            try:
                for line in mps_fields.section_lines(text):
                    parser.take(line)
            except InputError as error:
                failures.append((parser.line, error))
            else:
                return parser.program(sense)
        # The format that got further is the one that the file is in.
        raise max(failures, key=lambda failure: failure[0])[1]


class _Parser:
    """Collects what the lines of a file say, in free or fixed format, and builds the program."""

    def __init__(self, fields: Callable[[SectionLine], list[str]]) -> None:
        self._fields = fields
        #: The number of the last line that was taken.
        self.line = 0
        self._senses: set[str] = set()
        self._objective_name: str | None = None
        self._rows: dict[str, int] = {}
        self._kinds: list[str] = []
        self._columns: dict[str, int] = {}
        self._column = ""
        #: The row, the column and the value of each coefficient.
        self._entries = array("q"), array("q"), array("d")
        self._quadratic = QuadraticEntries()
        #: The columns that a quadratic term is the first to name.
        self._undeclared: list[str] = []
        self._in_integers = False
        self._integers: dict[str, None] = {}
        #: For each of RHS, RANGES and BOUNDS: its named vectors, each with its values.
        self._vectors: dict[str, dict[str, dict[_Slot, float]]] = {}

    def take(self, line: SectionLine) -> None:
        self.line = line.number
        try:
            self._take(line)
        except InputError as error:
            # Only a * in column 1 starts a comment, unless the line can be nothing else.
            if not re.match(r"\s+\*+(\s|$)", line.text):
                shown = " ".join(line.text.split())[:80]
                raise InputError(f"line {line.number} ({shown}): {error}") from None

    def _take(self, line: SectionLine) -> None:
        section = line.section
        text = line.text.strip()
        if section in ("*", "NAME"):
            if stated := _SENSE_ASIDE.search(text):
                self._senses.add((stated[1] or stated[2]).lower())
        elif section.startswith("OBJSEN"):
            if not (stated := _SENSE.fullmatch(text)):
                raise InputError("the sense must be MIN or MAX")
            self._senses.add(stated[1].lower())
        elif section == "OBJNAME":
            self._objective_name = text
        elif section in mps_fields.REFUSED:
            raise InputError(f"it has a section {section}; `lp` takes linear constraints only")
        elif section in mps_fields.QUADRATIC:
            self._require_quadratic_objective(line)
            self._take_quadratic(section, _before_remark(self._fields(line), self._columns))
        elif section == "COLUMNS" and "'MARKER'" in text:
            self._in_integers = "'INTORG'" in text
        elif section in ("ROWS", "LAZYCONS"):
            self._take_row(_before_remark(self._fields(line), {}))
        elif section == "COLUMNS":
            self._take_coefficients(_before_remark(self._fields(line), self._rows))
        elif section == "BOUNDS":
            self._take_bound(_before_remark(self._fields(line), self._columns))
        else:
            fields = _before_remark(self._fields(line), self._rows)
            vector = fields.pop(0) if len(fields) % 2 else ""
            for row, value in self._row_pairs(fields):
                self._set(section, vector, (row, 0), _or_infinite(value))

    def _take_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise InputError("a row needs its type, which is N, L, G or E, and its name")
        if fields[1] in self._rows:
            raise InputError(f"row {fields[1]} is declared twice")
        self._rows[fields[1]] = len(self._kinds)
        self._kinds.append(fields[0].upper())

    def _take_coefficients(self, fields: list[str]) -> None:
        pairs = self._row_pairs(fields[1:])
        self._column = fields[0] or self._column
        column = self._columns.setdefault(self._column, len(self._columns))
        if self._in_integers:
            self._integers[self._column] = None
        rows, columns, values = self._entries
        for row, value in pairs:
            if abs(value) >= _INFINITE:
                raise InputError(f"column {self._column} has an infinite coefficient")
            rows.append(row)
            columns.append(column)
            values.append(value)

    def _row_pairs(self, fields: list[str]) -> list[tuple[int, float]]:
        return [(self._row(name), value) for name, value in _pairs(fields)]

    def _row(self, name: str) -> int:
        if name not in self._rows:
            raise InputError(f"row {name} is not among the ROWS")
        return self._rows[name]

    def _require_quadratic_objective(self, line: SectionLine) -> None:
        if line.subject and self._row(line.subject) != self._objective():
            raise InputError(
                f"{line.section} makes row {line.subject} a quadratic constraint; "
                "`lp` takes linear constraints only"
            )
        if line.section == "QCMATRIX":
            # Solvers disagree on whether it then has the factor 1/2.
            raise InputError("QCMATRIX is for quadratic constraints; an objective takes QMATRIX")

    def _take_quadratic(self, section: str, fields: list[str]) -> None:
        if len(fields) < 3:
            raise InputError("a quadratic term needs two columns and a number")
        pairs = _pairs(fields[1:])
        self._column = fields[0] or self._column
        first = self._quadratic_column(self._column)
        for name, value in pairs:
            if abs(value) >= _INFINITE:
                raise InputError(f"column {self._column} has an infinite coefficient")
            self._quadratic.add(section, first, self._quadratic_column(name), value)

    def _quadratic_column(self, name: str) -> int:
        """A column without coefficients may first appear here, as HiGHS writes it."""
        if name not in self._columns:
            self._undeclared.append(name)
        return self._columns.setdefault(name, len(self._columns))

    def _take_bound(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        rest = fields[1:]
        if kind not in {"UP", "LO", "FX", "FR", "MI", "PL"} | _NOT_CONTINUOUS:
            raise InputError(f"{fields[0]} is no type of bound")
        value = math.nan
        # The vector's name may be left out, and a bound that needs no number may have one.
        has_spare_number = len(rest) == 3 or (
            len(rest) == 2 and rest[0] in self._columns and rest[1] not in self._columns
        )
        if rest and (kind in ("UP", "LO", "FX", "LI", "UI") or has_spare_number):
            value = _or_infinite(_number(rest.pop()))
        if len(rest) not in (1, 2):
            raise InputError("a bound needs its type, a column, and a number")
        vector, name = rest if len(rest) == 2 else ("", rest[0])
        # A column without coefficients may appear here alone.
        column = self._columns.setdefault(name, len(self._columns))
        if kind in _NOT_CONTINUOUS:
            self._integers[name] = None
        if kind in ("LO", "FX", "FR", "MI"):
            self._set("BOUNDS", vector, (column, 0), value if kind in ("LO", "FX") else -math.inf)
        if kind in ("UP", "FX", "FR", "PL"):
            self._set("BOUNDS", vector, (column, 1), value if kind in ("UP", "FX") else math.inf)

    def _set(self, section: str, vector: str, slot: _Slot, value: float) -> None:
        values = self._vectors.setdefault(section, {}).setdefault(vector, {})
        earlier = values.get(slot, value)
        # A column may be made free, and then be bounded.
        if earlier != value and (section != "BOUNDS" or math.isfinite(earlier)):
            raise InputError(f"it contradicts an earlier line, which gave {earlier:g}")
        values[slot] = value

    def _values(self, section: str) -> dict[_Slot, float]:
        """Vectors that set the same thing are alternatives, of which the first counts."""
        vectors = list(self._vectors.get(section, {}).values())
        merged = {slot: value for vector in vectors for slot, value in vector.items()}
        return merged if len(merged) == sum(map(len, vectors)) else vectors[0]

    def program(self, sense: Sense | None) -> LinearProgram:
        if self._integers:
            raise InputError(
                f"it has {len(self._integers)} integer variables, {next(iter(self._integers))} "
                "among them; only continuous problems are convex"
            )
        if not self._columns:
            raise InputError("it has no columns")
        if sense is None and len(self._senses) > 1:
            raise InputError('it says both to minimise and to maximise; set sense = "min" or "max"')
        matrix = self._matrix()
        objective = self._objective()
        cost = np.zeros(len(self._columns))
        offset = 0.0
        if objective is not None:
            cost = matrix[[objective]].toarray()[0]
            offset = 0 - self._values("RHS").get((objective, 0), 0.0)
        if math.isinf(offset):
            raise InputError(f"row {list(self._rows)[objective or 0]} has an infinite constant")
        constraints = np.flatnonzero(np.array(self._kinds, dtype=str) != "N")
        row_names = np.array(list(self._rows), dtype=object)[constraints]
        lower, upper = self._row_bounds()
        column_bounds = np.tile([[0], [math.inf]], len(self._columns))
        for (column, side), value in self._values("BOUNDS").items():
            column_bounds[side, column] = value
        return LinearProgram(
            cost,
            offset,
            sense == "max" if sense else "max" in self._senses,
            matrix[constraints],
            _checked("row", list(row_names), lower[constraints], upper[constraints]),
            _checked("column", list(self._columns), *column_bounds),
            tuple(self._columns),
            self._hessian(),
        )

    def _hessian(self) -> csr_array | None:
        hessian = self._quadratic.matrix(list(self._columns))
        if hessian is not None:
            squares = hessian.diagonal()
            # A convex objective has the square of each column that it uses, so this is a slip.
            for name in self._undeclared:
                if not squares[self._columns[name]]:
                    raise InputError(f"column {name} is not among the COLUMNS")
        return hessian

    def _matrix(self) -> csr_array:
        import scipy.sparse

        rows, columns, values = map(np.array, self._entries)
        order = np.lexsort((rows, columns))
        repeats = (np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)
        for entry in order[1:][repeats]:
            column = list(self._columns)[columns[entry]]
            row = list(self._rows)[rows[entry]]
            raise InputError(f"column {column} has two coefficients in row {row}")
        shape = len(self._rows), len(self._columns)
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def _objective(self) -> int | None:
        """The row that OBJNAME names, or else the first of type N."""
        if self._objective_name is None:
            return self._kinds.index("N") if "N" in self._kinds else None
        row = self._rows.get(self._objective_name)
        if row is None or self._kinds[row] != "N":
            raise InputError(f"OBJNAME names {self._objective_name}, which is no row of type N")
        return row

    def _row_bounds(self) -> tuple[Floats, Floats]:
        sides = self._values("RHS")
        ranges = self._values("RANGES")
        lower, upper = np.zeros((2, len(self._kinds)))
        for row, kind in enumerate(self._kinds):
            side = sides.get((row, 0), 0.0)
            span = ranges.get((row, 0), 0.0 if kind == "E" else math.inf)
            if kind == "L" or (kind == "E" and span < 0):
                lower[row] = -math.inf if math.isinf(span) else side - abs(span)
                upper[row] = side
            else:
                lower[row] = side
                upper[row] = math.inf if math.isinf(span) else side + abs(span)
        return lower, upper


def _before_remark(fields: list[str], names: dict[str, int]) -> list[str]:
    """After the first two fields, a $ starts a remark, unless that field is one of the `names`."""
    for index, field in enumerate(fields):
        if field.startswith("$") and index > 1 and field not in names:
            return fields[:index]
    return fields


def _pairs(fields: list[str]) -> list[tuple[str, float]]:
    if len(fields) % 2:
        raise InputError("a name or a number is missing")
    return [(name, _number(cell)) for name, cell in zip(fields[::2], fields[1::2], strict=True)]


def _number(cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(f"a number is missing, or {cell!r} is not one")
    return float(cell.upper().replace("D", "E"))


def _or_infinite(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) >= _INFINITE else value


def _checked(what: str, names: list[str], lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    for index in np.flatnonzero((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        advice = "; a column is at least 0 unless an LO or MI line says otherwise"
        raise InputError(
            f"{what} {names[index]} has the lower bound {lower[index]:g} and the upper bound "
            f"{upper[index]:g}" + (advice if what == "column" and lower[index] == 0 else "")
        )
    return lower, upper
