"""Linear programs in MPS format, read by HiGHS."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpiprox.arrays import Floats
from mpiprox.errors import InputError
from mpiprox.readers.cells import number
from mpiprox.readers.text import lines, reading

_SECTIONS = {"NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_INFINITIES = {"inf", "infinity"}


@dataclass(frozen=True)
class LinearProgram:
    """Optimise ⟨cost, x⟩ + offset with `matrix` x within `row_bounds` and x within its own."""

    cost: Floats
    offset: float
    maximise: bool
    matrix: Any
    row_bounds: tuple[Floats, Floats]
    column_bounds: tuple[Floats, Floats]
    column_names: list[str]


def read_mps(path: Path) -> LinearProgram:
    import highspy
    import scipy.sparse

    with reading(path, "MPS"), tempfile.TemporaryDirectory() as folder:
        clean, log = Path(folder, "model.mps"), Path(folder, "log")
        _write_checked(path, clean)
        highs = highspy.Highs()
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", 1e-12)
        status = highs.readModel(str(clean))
        # HiGHS only warns of an undefined row or a repeated entry, and drops it.
        complaints = [
            text.partition(":")[2].strip()
            for text in log.read_text(errors="replace").splitlines()
            if text.startswith(("WARNING", "ERROR")) and "fixed format" not in text
        ]
        if complaints or status == highspy.HighsStatus.kError:
            raise InputError(f"not a valid MPS file: {(complaints or ['no reason given'])[0]}")
        model = highs.getModel()
        lp = model.lp_
        whole = [
            name
            for name, kind in zip(lp.col_names_, lp.integrality_, strict=False)
            if kind != highspy.HighsVarType.kContinuous
        ]
        if whole:
            raise InputError(
                f"it has {len(whole)} integer variables, {whole[0]} among them; "
                "only continuous problems are convex"
            )
        if model.hessian_.dim_:
            raise InputError("it has a quadratic objective; `lp` takes linear programs only")
        if not lp.num_col_:
            raise InputError("it has no columns")
        stored = lp.a_matrix_
        matrix = scipy.sparse.csc_array(
            (stored.value_, stored.index_, stored.start_), shape=(lp.num_row_, lp.num_col_)
        )
        return LinearProgram(
            np.array(lp.col_cost_),
            lp.offset_,
            lp.sense_ == highspy.ObjSense.kMaximize,
            matrix.tocsr(),
            (np.array(lp.row_lower_), np.array(lp.row_upper_)),
            (np.array(lp.col_lower_), np.array(lp.col_upper_)),
            list(lp.col_names_),
        )


def _write_checked(path: Path, clean: Path) -> None:
    """Copy the file as plain text, checking its numbers: HiGHS would read '1,5' as 1."""
    section = ""
    with clean.open("w", encoding="utf-8") as out:
        for line, text in lines(path):
            words = text.split()
            if not words or words[0].startswith("*"):
                continue
            heading = words[0].upper()
            if not text[0].isspace() and (len(words) == 1 or heading in ("NAME", "OBJSENSE")):
                section = heading if section or heading in _SECTIONS else ""
            elif section in ("COLUMNS", "RHS", "RANGES", "BOUNDS") and "'MARKER'" not in words:
                _check_numbers(line, section, words)
            if section:
                print(text, file=out)
            if section == "ENDATA":
                return
    raise InputError("it has no ENDATA line; it is cut short, or not an MPS file")


def _check_numbers(line: int, section: str, words: list[str]) -> None:
    if section == "BOUNDS":
        places = [] if words[0].upper() in ("FR", "MI", "PL", "BV") else [-1]
    else:
        places = [-1, -3] if len(words) > 3 else [-1]
    for place in places:
        cell = words[place]
        if number(cell.upper().replace("D", "E")) is None or not cell.isascii():
            if section != "COLUMNS" and cell.lower().lstrip("+-") in _INFINITIES:
                continue
            raise InputError(
                f"line {line} ({' '.join(words)}): a number is missing, or {cell!r} is not one"
            )
