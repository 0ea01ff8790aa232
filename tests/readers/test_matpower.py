"""MATPOWER cases as people write and save them."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.readers.matpower import read_matpower
from tests.helpers.grids import TRIANGLE

INF = np.inf
EXPECTED = {
    "base_mva": 100,
    "bus_numbers": [10, 20, 30],
    "bus_names": ["", "", ""],
    "load": [0, 0, 150],
    "area": [1, 2, 2],
    "zone": [1, 1, 1],
    "generator_rows": [1, 2],
    "generator_bus": [0, 1],
    "output_limits": [[0, 200], [0, 300]],
    "costs": [[5, 10, 0], [0, 30, 0]],
    "branch_rows": [1, 2, 3],
    "ends": [[0, 1], [0, 2], [1, 2]],
    "resistance": [0, 0, 0],
    "reactance": [0.1, 0.1, 0.1],
    "rating": [INF, 70, INF],
    "angle_limits": [[-INF, INF]] * 3,
    "unknown_fields": [],
}
HEADER = "function mpc = triangle\n"
VERSION = "mpc.version = '2';\n"
LIMITS = "1\t-360\t360;"


def changed(*pairs, text=TRIANGLE):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new)
    return text


def added(table, *rows, text=TRIANGLE):
    """With these rows at the top of a table."""
    return changed(f"{table} = [\n", f"{table} = [\n" + "".join(f"{r};\n" for r in rows), text=text)


def read(path):
    return {name: np.asarray(value).tolist() for name, value in vars(read_matpower(path)).items()}


SAME = {
    "plain": TRIANGLE,
    "Windows": b"\xef\xbb\xbf" + changed("\n", "\r\n").encode(),
    "old Mac": changed("\n", "\r"),
    "UTF-16": TRIANGLE.encode("utf-16"),
    "Latin-1 comment": ("% Carlos Sánchez\n" + TRIANGLE).encode("latin-1"),
    "gzip": gzip.compress(TRIANGLE.encode()),
    "commas": changed("\n\t", "\n", "\t", ","),
    "commas and spaces": changed("\n\t", "\n", "\t", ", ", ";\n", ",\n", "100,\n", "100\n"),
    "no semicolons": changed(";", ""),
    "one line": HEADER + TRIANGLE.removeprefix(HEADER).replace("\n", " "),
    "continued": changed("= [", "= ... it's [ here\n [ ...", "\t230", " ...\n230"),
    "comments": changed(";\n", "; % it's ] 5; mpc.bus = 1 ...\n% 1 2 3\n"),
    "Octave": changed(";\n", "; # 1 ]\n", "'2'", '"2"') + "endfunction\n",
    "block comments": changed("\t20\t2", "%{\n 1 2\n  %{\n ]\n %}\n 3\n%}\n%{ a line\n\t20\t2"),
    "dead code": TRIANGLE + "%{\nmpc.gen(1, 9) = 5;\n%}\n% mpc.gen(1, 9) = 5;\nreturn;\nend",
    "spellings": changed("147.5", "+1.475E2", "0.1\t", ".1\t", "\t70", "\t7d1", "\t200", "\t200."),
    "unused columns": changed("230", "NaN", "1.1", "Inf"),
    "another name": changed("mpc", "grid"),
    "header with brackets": changed(HEADER, "function [ mpc ] = triangle()\n"),
    "script": changed(HEADER, "", "mpc", "ppc"),
    "assigned twice": changed(VERSION, VERSION + "mpc.baseMVA = 1; mpc.gen = [1 2];\n"),
    "another variable": TRIANGLE + "old.baseMVA = 1;\nfixed = 0;\n",
    "solved": changed("0.9;", "0.9 20 0 0 0;", "360;", "360 1 2 3 4 0 0 0 0;"),
    "no version": changed(VERSION, ""),
    "no angle columns": changed(LIMITS, "1;"),
    "angle limits of zero": changed(LIMITS, "1 0 0;"),
    "infinite limits": changed(LIMITS, "1 -Inf inf;", "0.1\t0\t0\t", "0.1\t0\tInf\t"),
    "version 1, solved": changed("'2'", "'1'", LIMITS, "1 5 6 -5 -6;"),
    "version 1, as variables": changed(
        *(HEADER, "function [baseMVA, bus, gen, branch, areas, gencost] = triangle\n"),
        *(VERSION, "areas = [1 10];\n", "mpc.", "", LIMITS, "1 5 6 -5 -6;"),
    ),
    "reactive costs": changed("30\t0;\n", "30\t0;\n1 0 0 1 0 0 0;\n2 0 0 3 -1 0 0;\n"),
    "costs of two lengths": changed("3\t0\t10\t5;", "4 0 0 10 5;", "3\t0\t30\t0;", "2 30 0 7 7;"),
    "harmless fields": TRIANGLE + "mpc.genfuel = {'a}%'; 'b;'};\nmpc.A = [];\nmpc.storage = [\n];",
    "DC line out of service": TRIANGLE + "mpc.dcline = [10 20 0 5 5];",
}


@pytest.mark.parametrize("name", SAME)
def test_it_is_the_same_case(write, name):
    assert read(write("case.m", SAME[name])) == EXPECTED


def test_names_are_text_and_unknown_fields_are_told(write):
    names = "mpc.bus_name = {\n'O''Hare  50% ];';\n \"Malmö...\"; % 'no'\n''};\nmpc.gizmo.a = 1;"
    assert read(write("case.m", TRIANGLE + names)) == EXPECTED | {
        "bus_names": ["O'Hare 50% ];", "Malmö...", ""],
        "unknown_fields": ["gizmo"],
    }


def test_what_is_out_of_service_is_left_out_and_the_rest_keeps_its_row(write):
    buses = "7 4 9 0 0 0 1 1 0 1 1 1 1", "8 3 0 0 0 0 1 1 0 1 1 1 1", "9 1 0 0 0 0 1 1 0 1 1 1 1"
    text = added("bus", *buses)
    text = added("gen", "7 0 0 0 0 1 1 1 9 0", "8 0 0 0 0 1 1 0 1 2", text=text)
    text = added("gencost", "1 0 0 1 0 0 0", "2 0 0 3 -1 0 0", text=text)
    branches = (f"{ends} 0 1 0 0 0 0 0 0 {on} 0 0" for ends, on in [("7 10", 1), ("8 9", 1)])
    text = added("branch", *branches, "9 10 0 0 0 0 0 0 0 0 0 0 0", text=text)
    found = read(write("case.m", text + "mpc.bus_name = {'a' 'b' 'c' 'd' 'e' 'f'};"))
    rows = {"generator_rows": [3, 4], "branch_rows": [4, 5, 6], "bus_names": ["d", "e", "f"]}
    assert found == EXPECTED | rows


def test_one_angle_limit_of_zero_is_a_limit(write):
    found = read(write("case.m", changed(LIMITS, "1 0 400;")))
    assert found["angle_limits"] == [[0, INF]] * 3


CONVERSION = "[PQ, PV, ...\n REF] = idx_bus;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
REFUSED = [
    (TRIANGLE + "mpc.gen(2, PMAX) = 5;", "line 22: `mpc.gen(2, PMAX) = 5` is code"),
    (TRIANGLE + CONVERSION, "line 24: `mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3` is"),
    (TRIANGLE + "mpc = scale_load(2, mpc);", "line 22: `mpc = scale_load(2, mpc)` is code"),
    (TRIANGLE + "if 0, mpc.baseMVA = 1; end", "line 22: `if 0` is code"),
    (TRIANGLE + "return\nmpc.baseMVA = 1;", "line 22: `return` is code"),
    (TRIANGLE + "function other\nmpc.baseMVA = 1;", "line 22: `function other` is code"),
    (TRIANGLE + "mpc = [];", "line 22: `mpc = []` is code"),
    (TRIANGLE + "a = {1}'; mpc.gen(1) = 20; b = {2}';", "`mpc.gen(1) = 20` is code"),
    (HEADER + "mpc = loadcase('case9');", "line 2: `mpc = loadcase('case9')` is code"),
    (changed("0.9;\n];", "0.9;\n] / 1e3;"), "line 4: `mpc.bus = [ 10 3 0"),
    (changed("0.9;\n];", "0.9;\n]';"), "line 4: `mpc.bus = [ 10 3 0"),
    (changed("= 100;", "= 50/3;"), "line 3: `mpc.baseMVA = 50/3` is code"),
    (changed("147.5", "150 - 2.5"), "line 7: mpc.bus has '-', which is not a plain number"),
    (changed("147.5", "1_47"), "line 7: mpc.bus has '1_47'"),
    (changed("0.1", "0,1"), "line 14: mpc.branch has '0,1' among numbers"),
    (changed("\t147.5", ",,"), "line 7: mpc.bus has no number between two commas"),
    (changed("147.5", ""), "line 7: this row of mpc.bus has 12 numbers, and the first has 13"),
    (changed("147.5", "NaN"), "line 7: row 3 of mpc.bus has nan for Pd"),
    (TRIANGLE[:-4], "line 18: this [ is never closed"),
    (TRIANGLE + "];", "line 22: this ] closes nothing"),
    (TRIANGLE + "%{\n", "line 22: this comment is never closed"),
    ("", "no numbers for mpc.bus"),
    ("x,y\n1,2\n", "no numbers for mpc.bus"),
    (b"MATLAB 5.0 MAT-file\0\0", "this is a .mat file"),
    (changed(HEADER, "old.bus = [1];\n"), "several cases: old.bus and mpc.bus"),
    (changed("mpc.gencost", "cost"), "no costs in mpc.gencost"),
    (changed("'2'", "'3'"), "line 2: mpc.version must be"),
    (changed("= 100;", "= 0;"), "line 3: mpc.baseMVA must be one positive number"),
    (
        changed("\t0;\n\t20\t0", ";\n\t20\t0", "300\t0", "300"),
        "mpc.gen has 9 columns, and needs 10",
    ),
    (changed(LIMITS, "1 -30;"), "none for angmax"),
    (changed("\t20\t2", "\t10\t2"), "line 6: row 2 of mpc.bus has the number 10, like an earlier"),
    (changed("\t20\t2", "\t2.5\t2"), "has 2.5 for the bus's number"),
    (changed("\t20\t2", "\t20\t5"), "has type 5"),
    (changed("\t20\t2", "\t20\t3"), "line 6: row 2 of mpc.bus is a second reference bus"),
    (added("bus", "5 1 9 0 0 0 1 1 0 1 1 1 1"), "line 5: row 1 of mpc.bus has a load, but no path"),
    (changed("\t20\t30", "\t20\t31"), "line 16: row 3 of mpc.branch names bus 31"),
    (changed("100\t1\t", "100\t0\t"), "no generator in service"),
    (changed("300\t0", "300\t301"), "line 11: row 2 of mpc.gen leaves no value between Pmin"),
    (changed(LIMITS, "1 9 8;"), "leaves no value between angmin = 9 and angmax = 8"),
    (changed("0.1\t0\t70", "0\t0\t70"), "line 15: row 2 of mpc.branch has no impedance"),
    (changed("\t70", "\t-70"), "has a negative rateA"),
    (changed("2\t0\t0\t3\t0\t30", "1 0 0 1 0 30"), "line 20: row 2 of mpc.gencost is piecewise"),
    (changed("3\t0\t10\t5", "4 1 0 10 5", "30\t0;", "30 0 0;"), "row 1 of mpc.gencost is cubic"),
    (changed("3\t0\t30", "3\t-1\t30"), "row 2 of mpc.gencost is concave"),
    (changed("3\t0\t30", "3\t0\tInf"), "has a cost that is not finite"),
    (changed("3\t0\t30", "4\t0\t30"), "announces 4 coefficients, and has room for 3"),
    (added("gencost", "2 0 0 3 0 0 0"), "mpc.gencost has 3 rows for 2 generators"),
    (TRIANGLE + "mpc.bus_name = {'a'};", "1 names for 3 buses"),
    ((TRIANGLE + "mpc.bus_name = {'é' 'b' 'c'};").encode("latin-1"), "line 22 is not UTF-8"),
    (TRIANGLE + "mpc.dcline = [10 20 1 5];", "line 22: row 1 of mpc.dcline is in service"),
    (TRIANGLE + "mpc.A = [1 0 0];", "line 22: mpc.A is for constraints of your own"),
    (TRIANGLE + "mpc.storage = [10 0];", "mpc.storage is for storage"),
    (TRIANGLE + "mpc.reserves.req = 150;", "mpc.reserves.req is for reserves"),
]


@pytest.mark.parametrize(("text", "words"), REFUSED, ids=[words for _, words in REFUSED])
def test_it_is_refused_by_name_and_line(write, text, words):
    with pytest.raises(mp.InputError, match=f"case.m: .*{re.escape(words)}"):
        read_matpower(write("case.m", text))


@given(st.randoms(use_true_random=True))
def test_any_layout_that_matlab_allows_gives_the_same_case(tmp_path_factory, random):
    gaps = [" ", "\t ", ", ", " , ", " ...\n", " ... ]'\n\t"]
    row_ends = [";", "\n", ";\n\n", " % 1; ]\n", ";\n%{\n1 2 ]\n%}\n"]
    text = re.sub(r";\n(?=[\t\]])\t?", lambda _: random.choice(row_ends), TRIANGLE)
    text = re.sub(r"(?<=\d)\t", lambda _: random.choice(gaps), text)
    path = tmp_path_factory.getbasetemp() / "layout.m"
    path.write_text(text)
    assert read(path) == EXPECTED


def test_a_damaged_file_gets_a_message_of_ours_or_is_read(write):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        place = rng.integers(len(TRIANGLE))
        piece = rng.choice([*"[]{}();,'\"%=.-\n 9", "...", "Inf", "[]", ""])
        try:
            read_matpower(write("case.m", TRIANGLE[:place] + piece + TRIANGLE[place + 2 :]))
        except mp.InputError as error:
            refused += 1
            assert "cannot be read" not in str(error)  # noqa: PT017
    assert 100 < refused < 300
