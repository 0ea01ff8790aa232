"""Names are limited in bytes, and the files that we put beside a user's have longer ones."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import mpiprox as mp
from mpiprox.common.file_names import fitted
from mpiprox.engine.progress import Progress
from mpiprox.reporting.page import Page

KEYS = {"users": 6, "dimension": 2, "samples": 1, "iterations": 2, "algorithm": "proximal"}
LONGEST = "実" * 84


@given(st.text(st.characters(codec="utf-8"), max_size=120), st.integers(20, 255))
def test_a_fitted_name_fits_and_keeps_names_apart(stem, room):
    found = fitted(stem, room)
    assert len(found.encode()) <= room
    assert found == stem or len(stem.encode()) > room
    assert fitted(stem + "a", room) != fitted(stem + "b", room)


@pytest.mark.slow
def test_a_result_with_the_longest_name_is_written_resumed_and_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{LONGEST}.h5", f"{LONGEST[:-1]}験.h5"]
    for name in names:
        mp.Experiment(**KEYS, step=1, output=name).run()
    mp.Experiment(**KEYS | {"iterations": 3}, step=1, output=names[0], resume=True).run()
    assert sorted(os.listdir()) == sorted(names)
    assert mp.load(names[0])["proximal-1"].iterations == 3
    assert mp.write_report(names[0]).is_file()


def test_a_figure_with_a_long_name_gets_a_file(tmp_path):
    page = Page("")
    for _ in range(2):
        page.keep(LONGEST * 2, Figure)
    names = [name for name in page.files(Progress(True, False)) if name.endswith(".pdf")]
    assert [(tmp_path / name).write_bytes(b"x") for name in names] == [1, 1]


def test_a_sweep_with_long_labels_in_a_folder_with_the_longest_name(tmp_path):
    path = tmp_path / f"{LONGEST[1:]}.csv"
    path.write_text("source,target\n0,1\n0,2\n0,3\n0,4\n0,5\n")
    experiment = mp.Experiment(**KEYS, step=1)
    mp.sweep(experiment, {"network": ["ring", str(path)]}, output=tmp_path / (LONGEST + "実"))
    assert len(list((tmp_path / (LONGEST + "実")).glob("*.h5"))) == 2


@pytest.mark.parametrize("what", ["run", "report", "sweep"])
def test_a_name_past_the_limit_is_refused(tmp_path, what):
    experiment, path = mp.Experiment(**KEYS), tmp_path / (LONGEST + "実験")
    calls = {
        "run": lambda: mp.Experiment(**KEYS, output=path).run(),
        "report": lambda: mp.write_report(mp.Experiment(**KEYS, step=1).run(), path),
        "sweep": lambda: mp.sweep(experiment, {"seed": [0]}, output=path),
    }
    with pytest.raises(mp.InputError, match="258 bytes, and the limit is 255"):
        calls[what]()
