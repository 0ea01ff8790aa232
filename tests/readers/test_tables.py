import gzip

import numpy as np
import pandas as pd
import pytest

import mpiprox as mp
from mpiprox.readers import text
from mpiprox.readers.data_files import open_examples
from tests.helpers.sample_files import (
    CSV,
    LIBSVM,
    SAVED_AS,
    SEMICOLONS,
    X,
    Y,
    assert_clean,
    contents,
)

pytestmark = pytest.mark.usefixtures("either_parser")


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize(
    "content",
    [
        CSV,
        LIBSVM,
        LIBSVM.replace(" 1:", " 0:").replace(" 2:", " 1:").replace(" 3:", " 2:"),
        "Heart study, second batch\n" + LIBSVM,
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        "Measured in May, by us;;;\n;;;\n" + SEMICOLONS + ";;;\n",
        "A title\n" + CSV.replace(",", "\t"),
        "# a comment\n" + CSV.replace(",", "   "),
        CSV.replace(",", " , ").replace("-2", "−2"),
        CSV.replace("\n", ",\n"),
        "# label,p,q,r\n1,1.5,-2,False\n-1,0,0.25,3\n# so far, so good\n1,4,0,-1e-3\n-1,7,8,9.125",
        "\n".join(f"{f'#{n}' if n else ''},{line}" for n, line in enumerate(CSV.splitlines())),
        CSV.partition("\n")[2],
        "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.splitlines()),
        "\n".join(f"{n - 1 if n else ''},{line}" for n, line in enumerate(CSV.splitlines())),
        "\n".join(
            f"row{n} " * (n > 0) + line.replace(",", " ") for n, line in enumerate(CSV.splitlines())
        ),
        "label,p,q,r\n1,1.5,-2,0\n-1,0,0.25,3\n1,4,0,-1e-3\n-1,7,8,9.125",
    ],
)
def test_text_as_people_save_it(write, saved, content):
    assert_clean(write("data.txt", SAVED_AS[saved](content)))


def test_compressed_text_and_legacy_headings(write):
    assert_clean(write("data.csv.gz", gzip.compress(CSV.encode())))
    assert_clean(write("data.csv", CSV.replace("p,", "größe,").encode("cp1252")))


def test_columns_can_be_chosen_and_incomplete_rows_dropped(write):
    rows = [f"town {n},{line},NA" for n, line in enumerate(CSV.splitlines()[1:])]
    path = write("t.csv", "\n".join(["name,p,q,r,kind,age", "x,NA,1,1,1,5", *rows]))
    assert_clean(path, target="kind", features=["p", 3, "R"], missing="drop")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CSV.replace("0.25", ""), r"row 3, column 2 \(q\): the value is missing"),
        (CSV.replace("1.5", "1.5x"), r"row 2, column 1 \(p\): '1.5x' is not a number"),
        (CSV.partition("\n")[2].replace("1.5", "oops"), "row 1, column 1: 'oops'"),
        (CSV.replace("9.125,-1", "9.125"), r"row 5, column 4 \(label\): the value is missing"),
        (CSV.replace("1.5", "inf"), "'inf' is not a number"),
        (CSV + "1,2,3,4,5\n", "row 6 has 5 cells"),
        ("a\tb\n1,234\t1\n2,500\t0\n", "could have a decimal mark or a thousands mark"),
        (SEMICOLONS.replace("9,125", "1.009,125"), "row 5, column 3"),
        ("0,1,2\n5,6,1\n7,8,0\n", "header = true"),
        (LIBSVM.replace("2:8", "2:eight"), "row 4, column 2"),
        (LIBSVM.replace("2:8", "1:8"), "stands twice"),
        (LIBSVM.replace("2:8", "9999999999:8"), "past the limit"),
        ("", "no rows"),
        (b"PK\x03\x04\x00\x00\x00\x00", "not a text file"),
    ],
)
def test_bad_or_doubtful_text_is_named(write, content, words):
    with pytest.raises(mp.InputError, match=f"data.csv: .*{words}"):
        open_examples(write("data.csv", content), {}, classify=True)


