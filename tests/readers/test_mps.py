import numpy as np
import pytest

import mpiprox as mp
from mpiprox.readers.mps import read_mps
from tests.helpers.sample_files import MPS, SAVED_AS


@pytest.mark.parametrize("saved", SAVED_AS)
def test_mps(write, saved):
    program = read_mps(write("model", SAVED_AS[saved]("Our plan for May\n" + MPS)))
    assert (program.cost.tolist(), program.offset, program.maximise) == ([1, 3], 10, True)
    assert program.matrix.toarray().tolist() == [[2, 1.5], [0, 1], [1, -1]]
    assert np.array(program.row_bounds).tolist() == [[-np.inf, 0.5, 0], [7, 4.5, 0]]
    assert np.array(program.column_bounds).tolist() == [[0, -np.inf], [9, np.inf]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("COLUMNS\n", "COLUMNS\n    M  'MARKER'  'INTORG'\n", "integer variables"),
        (" FR BND", " BV BND", "integer variables, Y"),
        ("1.5", "1,5", "line 12.*'1,5'"),
        ("CAP          1.5", "CAP", "line 12.*missing"),
        ("X         LINK", "X         LYNK", "LYNK"),
        ("ENDATA\n", "", "cut short"),
        ("RANGES", "RANGE", "line 17: RANGE is no section"),
        (
            "X            9.0",
            "X           -3.0",
            "column X has the lower bound 0 and the upper bound -3",
        ),
        ("X         LINK", "X         CAP ", "column X has two coefficients in row CAP"),
        ("GAIN       -10.0", "CAP          8.0", "line 16.*CAP.*contradicts"),
        (" G  NEED", " G  CAP", "row CAP is declared twice"),
        ("ROWS\n", "OBJNAME CAP\nROWS\n", "OBJNAME names CAP"),
        ("NAME ", "*SENSE:Minimize\nNAME ", "set sense ="),
        ("ENDATA", "SOS\n S1 SOS s1 1\nENDATA", "a section SOS"),
    ],
)
def test_bad_mps(write, old, new, words):
    with pytest.raises(mp.InputError, match=words):
        read_mps(write("model.mps", MPS.replace(old, new)))


def everything(program):
    sides = np.array(program.row_bounds).tolist(), np.array(program.column_bounds).tolist()
    matrix = program.matrix.toarray().tolist()
    return program.cost.tolist(), program.offset, program.maximise, matrix, sides


@pytest.mark.parametrize(
    "changes",
    [
        {"OBJSENSE\n    MAX": "OBJSENSE MAXIMIZE"},
        {"OBJSENSE\n    MAX": "OBJSENSE\nmaximise"},
        {"OBJSENSE\n    MAX": "MAX"},
        {"OBJSENSE\n    MAX\n": "", "NAME ": "OBJSENSE\n MAX\nNAME "},
        {"OBJSENSE\n    MAX\n": "", "NAME ": "*SENSE:Maximize\nNAME "},
        {"OBJSENSE\n    MAX\n": "", "SMALL": "LINDO GENERATED MPS FILE ( MAX)"},
        {"ROWS\n": "OBJNAME\n    GAIN\nROWS\n N  OTHER\n", "RHS\n": "    Y OTHER 5\nRHS\n"},
        {"ROWS\n": "OBJNAME GAIN\nROWS\n N  OTHER\n"},
        {" E  LINK\n": " E  LINK\n N  FREE\n", "RANGES": "    RHS FREE 3\nRANGES"},
        {"    RHS  ": "    *RHS*"},
        {"    RHS  ": "         ", "RNG": "   ", "BND": "   "},
        {"RANGES": "    OTHER     CAP          9.0\nRANGES", "ENDATA": " UP OTHER X 1\nENDATA"},
        {"BND       X": "BND NAME", "    X    ": "NAME ", "    RHS  ": "RHS"},
        {"1.5": "0.15D1", " FR BND       Y": " MI BND Y\n UP BND Y 1e30"},
        {" UP BND": " PL BND X\n UP BND", "RANGES\n": "RANGES\n  * wide\n* narrow\n"},
        {"LINK         1.0\n": "LINK         1.0   $ a remark\n"},
        {" G  NEED": " L  NEED", "NEED         0.5": "NEED         4.5"},
        {" G  NEED": " E  NEED", "NEED         0.5": "NEED         4.5", "  4.0": " -4.0"},
    ],
)
def test_ways_of_saying_the_same(write, changes):
    content = MPS
    for old, new in changes.items():
        assert old in content
        content = content.replace(old, new)
    assert everything(read_mps(write("a", content))) == everything(read_mps(write("b", MPS)))


def test_tiny_coefficients_are_kept_and_the_sense_can_be_given(write):
    program = read_mps(write("a", MPS.replace("  1.5", "1e-13")), "min")
    assert (program.matrix[0, 1], program.maximise) == (1e-13, False)


def test_fixed_columns_with_spaces_in_names(write):
    def card(kind, first, *pairs):
        fields = [f"{name:<10}{value:>12}   " for name, value in pairs]
        return f" {kind:<3}{first:<10}{''.join(fields)}".ljust(72) + "CARD0001"

    cards = [
        *("NAME          A PLAN", "OBJSENSE", "    MAX", "ROWS"),
        *map(card, "NLGE", ["THE GAIN", "CAP 1", "CAP 2", "CAP 3"]),
        "COLUMNS",
        card("", "X 1", ("THE GAIN", 1), ("CAP 1", 2)),
        card("", "", ("CAP 3", 1)),
        card("", "X 2", ("THE GAIN", 3), ("CAP 1", 1.5)),
        card("", "X 2", ("CAP 2", 1), ("CAP 3", -1)),
        "RHS",
        card("", "RHS 1", ("CAP 1", 7), ("CAP 2", 0.5)),
        card("", "RHS 1", ("THE GAIN", -10)),
        "RANGES",
        card("", "", ("CAP 2", 4)),
        "BOUNDS",
        card("UP", "", ("X 1", 9)),
        card("FR", "", ("X 2", "")),
        "ENDATA",
    ]
    program = read_mps(write("a", "\n".join(cards)))
    assert everything(program) == everything(read_mps(write("b", MPS)))
    assert program.column_names == ("X 1", "X 2")
    with pytest.raises(mp.InputError, match=r"line 16 .*row CAP 9 is not among the ROWS"):
        read_mps(
            write("a", "\n".join(cards).replace("THE GAIN           -10", "CAP 9              -10"))
        )
