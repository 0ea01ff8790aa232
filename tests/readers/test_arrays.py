import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mpiprox as mp
from mpiprox.network.sources import graph_file
from mpiprox.readers.data_files import open_examples
from tests.helpers.sample_files import X, Y, assert_clean, contents


def matlab_73(path, sparse):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y"] = np.array([Y])
        if sparse:
            matrix, group = scipy.sparse.csc_array(X), file.create_group("X")
            group.attrs["MATLAB_sparse"] = len(X)
            group.update(
                data=matrix.data, ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8")
            )
        else:
            file["X"] = X.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(features=X, labels=np.array(Y, dtype=np.int8))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("d.npz", lambda path: np.savez(path, X=X, y=Y)),
        (
            "d.npz",
            lambda path: np.savez_compressed(path, A=np.asfortranarray(X), b=np.c_[Y], x=X[0]),
        ),
        ("d.npz", lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(np.c_[X, Y]))),
        ("d.npy", lambda path: np.save(path, np.c_[X, Y].astype(">f8"))),
        ("d.h5", hdf5),
        ("d.mat", lambda path: scipy.io.savemat(path, {"X": X, "y": Y})),
        ("d.mat", lambda path: scipy.io.savemat(path, {"X": scipy.sparse.csc_array(X), "y": Y})),
        ("d.mat", lambda path: matlab_73(path, sparse=False)),
        ("d.mat", lambda path: matlab_73(path, sparse=True)),
    ],
)
def test_array_files(tmp_path, name, save):
    save(tmp_path / name)
    assert_clean(tmp_path / name)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_pickles_are_never_loaded(tmp_path):
    trap = np.array([[Trap(tmp_path / "sprung")] * 2])
    np.save(tmp_path / "d.npy", trap)
    np.savez(tmp_path / "d.npz", X=trap, y=[1])
    for name in "d.npy", "d.npz":
        with pytest.raises(mp.InputError, match="objects"):
            open_examples(tmp_path / name, {}, classify=False).take(0, 1)
    assert not (tmp_path / "sprung").exists()


WORDS = ["cat", "mouse", "cat", "mouse"]
UNRELATED = {
    "note": "made in May",
    "settings": {"k": 3, "names": np.array(["a", 1], dtype=object)},
    "z": 1j * X,
    "x": 5,
    "empty": np.zeros((0, 0)),
}


@pytest.mark.parametrize("unrelated", [{}, UNRELATED])
@pytest.mark.parametrize(
    ("variables", "targets"),
    [
        ({"X": X, "y": Y, "Y": np.arange(4)}, Y),
        ({"X": X, "Y": Y, "y": 7}, Y),
        ({"A": X, "b": Y, "y": np.arange(4)}, Y),
        ({"X": X, "y": scipy.sparse.csc_array(np.c_[Y])}, Y),
        ({"X": X, "y": scipy.sparse.csc_array([Y])}, Y),
        ({"X": X, "y": np.array(Y) > 0}, [1, 0, 1, 0]),
        ({"X": X, "y": np.array(WORDS)}, WORDS),
        ({"X": X, "y": np.array(WORDS, dtype=object)}, WORDS),
        ({"X": X, "y": np.array(Y, dtype=object)}, Y),
        ({"X": X, "y": "MFMF"}, list("mfmf")),
    ],
)
def test_matlab_targets(tmp_path, variables, targets, unrelated):
    scipy.io.savemat(path := tmp_path / "d.mat", unrelated | variables, do_compression=True)
    assert contents(path) == (X.tolist(), targets)


def test_one_matrix_among_other_variables_has_its_target_last(tmp_path):
    scipy.io.savemat(path := tmp_path / "d.mat", {"table": np.c_[X, Y], "note": "May 5th", "n": 4})
    assert_clean(path)
    scipy.io.savemat(path, {"table": X, "outcome": Y})
    with pytest.raises(mp.InputError, match="`features` and `target` name others"):
        contents(path)
    assert_clean(path, features="table", target="outcome")
    assert_clean(path, target="outcome")


def test_an_object_that_scipy_cannot_list_does_not_matter(tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    flags = element(6, np.array([17, 0], "<u4").tobytes())
    opaque = flags + b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    scipy.io.savemat(path := tmp_path / "d.mat", {"X": X, "y": Y})
    path.write_bytes(path.read_bytes() + element(14, opaque + element(14, b"")))
    assert_clean(path)


@pytest.mark.parametrize("name", ["d.mat", "d.dat"])
def test_matlab_versions_are_told_by_content(tmp_path, name):
    matlab_73(path := tmp_path / name, sparse=False)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM")
    assert_clean(path)
    with path.open("wb") as file:
        scipy.io.savemat(file, {"X": X, "y": Y})
    assert_clean(path)


def test_matlab_4(tmp_path):
    scipy.io.savemat(path := tmp_path / "d.mat", {"X": X, "y": Y, "note": "May"}, format="4")
    assert_clean(path)


def test_matlab_73_text_and_empty_sparse_matrices(tmp_path):
    def variable(file, name, data, kind):
        file[name] = data
        file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name]

    def letters(*words):
        return np.array([[ord(letter) for letter in word] for word in words], "u2").T

    matlab_73(path := tmp_path / "d.mat", sparse=False)
    with h5py.File(path, "r+") as file:
        cells = [variable(file, f"#refs#/{n}", letters(w), "char").ref for n, w in enumerate(WORDS)]
        variable(file, "cells", np.array([cells], dtype=h5py.ref_dtype), "cell")
        variable(file, "padded", letters(*(word.ljust(5) for word in WORDS)), "char")
        variable(file, "object", np.arange(4, dtype="u4")[None], "categorical")
        file["zeros/jc"] = np.zeros(2, "u8")
        file["zeros"].attrs["MATLAB_sparse"] = 4
    assert_clean(path)
    for name, targets in ("cells", WORDS), ("padded", WORDS), ("zeros", [0] * 4):
        assert contents(path, target=name)[1] == targets
    with pytest.raises(mp.InputError, match=r"MATLAB categorical.*cellstr"):
        contents(path, target="object")


def test_a_matrix_among_other_variables_is_a_network(tmp_path):
    ring = np.roll(np.eye(4), 1, 0)
    scipy.io.savemat(path := tmp_path / "g.mat", {"Adj": ring, "n": 4, "note": "a ring"})
    np.testing.assert_array_equal(graph_file(path).matrix().toarray(), ring)
    scipy.io.savemat(path, {"Adj": ring, "back": ring.T})
    with pytest.raises(mp.InputError, match="`array` names"):
        graph_file(path)
    np.testing.assert_array_equal(graph_file(path, array="back").matrix().toarray(), ring.T)


def test_a_target_of_the_wrong_length_does_not_make_the_last_feature_the_target(tmp_path):
    scipy.io.savemat(path := tmp_path / "d.mat", {"X": X, "outcome": Y[:3]})
    with pytest.raises(mp.InputError, match="`features` and `target` name others"):
        contents(path)
