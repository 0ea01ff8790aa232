"""The constants that a MATLAB or Octave `.m` file assigns. The file is read, and never run.

Any other statement could change them, so a file that has one is refused.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.readers.text import Line, Text

_STRING = r"""'(?:[^']|'')*'|"(?:[^"]|"")*\""""
# After a name or a closing bracket, ' transposes.
_MARK = re.compile(rf"""(?<=[\w\])}}.])'|{_STRING}|\.\.\.|[%#'"\[\](){{}};,]""")
#: What is not just numbers and their separators, in a line of a table.
_UNUSUAL = re.compile(r"""\.\.\.|['"\[\](){}]""")
_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[Ii]nf|NaN|nan)"
_NUMBERS = re.compile(rf"(?:{_NUMBER}(?: |$))*+", re.ASCII)
_HEADER = re.compile(r"function\b\s*\[?([\w\s,]*)\]?\s*=[^=]*")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*=\s*(.*)")
_CONSTANT = re.compile(rf"\[[^\[\]]*\]|\{{[^{{}}]*\}}|{_NUMBER}|''|true|false", re.ASCII)
_CHANGE_OF_A_FIELD = re.compile(r"\w+\.[\w.]+\s*(\(.*\))?\s*[-+*/]?=")
_ENDINGS = "end", "endfunction", "return"
_CLOSING = {"[": "]", "(": ")", "{": "}"}

#: Its lines without comments. One that goes on after `...` has been joined with the next.
_Statement = list[Line]


@dataclass(frozen=True)
class Constant:
    """What stands to the right of a `=`. It is parsed only if it is asked for."""

    name: str
    lines: list[Line]

    @property
    def line(self) -> int:
        return self.lines[0][0]

    @property
    def is_empty(self) -> bool:
        return not any(text.strip("[]{};, \t") for _, text in self.lines)

    def strings(self) -> list[str]:
        for line, text in self.lines:
            # That is how `Text` shows a byte that is not UTF-8.
            if re.search(r"\\x[89a-f][0-9a-f]", text):
                raise InputError(f"line {line} is not UTF-8; save the file as UTF-8")
        quoted = (found for _, text in self.lines for found in re.findall(_STRING, text))
        return [text[1:-1].replace(2 * text[0], text[0]) for text in quoted]

    def matrix(self) -> tuple[Floats, list[int]]:
        """The numbers, and the line of each row."""
        rows: list[list[float]] = []
        lines = []
        for line, text in self.lines:
            for part in text.strip().strip("[]").split(";"):
                if not (row := self._numbers(line, part)):
                    continue
                if rows and len(row) != len(rows[0]):
                    raise InputError(
                        f"line {line}: this row of {self.name} has {len(row)} numbers, and the "
                        f"first has {len(rows[0])}"
                    )
                rows.append(row)
                lines.append(line)
        return np.array(rows).reshape(len(rows), -1 if rows else 0), lines

    def _numbers(self, line: int, row: str) -> list[float]:
        where = f"line {line}: {self.name} has"
        if "," in row:
            if re.search(r",\s*,", row):
                raise InputError(f"{where} no number between two commas")
            if re.search(r"\d\s+[-+.\d]", row) and (pair := re.search(r"\S*\d,\d\S*", row)):
                raise InputError(
                    f"{where} {_shortened(pair[0])!r} among numbers that spaces set apart; write a "
                    "decimal point, or a space after the comma"
                )
        cells = row.replace(",", " ").split()
        joined = " ".join(cells)
        if not _NUMBERS.fullmatch(joined):
            cell = next(cell for cell in cells if not _NUMBERS.fullmatch(cell))
            raise InputError(f"{where} {_shortened(cell)!r}, which is not a plain number")
        return list(map(float, joined.lower().replace("d", "e").split()))


@dataclass(frozen=True)
class MFile:
    #: The names that its function returns; none if it is a script.
    outputs: list[str]
    #: By names such as `mpc.bus`. Of two assignments to one name the later counts, as in MATLAB.
    constants: dict[str, Constant]


