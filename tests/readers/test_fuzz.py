"""Damaged text gets a message of our own: no traceback, no hang, and the same from both parsers."""

import random

import pytest

import mpiprox as mp
from mpiprox.network.schedules import Trace
from mpiprox.network.sources import graph_file
from mpiprox.readers.mps import read_mps
from tests.helpers.sample_files import CSV, LIBSVM, MPS, SEMICOLONS, contents

PIECES = [
    *",;|\t \n\r\"'#%*:{}()$-+.eE0159\0\x1a\xa0²٣é",
    *[
        "",
        "\n\n",
        "NA",
        "nan",
        "1e999",
        "9" * 5000,
        "True",
        "label",
        "#REF!",
        "qid:",
        "RHS",
        "sep=;",
    ],
]
TABLES = [
    CSV,
    SEMICOLONS,
    LIBSVM * 2,
    CSV.replace(",", " "),
    "# p q\n1 2\n3 4\n5 7\n",
    ',p,kind,y\n"a",True,x,cat\n"b, c",False,z,dog\n"d",True,x,cat\n',
    "3,2,cat,dog\n1.5,2.5,0\n2.5,0.5,1\n3.5,1.5,0\n",
]
GRAPHS = [
    "1 2 {'weight': 0.25}\n2 3 {'weight': 0.5}\n3 1 {}\n",
    "source,target,weight\na,b,1\nb,c,2\nc,a,3\n",
    ",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\n",
    "0 1 0 0 1\n1 0 1 0 0\n0 1 0 1 0\n0 0 1 0 1\n1 0 0 1 0\n",
    "% bip\n1 2\t1\n2 3\t1\n",
    "(0, 0) (0, 1) (1, 1)\n(0, 1) (1, 1)\n(1, 1)\n",
    "a 2\nb {}\nc {}\nb 0\nc 0\n",
    '"k" "from" "to"\n"1" 0 4 5\n"2" 1 5 6\n',
]
ROUNDS = 1500
BANNERS = [f"{mark}{filling * 79}\n" * 300 for mark in "#%" for filling in (mark, "-", f" {mark}")]
WIDE = "".join(
    ",".join(form.format(column) for column in range(10_000)) + "\n"
    for form in ("g{}", "{}.5", "{}", "-{}.25")
)


def damaged(samples, seed):
    rng = random.Random(seed)
    content = rng.choice(samples)
    for _ in range(rng.randint(1, 4)):
        at, lines = rng.randint(0, len(content)), content.splitlines(keepends=True) or [""]
        if rng.random() < 0.8:
            content = content[:at] + rng.choice(PIECES) + content[at + rng.choice([0, 1, 1, 6]) :]
        else:
            content = "".join(
                rng.choices(lines, k=len(lines)) if at % 2 else lines[: at % len(lines)]
            )
    return content


def outcome(read, path, **options):
    try:
        return read(path, **options)
    except mp.InputError as error:
        message = str(error)
    # That is how an exception is reported that no reader foresaw.
    assert "cannot be read" not in message, (path.read_text(), options)
    return message


def options_for(seed, *more):
    choices = (
        {},
        {},
        {"header": True},
        {"header": False},
        {"comments": False},
        {"row_labels": True},
        *more,
    )
    return random.Random(-seed).choice(choices)


@pytest.mark.slow
def test_tables(write, monkeypatch):
    read = 0
    for seed in range(ROUNDS):
        path = write("t.csv", damaged(TABLES, seed))
        options = options_for(seed, {"missing": "drop", "categorical": True})
        careful = outcome(contents, path, **options)
        with monkeypatch.context() as patch:
            patch.setattr("mpiprox.readers.text.SMALL_FILE", 0)
            assert outcome(contents, path, **options) == careful, (path.read_text(), options)
        read += not isinstance(careful, str)
    assert read > ROUNDS / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("read", "samples", "more"),
    [
        (graph_file, GRAPHS, [{"form": form} for form in ("edges", "adjacency", "matrix")]),
        (Trace, GRAPHS[-1:], []),
        (read_mps, [MPS, MPS.replace("CAP  ", "CAP 1").replace("CAP\n", "CAP 1\n")], None),
    ],
)
def test_graphs_traces_and_programs(write, read, samples, more):
    outcomes = [
        outcome(
            read,
            write("f", damaged(samples, seed)),
            **{} if more is None else options_for(seed, *more),
        )
        for seed in range(ROUNDS)
    ]
    assert 0 < sum(isinstance(found, str) for found in outcomes) < ROUNDS


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("read", "samples", "rounds"),
    [
        (contents, [banner + table for banner in BANNERS for table in TABLES], 60),
        (graph_file, [banner + graph for banner in BANNERS for graph in GRAPHS], 60),
        (contents, [WIDE], 5),
    ],
    ids=["tables below banners", "graphs below banners", "10,000 columns"],
)
def test_long_banners_and_wide_tables(write, read, samples, rounds):
    outcomes = [outcome(read, write("f", damaged(samples, seed))) for seed in range(rounds)]
    assert not all(isinstance(found, str) for found in outcomes)
