"""The lines of an MPS file as rows, columns, coefficients and bounds."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Callable

from mpiprox.common.errors import InputError
from mpiprox.readers import mps_fields
from mpiprox.readers.mps_fields import SectionLine
from mpiprox.readers.mps_quadratics import QuadraticEntries

#: From this size on, a bound or a right-hand side stands for infinity.
_INFINITE = 1e20
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ED][-+]?\d+)?|INF(INITY)?)", re.I | re.ASCII)
_SENSE = re.compile(r"(MIN|MAX)(IMI[SZ]E|IMUM)?", re.I)
# PuLP states the sense in a comment, and LINDO after the name.
_SENSE_ASIDE = re.compile(r"^\*\s*SENSE:\s*(MIN|MAX)|^[^*].*\(\s*(MIN|MAX)\s*\)\s*$", re.I)
_NOT_CONTINUOUS = {"BV", "LI", "UI", "SC", "SI"}
#: What a value belongs to: a row or column, and for a bound 0 if it is lower and 1 if upper.
_Slot = tuple[int, int]


class MpsParser:
    """Collects what the lines of a file say, in free or fixed format."""

    def __init__(self, fields: Callable[[SectionLine], list[str]]) -> None:
        self._fields = fields
        #: The number of the last line that was taken.
        self.line = 0
        self.senses: set[str] = set()
        self._objective_name: str | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self._column = ""
        #: The row, the column and the value of each coefficient.
        self.entries = array("q"), array("q"), array("d")
        self.quadratic = QuadraticEntries()
        #: The columns that a quadratic term is the first to name.
        self.undeclared: list[str] = []
        self._in_integers = False
        self.integers: dict[str, None] = {}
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
                self.senses.add((stated[1] or stated[2]).lower())
        elif section.startswith("OBJSEN"):
            if not (stated := _SENSE.fullmatch(text)):
                raise InputError("the sense must be MIN or MAX")
            self.senses.add(stated[1].lower())
        elif section == "OBJNAME":
            self._objective_name = text
        elif section in mps_fields.REFUSED:
            raise InputError(f"it has a section {section}; `lp` takes linear constraints only")
        elif section in mps_fields.QUADRATIC:
            self._require_quadratic_objective(line)
            self._take_quadratic(section, _before_remark(self._fields(line), self.columns))
        elif section == "COLUMNS" and "'MARKER'" in text:
            self._in_integers = "'INTORG'" in text
        elif section in ("ROWS", "LAZYCONS"):
            self._take_row(_before_remark(self._fields(line), {}))
        elif section == "COLUMNS":
            self._take_coefficients(_before_remark(self._fields(line), self.rows))
        elif section == "BOUNDS":
            self._take_bound(_before_remark(self._fields(line), self.columns))
        else:
            fields = _before_remark(self._fields(line), self.rows)
            vector = fields.pop(0) if len(fields) % 2 else ""
            for row, value in self._row_pairs(fields):
                self._set(section, vector, (row, 0), _or_infinite(value))

    def _take_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise InputError("a row needs its type, which is N, L, G or E, and its name")
        if fields[1] in self.rows:
            raise InputError(f"row {fields[1]} is declared twice")
        self.rows[fields[1]] = len(self.kinds)
        self.kinds.append(fields[0].upper())

    def _take_coefficients(self, fields: list[str]) -> None:
        pairs = self._row_pairs(fields[1:])
        self._column = fields[0] or self._column
        column = self.columns.setdefault(self._column, len(self.columns))
        if self._in_integers:
            self.integers[self._column] = None
        rows, columns, values = self.entries
        for row, value in pairs:
            if abs(value) >= _INFINITE:
                raise InputError(f"column {self._column} has an infinite coefficient")
            rows.append(row)
            columns.append(column)
            values.append(value)

    def _row_pairs(self, fields: list[str]) -> list[tuple[int, float]]:
        return [(self._row(name), value) for name, value in _pairs(fields)]

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise InputError(f"row {name} is not among the ROWS")
        return self.rows[name]

    def _require_quadratic_objective(self, line: SectionLine) -> None:
        if line.subject and self._row(line.subject) != self.objective():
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
            self.quadratic.add(section, first, self._quadratic_column(name), value)

    def _quadratic_column(self, name: str) -> int:
        """A column without coefficients may first appear here, as HiGHS writes it."""
        if name not in self.columns:
            self.undeclared.append(name)
        return self.columns.setdefault(name, len(self.columns))

    def _take_bound(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        rest = fields[1:]
        if kind not in {"UP", "LO", "FX", "FR", "MI", "PL"} | _NOT_CONTINUOUS:
            raise InputError(f"{fields[0]} is no type of bound")
        value = math.nan
        # The vector's name may be left out, and a bound that needs no number may have one.
        has_spare_number = len(rest) == 3 or (
            len(rest) == 2 and rest[0] in self.columns and rest[1] not in self.columns
        )
        if rest and (kind in ("UP", "LO", "FX", "LI", "UI") or has_spare_number):
            value = _or_infinite(_number(rest.pop()))
        if len(rest) not in (1, 2):
            raise InputError("a bound needs its type, a column, and a number")
        vector, name = rest if len(rest) == 2 else ("", rest[0])
        # A column without coefficients may appear here alone.
        column = self.columns.setdefault(name, len(self.columns))
        if kind in _NOT_CONTINUOUS:
            self.integers[name] = None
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

    def values(self, section: str) -> dict[_Slot, float]:
        """Vectors that set the same thing are alternatives, of which the first counts."""
        vectors = list(self._vectors.get(section, {}).values())
        merged = {slot: value for vector in vectors for slot, value in vector.items()}
        return merged if len(merged) == sum(map(len, vectors)) else vectors[0]

    def objective(self) -> int | None:
        """The row that OBJNAME names, or else the first of type N."""
        if self._objective_name is None:
            return self.kinds.index("N") if "N" in self.kinds else None
        row = self.rows.get(self._objective_name)
        if row is None or self.kinds[row] != "N":
            raise InputError(f"OBJNAME names {self._objective_name}, which is no row of type N")
        return row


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
