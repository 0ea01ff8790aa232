"""An MPS file as sections, and their lines as fields: split at spaces, or in fixed columns."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mpiprox.common.errors import InputError
from mpiprox.readers.text import Text

QUADRATIC = {"QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"}
WITH_DATA = {"ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS"} | QUADRATIC
REFUSED = {"CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ"}
_OF_A_ROW = {"QSECTION", "QCMATRIX"}
_STATEMENTS = {"NAME", "OBJSENSE", "OBJSENCE", "OBJNAME"}
_SECTIONS = WITH_DATA | REFUSED | _STATEMENTS | {"ENDATA"}


class SectionLine(NamedTuple):
    """A line of the file, with the section that it stands in."""

    number: int
    #: A comment's section is "*".
    section: str
    text: str
    #: The row that the heading of a QSECTION or a QCMATRIX names.
    subject: str = ""


def section_lines(text: Text) -> Iterator[SectionLine]:
    """Each line below a section's heading. What follows the heading on its line counts as one."""
    section = ""
    subject = ""
    has_ended = False
    has_second_model = False
    is_closed = False
    for line, row in text.lines():
        words = row.split()
        if row.startswith("*"):
            yield SectionLine(line, "*", row)
        elif section == "NAME" and len(words) == 1 and words[0].upper()[:3] in ("MAX", "MIN"):
            yield SectionLine(line, "OBJSENSE", row)
        elif words and _is_heading(row, words, section):
            section = words[0].upper()
            subject = row.strip()[len(section) :].strip()
            has_ended |= section == "ENDATA"
            has_second_model |= has_ended and section == "ROWS"
            is_closed = section == "ENDATA" or (is_closed and section not in QUADRATIC)
            if section in QUADRATIC and has_second_model:
                raise InputError(f"line {line}: {section} follows a second model in the file")
            if section in _STATEMENTS and len(words) > 1 and not has_ended:
                yield SectionLine(line, section, subject)
        elif section in WITH_DATA and len(words) == 1 and row[0].isalpha():
            # The lines below it would be taken for more of the section above.
            raise InputError(f"line {line}: {words[0]} is no section that mpiprox reads")
        # Some writers put the quadratic part after a first ENDATA.
        elif words and section and (not has_ended or section in QUADRATIC | REFUSED):
            yield SectionLine(line, section, row, subject if section in _OF_A_ROW else "")
    if not is_closed:
        raise InputError("it has no ENDATA line; it is cut short, or not an MPS file")


def _is_heading(row: str, words: list[str], section: str) -> bool:
    """Whether a line opens a section. A column may be called NAME, and a vector RHS."""
    if words[0].upper() not in _SECTIONS:
        return False
    if len(words) == 1:
        return not (section == "OBJNAME" and row[0].isspace())
    if words[0].upper() in _OF_A_ROW and len(words) == 2:
        return not row[0].isspace()
    if section in WITH_DATA:
        return not row[0].isspace() and len(words) == 2 and not re.match(r"[-+.\d]", words[1])
    return not row[0].isspace() or section in ("", "NAME")


def free_fields(line: SectionLine) -> list[str]:
    return line.text.split()


def fixed_fields(line: SectionLine) -> list[str]:
    """Names may hold spaces, and a blank one is an empty field. A last number may run on."""
    row = line.text[:72].rstrip()
    if "\t" in row or (row[:1] + row[3:4] + row[12:14] + row[22:24]).strip():
        raise InputError("its fields are not in the columns of the fixed format")
    kind = row[1:3]
    first = row[4:12]
    second = row[14:22]
    rest = row[24:]
    if line.section in ("ROWS", "LAZYCONS"):
        fields = [kind, first]
    elif len(rest.split()) <= 1:
        fields = [kind, first, second, rest] if line.section == "BOUNDS" else [first, second, rest]
    else:
        fields = [first, second, row[24:39], row[39:47], row[47:]]
    fields = [field.strip() for field in fields]
    return fields if fields[-1] else fields[:-1]
