"""Rows of an .npz file, in any order, at a cost that is linear in its size."""

import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.readers.array_files import open_arrays
from mpiprox.readers.data_files import open_examples

X = np.random.default_rng(0).normal(size=(20_000, 3))
Y = np.sign(X[:, 0])
LAYOUTS = {
    "by rows": {"X": X, "y": Y},
    "by columns": {"X": np.asfortranarray(X), "y": Y},
    "targets in a row": {"X": X, "y": Y[None]},
    "one matrix": {"table": np.c_[X, Y]},
}


@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    order=st.sampled_from("CF"),
    dtype=st.sampled_from(["<f8", ">f4", "i2", "U5"]),
    save=st.sampled_from([np.savez, np.savez_compressed]),
)
def test_any_rows_are_those_that_numpy_saved(tmp_path_factory, shape, order, dtype, save):
    array = np.arange(np.prod(shape)).reshape(shape).astype(dtype, order=order)
    save(path := tmp_path_factory.mktemp("npz") / "d.npz", a=array)
    stored = open_arrays(path)["a"]
    for start, stop in np.sort(np.random.default_rng(0).integers(0, shape[0] + 1, (40, 2))):
        np.testing.assert_array_equal(stored.rows(start, stop), array[start:stop])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("shuffled", "most_passes"), [(False, 2.1), (True, 8)])
def test_many_users_cost_few_passes(tmp_path, monkeypatch, layout, shuffled, most_passes):
    np.savez_compressed(path := tmp_path / "d.npz", **LAYOUTS[layout])
    sizes, read = [], zipfile.ZipExtFile.read

    def counted(*arguments):
        sizes.append(len(data := read(*arguments)))
        return data

    monkeypatch.setattr(zipfile.ZipExtFile, "read", counted)
    examples, starts = open_examples(path, {}, classify=True), np.arange(0, len(X), 200)
    for start in np.random.default_rng(0).permutation(starts) if shuffled else starts:
        features, places = examples.take(start, start + 200)
        np.testing.assert_array_equal(features, X[start : start + 200])
        assert [examples.classes[int(place)] for place in places] == Y[start : start + 200].tolist()
    assert 1 <= sum(sizes) / (X.nbytes + Y.nbytes) <= most_passes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("damage", ["a changed byte", "a short member"])
def test_damage_is_refused(tmp_path, order, damage):
    np.save(member := io.BytesIO(), np.array(X, order=order))
    with zipfile.ZipFile(path := tmp_path / "d.npz", "w") as archive:
        archive.writestr("a.npy", member.getvalue()[: -8 if damage == "a short member" else None])
    if damage == "a changed byte":
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    with pytest.raises(mp.InputError, match=r"d\.npz: cannot be read"):
        open_arrays(path)["a"].rows(0, len(X))