def test_text_past_the_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr(text, "LARGEST_TEXT_FILE", 1000)
    for path in write("big.csv", CSV * 99), write("bomb.csv.gz", gzip.compress(CSV.encode() * 99)):
        with pytest.raises(mp.InputError, match="convert it to HDF5"):
            open_examples(path, {}, classify=True)


ROWS, TARGETS = [[1.5, 2], [2.5, 0], [3.5, 1]], [7, 9, 8]
BODY = "1.5,2,7\n2.5,0,9\n3.5,1,8\n"


def labelled(*labels):
    return "".join(f"{label},{row}\n" for label, row in zip(labels, BODY.split(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        "% fat,2020,target\n" + BODY,
        "# of rooms,age,price\n" + BODY,
        "#rooms,age,price\n" + BODY,
        "0,1,label\n" + BODY,
        "0,1,price\n" + BODY,
        "3,2,cat,dog\n" + BODY,
        "3,2,,\np,q,r\n" + BODY,
        "# made in May, by us, 2020\np,q,r\n" + BODY,
        "# the label is last\n" + BODY.replace(",", " "),
        "# label is last\n" + BODY.replace(",", " "),
        "p,q,r\n# 9.5,9,9\n" + BODY + "% the end\n",
        "p,q,r\n" + BODY.replace("2.5", "#,,\n2.5").replace("#,,", "# so far,,"),
        ",Unnamed: 0,p,q,r\n" + labelled("0,0", "1,1", "2,2"),
        ",,p,q,r\n" + labelled("a,1", "a,2", "b,1"),
        ",p,q,r\n" + labelled("one", "#two", "*three"),
        ",0,1,2\n" + labelled(0, 1, 2),
        '"p","q","r"\n' + labelled('"3"', '"1"', '"2"'),
        ",p,q,r\n" + labelled('"two\nlines, and\n# more"', '"a ""b"""', '5" nail'),
        BODY.replace(",2,", " 2\t").replace(",0,", " 0\t").replace(",1,", " 1\t"),
        BODY.replace(",", " ").replace(".", ","),
    ],
)
def test_no_row_is_lost_or_gained(write, content):
    assert contents(write("t.csv", content)) == (ROWS, TARGETS)


@pytest.mark.parametrize(
    ("content", "option", "features"),
    [
        ("0,1\n1.5,7\n2.5,9\n3.5,8\n", {"header": True}, [[1.5], [2.5], [3.5]]),
        ("0,1\n1.5,7\n2.5,9\n3.5,8\n", {"header": False}, [[0], [1.5], [2.5], [3.5]]),
        ("2019,2020\n1.5,7.0\n2.5,9.0\n", {"header": True}, [[1.5], [2.5]]),
        ("size,2020,2021\n" + BODY, {"header": True}, ROWS),
        (labelled(0, 1, 2), {"row_labels": True}, ROWS),
        (labelled(0, 1, 2), {"row_labels": False}, [[n, *row] for n, row in enumerate(ROWS)]),
        (labelled('"1"', '"2"', '"3"'), {"row_labels": True}, ROWS),
        ("id,p,q,r\n" + labelled(4, 5, 9), {"row_labels": True}, ROWS),
        ("p,q,r\n" + labelled(4, 2, 9), {"row_labels": True}, ROWS),
        ("p,q,r\n#0.5,4,4\n" + BODY, {"comments": True}, ROWS),
        (",p,q,r\n" + labelled("a", "% b", "c"), {"comments": False}, ROWS),
        (",p,q,r\n#a,0,0,0\n" + labelled("a", "b", "c"), {"comments": True}, ROWS),
        ("x,y,z,price\n1,2,3,4\n5,6,7,9\n", {"target": "price"}, [[1, 2, 3], [5, 6, 7]]),
        ("age,class,fare\n" + BODY, {"target": "fare"}, ROWS),
        ("target,age,class\n" + BODY, {"target": 3}, ROWS),
        ("label,target,price\n" + BODY, {"target": 3}, ROWS),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(write, content, option, features):
    path = write("t.csv", content)
    with pytest.raises(mp.InputError, match=next(iter(option))):
        contents(path, classify=False)
    assert contents(path, classify=False, **option)[0] == features


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("#DIV/0!,2,10\n" + BODY, "row 1, column 1: '#DIV/0!'"),
        ("p,q,r\n" + BODY + "#VALUE!,#REF!,3\n", r"row 5, column 1 \(p\)"),
        ("#N/A,2,10\n" + BODY, "row 1, column 1: the value is missing"),
        ("*1.5,2,10\n" + BODY, "row 1, column 1"),
        ("oops,cat\n1,dog\n2,cat\n", "row 1, column 1"),
        ("-,-,-\n" + BODY, "row 1, column 1"),
        ("p,label\n1,cat\n2,#NAME?\n3,dog\n", r"row 3, column 2 \(label\)"),
        (",p,q,r\n" + labelled('"Al', "Bo", '"Cy"'), "row 2 opens a quotation mark"),
        (",p,q,r\n" + labelled("Al", '"Bo', "Cy"), "row 3 opens a quotation mark"),
        ("p,q,r\n" + BODY + "0x10,1,1\n", "'0x10' is not a number"),
        ("1 1:2\n-1 1:3\n1 1:4\n-1 1:5\n1 1:6\n-1 0x1:3\n", "row 6: '0x1:3'"),
        ("1 1:2\n-1 1:3\n1 1:4\n-1 1:5\n1 1:6\n-1 1: 2:3\n", "row 6, column 1"),
    ],
)
def test_a_bad_cell_is_never_taken_for_a_header_or_a_comment(write, content, words):
    with pytest.raises(mp.InputError, match=words):
        contents(write("t.csv", content))


def test_truth_values_are_numbers_in_every_row(write):
    path = write("t.csv", "True,False,cat\nFALSE,true,dog\nTrue,True,cat\n")
    assert contents(path) == ([[1, 0], [0, 1], [1, 1]], ["cat", "dog", "cat"])


@pytest.mark.parametrize(
    ("header", "target"),
    [("y,p,q", 0), ("p,y,q", 1), ("x,z,y", 2), ("x,label,y", 1), ("class,p,q", 0)],
)
def test_a_heading_can_name_the_target(write, header, target):
    expected = [float(row.split(",")[target]) for row in BODY.split()]
    assert contents(write("t.csv", f"{header}\n{BODY}"))[1] == expected


def test_libsvm_in_fixed_widths_and_counted_from_an_empty_column(write):
    assert contents(write("d", "1 1:1.00 2: .50\n-1 1:2.00 2: .25\n"))[0] == [[1, 0.5], [2, 0.25]]
    declared = "# Column indices are zero-based\n1 qid:3 1:4\n-1 qid:3 2:5 1:6\n"
    assert contents(write("d", declared))[0] == [[0, 4, 0], [0, 6, 5]]


BIRDS = pd.DataFrame(
    {
        "island": ["Dream", "Biscoe", None, "Dream", "Nord, Øst", "Biscoe"],
        "mass": [3.5, 5.0, 4.0, 3.25, 4.5, 5.5],
        "year": [2009, 2007, 2007, 2009, 2007, 2009],
        "label": ["small", "big", "big", "small", "big", "big"],
    }
)
WRITERS = {
    "t.csv": pd.DataFrame.to_csv,
    "t.csv.zip": pd.DataFrame.to_csv,
    "t.xlsx": pd.DataFrame.to_excel,
    "t.parquet": pd.DataFrame.to_parquet,
}


@pytest.mark.parametrize("name", WRITERS)
def test_text_columns_become_indicators(tmp_path, name):
    WRITERS[name](BIRDS.set_axis([7, 3, 9, 1, 4, 5]), path := tmp_path / name)
    with pytest.raises(mp.InputError, match=r"row 2, .*\(island\).*categorical = true"):
        contents(path)
    with pytest.raises(mp.InputError, match=r'row 4, .*missing = "drop"'):
        contents(path, categorical=True)
    for categorical, columns in (True, ["island"]), (["year", "island"], ["island", "year"]):
        options = {"categorical": categorical, "missing": "drop"}
        names = list(open_examples(path, options, classify=True).names)
        dummies = pd.get_dummies(BIRDS.dropna(), columns=columns, prefix_sep="=")
        assert sorted([*names, "label"]) == sorted(dummies.columns)
        expected = dummies[names].to_numpy(float).tolist(), dummies["label"].tolist()
        assert contents(path, **options) == expected


def test_a_test_file_and_predict_use_the_training_files_indicators(tmp_path):
    BIRDS.dropna().to_csv(tmp_path / "train.csv", index=False)
    new = BIRDS.iloc[[0, 1]].assign(island=["Dream", "Torgersen"])
    new.to_csv(tmp_path / "test.csv", index=False)
    options = {"categorical": True, "features": ["island", "mass"], "test": tmp_path / "test.csv"}
    keys = {"users": 2, "algorithm": "pdhg", "tolerance": 1e-6, "iterations": 10_000}
    run = mp.Experiment({"name": "svm", "C": 100, **options}, tmp_path / "train.csv", **keys).run()[
        "pdhg"
    ]
    assert list(run.named_solution)[:2] == ["island=Biscoe", "island=Dream"]
    assert run.metrics["test accuracy"] == 1
    assert run.predict(new).tolist() == ["small", "big"]


def test_a_column_of_identifiers_is_refused_as_indicators(write):
    rows = "".join(f"id{n},{n % 2}\n" for n in range(1001))
    with pytest.raises(mp.InputError, match="column name has 1,001 different values"):
        contents(write("t.csv", "name,label\n" + rows), categorical=True)


def test_sheets_of_a_workbook(tmp_path):
    table = pd.DataFrame(np.c_[X, Y], columns=["p", "q", "r", "label"])
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        table.iloc[:2].to_excel(book, sheet_name="pilot")
        table.to_excel(book, sheet_name="main", startrow=3, startcol=2, index=False)
        book.sheets["main"]["C1"] = "Measured in May"
        table.assign(q=[1, "oops", 3, 4]).to_excel(book, sheet_name="bad", startrow=3, index=False)
    assert_clean(path, sheet="main")
    assert_clean(path.rename(tmp_path / "no ending"), sheet=2)
    for options, words in [
        ({}, "sheets pilot, main, bad; `sheet` chooses"),
        ({"sheet": "mian"}, "did you mean 'main'"),
        ({"sheet": "bad"}, r"row 6, column 2 \(q\): 'oops'"),
    ]:
        with pytest.raises(mp.InputError, match=words):
            contents(tmp_path / "no ending", **options)


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [("# y p q", ","), ("y p q", "\t"), ("y,p,q", " "), ("# columns: y p q", " ")],
)
def test_a_header_split_unlike_the_rows_still_names_the_target(write, header, delimiter):
    path = write("t.txt", f"{header}\n" + BODY.replace(",", delimiter))
    assert contents(path) == ([[2, 7], [0, 9], [1, 8]], [1.5, 2.5, 3.5])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.txt", "# class vs size\n" + BODY.replace(",", " ")),
        ("t.csv", '"","X","p","q","r"\n' + labelled('"1",1', '"2",2', '"3",3')),
        ("t.csv", ",index,p,q,r\n" + labelled("0,0", "1,1", "2,2")),
        ("t.mat", "".join(f"   {float(cell):.7e}" for cell in [1.5, 2, 7]) + "\n2.5 0 9\n3.5 1 8"),
    ],
)
def test_remarks_repeated_labels_and_matlabs_text(write, name, content):
    assert contents(write(name, content)) == (ROWS, TARGETS)


def test_numbers_with_signs_of_units_are_no_header(write):
    with pytest.raises(mp.InputError, match="row 1, column 1: '1%'"):
        contents(write("t.csv", "1%,2%,7\n" + BODY))


def test_a_column_that_starts_far_down_is_not_taken_for_a_margin(write):
    rows = "p,,label\n" + "1.5,,0\n2.5,,1\n" * 150
    assert contents(write("t.csv", rows))[0] == [[1.5], [2.5]] * 150
    with pytest.raises(mp.InputError, match="row 302, column 2: it has no heading"):
        contents(path := write("t.csv", rows + "3.5,7,1\n"))
    assert contents(path, features="p")[0][-1] == [3.5]


def test_formulas_that_were_never_computed_are_not_taken_for_empty_cells(tmp_path):
    table = pd.DataFrame([[1.5, 2, "=A1+B1"], [2.5, 0, "=A2+B2"]])
    table.to_excel(tmp_path / "t.xlsx", header=False, index=False)
    with pytest.raises(mp.InputError, match="formula in cell C1 has no saved value"):
        contents(tmp_path / "t.xlsx")
