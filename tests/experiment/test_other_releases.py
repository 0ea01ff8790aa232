"""Files that another release began resume, unless the user's code was edited."""

import contextlib
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.experiment import sameness
from mpiprox.results.atomic_file import AtomicFile
from tests.helpers import own_code, sparse_quadratic
from tests.helpers.commands import RELEASED, assert_same_bits
from tests.helpers.edits import files_in


@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_a_released_file_with_own_code_resumes_unless_that_was_edited(tmp_path, folder):
    keys = {"output": shutil.copy(RELEASED / folder / "own_code.h5", tmp_path), "resume": True}
    with pytest.raises(mp.InputError, match="has changed"):
        own_code.experiment(slip=0.1, **keys).run()
    for iterations in 40, 50:
        resumed = own_code.experiment(iterations=iterations, **keys).run()
    fresh = own_code.experiment(iterations=50).run()
    np.testing.assert_allclose(resumed["Damped-1"].x, fresh["Damped-1"].x, rtol=1e-12)


def test_a_released_sweep_with_own_code_is_not_redone_unless_that_was_edited(tmp_path):
    folder = Path(shutil.copytree(RELEASED / "format_2" / "own_sweep", tmp_path / "s"))
    before, summary = files_in(folder), mp.load(folder).summary()
    assert own_code.sweep(folder).summary().file.tolist() == summary.file.tolist()
    assert files_in(folder) == before
    assert not set(own_code.sweep(folder, slip=0.1).summary().file) & set(before)


@pytest.mark.parametrize("what", ["mpiprox 9.9", "Python"])
def test_a_new_version_is_no_edit(tmp_path, monkeypatch, too_long_to_replay, what):
    keys = {"output": tmp_path / "r.h5", "resume": True}
    own_code.experiment(iterations=10, **keys).run()
    own_code.sweep(tmp_path / "s")
    before = files_in(tmp_path / "s")
    monkeypatch.setattr(sameness, "checksum", lambda *_: "from other bytecode or attributes")
    if what == "Python":
        monkeypatch.setattr("platform.python_version", lambda: "3.99.0")
    else:
        monkeypatch.setattr(sameness, "THIS_RELEASE", what)
    assert_same_bits(own_code.experiment(**keys).run(), own_code.experiment().run())
    own_code.sweep(tmp_path / "s")
    assert files_in(tmp_path / "s") == before


def test_the_version_is_later_than_that_of_every_released_file():
    def number(text):
        return tuple(map(int, text.removeprefix("mpiprox ").split(".")))

    for path in RELEASED.glob("format_*/*.h5"):
        with h5py.File(path, locking=False) as file:
            assert number(file.attrs["package"]) < number(mp.__version__)


@pytest.mark.parametrize("release", [None, "mpiprox 0.0.1"])
@pytest.mark.parametrize(
    ("algorithm", "damage", "cause"),
    [("primal-dual", "lost", "has no"), ("pdhg", "lost", "has no"), ("pdhg", "cut", "other rows")],
)
def test_only_another_releases_solver_goes_on_without_its_duals(
    tmp_path, capsys, release, algorithm, damage, cause
):
    keys = {"algorithm": algorithm, "output": (path := tmp_path / "r.h5"), "resume": True}
    sparse_quadratic.experiment(iterations=20, **keys).run()
    with contextlib.closing(AtomicFile(path)) as output, output.revision(fresh=False) as file:
        parts = file["checkpoint"][algorithm]
        if damage == "lost":
            del parts[next(iter(parts))]
        else:
            for dataset in parts["row_duals"].values():
                dataset.resize(1, axis=0)
        if release:
            file.attrs["begun_by"] = release
    longer = sparse_quadratic.experiment(iterations=30, **keys)
    if release:
        assert longer.run()[algorithm].iterations == 30
        assert capsys.readouterr().err.count(f"from its estimates alone: {release} began") == 1
    else:
        with pytest.raises(mp.InputError, match=f"cannot resume run {algorithm}: .*{cause}"):
            longer.run()


def test_a_user_that_was_pickled_without_todays_attributes_still_runs():
    user = mp.User(mp.Huber(1, centre=[3, 4]))
    for name in "coordinates", "contribution", "auxiliaries", "_mentions":
        delattr(user, name)
    problem = mp.Problem([pickle.loads(pickle.dumps(user))])
    np.testing.assert_allclose(mp.solve_centrally(problem).x, [3, 4], atol=1e-6)