def read_m_file(text: Text, advice: str) -> MFile:
    """`advice` ends the message for a file with code."""
    statements = list(_statements(text))
    outputs: list[str] = []
    if statements and (header := _HEADER.fullmatch(_joined(statements[0]))):
        outputs = header[1].replace(",", " ").split()
        del statements[0]
    while statements and _joined(statements[-1]) in _ENDINGS:
        del statements[-1]
    constants: dict[str, Constant] = {}
    code = []
    for statement in statements:
        constant = _constant(statement)
        # Giving a whole struct a value would wipe its fields.
        if constant and not any(name.startswith(f"{constant.name}.") for name in constants):
            constants[constant.name] = constant
        else:
            code.append((statement[0][0], _joined(statement)))
    # A file that assigns nothing is no MATLAB at all, which the caller can say better.
    if code and (constants or any("=" in words for _, words in code)):
        changes = (pair for pair in code if _CHANGE_OF_A_FIELD.match(pair[1]))
        line, words = next(changes, code[0])
        raise InputError(
            f"line {line}: `{_shortened(words)}` is code, and mpiprox never runs a file; {advice}"
        )
    return MFile(outputs, constants)


def _constant(statement: _Statement) -> Constant | None:
    line, first = statement[0]
    if not (assignment := _ASSIGNMENT.fullmatch(first.strip())):
        return None
    lines = [(line, assignment[2]), *statement[1:]]
    without_words = " ".join(re.sub(_STRING, "''", text) for _, text in lines)
    return Constant(assignment[1], lines) if _CONSTANT.fullmatch(without_words.strip()) else None


def _joined(statement: _Statement) -> str:
    return " ".join(text for _, text in statement).strip()


def _shortened(code: str) -> str:
    words = " ".join(code[:200].split())
    return words if len(words) <= 70 else f"{words[:70]}…"


def _statements(text: Text) -> Iterator[_Statement]:
    splitter = _Splitter()
    for line, content in _outside_block_comments(text):
        yield from splitter.take(line, content)
    yield from splitter.finish()


def _outside_block_comments(text: Text) -> Iterator[Line]:
    """%{ and %} count only on lines of their own, and may be nested."""
    opened: list[int] = []
    for line, content in text.lines():
        mark = content.strip()
        if mark in ("%{", "#{"):
            opened.append(line)
        elif not opened:
            yield line, content
        elif mark in ("%}", "#}"):
            opened.pop()
    if opened:
        raise InputError(f"line {opened[0]}: this comment is never closed by %}}")


class _Splitter:
    """Cuts lines into statements, which end at a `;`, a `,` or a line's end outside brackets."""

    def __init__(self) -> None:
        self._statement: _Statement = []
        #: The brackets that are open, each with its line.
        self._open: list[Line] = []
        #: The parts of a line that `...` continues.
        self._parts: list[Line] = []

    def take(self, line: int, content: str) -> Iterator[_Statement]:
        """The statements that end in this line."""
        if content.lstrip().startswith(("%", "#")):
            return
        start = 0
        end = content.find("%") if "%" in content else len(content)
        is_table_row = self._open and "#" not in content and not _UNUSUAL.search(content, 0, end)
        if not is_table_row:
            end = len(content)
            for found in _MARK.finditer(content):
                mark = found[0]
                if mark == "...":
                    self._parts.append((line, content[start : found.start()]))
                    return
                if mark in ("%", "#"):
                    end = found.start()
                    break
                if mark in (";", ",") and not self._open:
                    yield from self._end_line(line, content[start : found.start()])
                    start = found.end()
                self._follow_brackets(line, mark)
        yield from self._end_line(line, content[start:end])

    def finish(self) -> Iterator[_Statement]:
        if self._open:
            line, bracket = self._open[0]
            raise InputError(f"line {line}: this {bracket} is never closed; is the file cut short?")
        yield from self._end_line(0, "")

    def _follow_brackets(self, line: int, mark: str) -> None:
        if mark in _CLOSING:
            self._open.append((line, mark))
        elif self._open and mark == _CLOSING[self._open[-1][1]]:
            self._open.pop()
        elif mark in _CLOSING.values():
            raise InputError(f"line {line}: this {mark} closes nothing")

    def _end_line(self, line: int, rest: str) -> Iterator[_Statement]:
        parts = [part for part in (*self._parts, (line, rest)) if part[1].strip()]
        self._parts = []
        if parts:
            self._statement.append((parts[0][0], _joined(parts)))
        if self._statement and not self._open:
            yield self._statement
            self._statement = []
