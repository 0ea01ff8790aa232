"""Reading large text files, beside pandas and scikit-learn.

Our time covers checking the file, parsing it, and taking all of its rows as arrays. Each reader
uses as many threads as it does by default.

The whole command makes ten proximal iterations of lasso on a CSV file of 200,000 rows. On the
machine of docs/performance.md it takes 2.2 s on one rank, and 3.6 s on eight. The cost of the text
is that time less the same on a .npy file. As a difference of noisy times, it shows only that more
ranks add little.
"""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import figure, in_turns, launch, measure, require_same
from mpiprox.readers.data_files import open_examples

FEATURES = 50


def run(quick):
    rows = 2000 if quick else 500_000
    with tempfile.TemporaryDirectory() as folder:
        found = measure(1, "reading.parsers", folder=folder, rows=rows, rounds=1 if quick else 5)
        found += _whole_runs(Path(folder), 2 * rows // 5, rounds=1 if quick else 5)
    return {"figures": found}


def _table(rows):
    return np.random.default_rng(0).normal(size=(rows, FEATURES + 1))


def _write_csv(path, table):
    import pyarrow
    from pyarrow import csv

    csv.write_csv(pyarrow.table({f"c{n}": column for n, column in enumerate(table.T)}), path)


def _ours(path):
    examples = open_examples(path, {}, classify=False)
    return examples.take(0, examples.rows)[0]


def _compared(what, path, theirs, table, rounds, at_most):
    features = _ours(path)
    require_same(
        what, features.toarray() if hasattr(features, "toarray") else features, table[:, :-1], 0
    )
    seconds = in_turns({"mpiprox s": lambda: _ours(path), "theirs s": lambda: theirs(path)}, rounds)
    return figure(what, seconds["mpiprox s"] / seconds["theirs s"], at_most=at_most, **seconds)


def parsers(folder, rows, rounds):
    found, table, path = [], _table(rows), Path(folder, "data")
    shape = f"{rows:,} × {FEATURES}"
    if importlib.util.find_spec("pandas"):
        import pandas

        for digits, values in ("17 digits", table), ("4 decimals", table.round(4)):
            _write_csv(path, values)
            what = f"CSV of {shape}, {digits}, time against pandas"
            found.append(_compared(what, path, pandas.read_csv, values, rounds, at_most=2))
    if importlib.util.find_spec("sklearn"):
        from sklearn.datasets import dump_svmlight_file, load_svmlight_file

        values = table.round(6)
        dump_svmlight_file(values[:, :-1], values[:, -1], str(path), zero_based=False)
        what = f"LIBSVM of {shape}, time against scikit-learn"
        found.append(_compared(what, path, load_svmlight_file, values, rounds, at_most=1))
    return found


def _whole_runs(folder, rows, rounds):
    """What the text costs a whole run is its time beyond that of the same run on a .npy file."""
    if not importlib.util.find_spec("pandas"):
        return []
    import pandas

    _write_csv(folder / "t.csv", table := _table(rows))
    np.save(folder / "t.npy", table)

    def lasso(name, ranks):
        # One run with few records, or their passes over the data would hide the reading.
        flags = "--problem lasso --users 8 --algorithm proximal --step 1 --iterations 10 "
        flags += f"--record-every 10 --force --output {folder / 'out.h5'}"
        return lambda: launch(ranks, "-m", "mpiprox.run", *flags.split(), "--data", folder / name)

    runs = {(name, ranks): lasso(name, ranks) for name in ("t.csv", "t.npy") for ranks in (1, 8)}
    seconds = in_turns(runs | {"pandas": lambda: pandas.read_csv(folder / "t.csv")}, rounds)
    return [
        figure(
            f"lasso on {rows:,} rows, ranks {ranks}: the CSV's cost against pandas",
            (seconds["t.csv", ranks] - seconds["t.npy", ranks]) / seconds["pandas"],
            at_most=2,
            **{"whole run s": seconds["t.csv", ranks], "pandas s": seconds["pandas"]},
        )
        for ranks in (1, 8)
    ]
