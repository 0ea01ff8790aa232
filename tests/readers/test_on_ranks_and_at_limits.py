"""Files under the real command: read once whatever the ranks, and refused before memory goes."""

import gzip
import resource
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest

import mpiprox as mp
from mpiprox.network.sources import graph_file
from tests.helpers.commands import (
    ENVIRONMENT,
    TIME_OUT,
    assert_refused,
    assert_same_bits,
    python,
    run,
    succeed,
)
from tests.helpers.sample_files import LIBSVM, MPS

SPY = """
import sys
from mpi4py import MPI
from mpiprox.cli import main
from mpiprox.readers.text import Text

def spy(event, arguments):
    if event == "open" and "/in." in str(arguments[0]) and MPI.COMM_WORLD.rank:
        print("opened on another rank:", arguments[0])

def counted(self, path, **details):
    if "/in." in str(path):
        print("read", path.name)
    usual(self, path, **details)

usual, Text.__init__ = Text.__init__, counted
sys.addaudithook(spy)
sys.exit(main())
"""
OPERATORS = """
dimension = 2
users = 5
[problem]
name = "operators"
objective = { name = "WeightedL1", weights = 1, centre = { per_user = "in.b.csv", header = true } }
"""


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("arguments", "files"),
    [
        (
            "--problem svm categorical=true standardise=true test=in.test.csv "
            "--data in.csv --network in.edges",
            "in.csv in.edges in.test.csv",
        ),
        ("--problem lasso features=p,q target=r --data in.csv --users 5", "in.csv"),
        ("--problem logistic --data in.svm --users 7 --algorithm nids", "in.svm"),
        (
            "--problem lp --data in.mps --schedule trace file=in.trace both_ways=true",
            "in.mps in.trace",
        ),
        (
            "--problem lad target=r features=p --data in.csv --users 2 --samples 2",
            "in.csv",
        ),
        ("operators.toml", "in.b.csv"),
    ],
)
def test_root_alone_reads_each_file_once_and_the_bits_are_the_same(
    tmp_path, write, arguments, files
):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(23, 3)), columns=list("pqr"))
    table = table.assign(kind=rng.choice(list("abc"), 23), label=rng.choice(["no", "yes"], 23))
    table.to_csv(tmp_path / "in.csv")
    table[:9].to_csv(tmp_path / "in.test.csv")
    pd.DataFrame(rng.normal(size=(5, 2))).to_csv(tmp_path / "in.b.csv", index=False)
    write("in.svm", LIBSVM)
    write("in.mps", MPS)
    write("in.edges", "a b\nb c\nc d\nd e\n")
    write("in.trace", "0 a b\n1 b c\n2 c d\n")
    write("operators.toml", OPERATORS)
    common = "-c", SPY, "run", *arguments.split(), "--iterations", 20, "--output"
    for ranks in 0, 3:
        done = succeed(python(*common, f"{ranks}.h5", ranks=ranks, cwd=tmp_path))
        seen = [line for line in done.stdout.splitlines() if line.startswith(("read ", "opened "))]
        assert sorted(seen) == [f"read {name}" for name in files.split()]
    assert_same_bits(tmp_path / "0.h5", tmp_path / "3.h5")


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("bad", ["train.csv", "test.csv"])
def test_a_bad_cell_that_root_finds_ends_all_ranks(tmp_path, write, bad):
    for name in "train.csv", "test.csv":
        write(name, "p,label\n1,0\n2,1\n" + "oops,1\n" * (name == bad))
    done = run("--problem", "svm", "test=test.csv", "--data", "train.csv", ranks=3, cwd=tmp_path)
    assert_refused(done, bad, "row 4, column 1")


def tall(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", (10**10, 5), "f8", chunks=(1000, 5))
        file.create_dataset("y", (10**10,), "f8", chunks=(1000,))


def wide(path):
    path.write_text("1 1:1 100000000:1\n-1 1:2\n")


def many_entries(path):
    path.write_text("%%MatrixMarket matrix coordinate pattern symmetric\n6 6 1000000000\n2 1\n")


def many_edges(path):
    path.write_bytes(gzip.compress(b"1 2\n" * 10**6) * 51)


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("make", "flags", "words"),
    [
        (tall, "--problem svm --data", "10,000,000,000 rows"),
        (wide, "--users 2 --problem lasso --data", "100,000,000 features"),
        (many_entries, "--network", "the limit is 50,000,000"),
        (many_edges, "--network", "the limit is 50,000,000"),
    ],
)
def test_limits_are_tested_before_memory_is_taken(tmp_path, make, flags, words):
    make(path := tmp_path / "large")
    done = subprocess.run(
        [sys.executable, "-m", "mpiprox.run", *flags.split(), path],
        cwd=tmp_path,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=TIME_OUT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
    )
    assert_refused(done, str(path), words)


def test_a_compressed_graph_is_measured_before_it_is_parsed(write, monkeypatch):
    monkeypatch.setattr("mpiprox.readers.text.LARGEST_TEXT_FILE", 1000)
    with pytest.raises(mp.InputError, match="GiB of text"):
        graph_file(write("g.gz", gzip.compress(b"1\n" + b"1 2\n" * 999)))


def test_a_workbook_with_a_stray_cell_far_away_is_refused(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame([[1, 2]]).to_excel(book, sheet_name="data")
        book.sheets["data"]["XFD1048576"] = "stray"
    with pytest.raises(mp.InputError, match="reaches to cell XFD1048576"):
        mp.Experiment("lasso", path).run()
