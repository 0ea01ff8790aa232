"""The checksum of a user's code and data."""

import importlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.common.checksums import checksum
from tests.helpers.commands import python, succeed
from tests.helpers.edits import LATE_EDITS, METHOD_FILE, from_text


@pytest.mark.parametrize("make", LATE_EDITS.values(), ids=LATE_EDITS)
def test_the_checksum_tells_an_edit_from_a_copy(make):
    assert checksum(make(1)) == checksum(make(1)) != checksum(make(2))


def test_a_global_that_is_only_named_like_an_attribute_is_no_edit():
    one, other = (from_text(f"x = {n}\ndef read(state): return state.x", "read") for n in (1, 2))
    assert checksum(one) == checksum(other)


def test_a_module_that_a_function_imports_from_a_package_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_package").mkdir()
    (tmp_path / "own_package" / "__init__.py").touch()
    importlib.invalidate_caches()
    read = from_text("def read(_):\n from own_package import helper\n return helper.A", "read")
    found = set()
    for value in 1, 1, 2:
        (tmp_path / "own_package" / "helper.py").write_text(f"A = {value}")
        found.add(checksum(read))
    assert len(found) == 2


VALUES = st.recursive(
    st.none() | st.integers() | st.text(max_size=3) | st.floats(allow_nan=False),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=3)
    ),
    max_leaves=6,
)


@given(VALUES, VALUES)
def test_plain_values_have_equal_checksums_just_if_they_are_equal(one, other):
    assert checksum(one) == checksum(json.loads(json.dumps(one)))
    assert (checksum(one) == checksum(other)) == (repr(one) == repr(other))


def test_using_built_in_operators_is_no_edit():
    a, b = np.arange(6.0).reshape(3, 2) + np.eye(3, 2), np.array([1.0, -1, 1])
    objectives = [mp.LeastSquares(a, b), mp.Logistic(a, b) + mp.WeightedL1(), mp.Hinge(a, b)]
    sets = [mp.Balls([[0, 0]], [5]), mp.Box(-3, 3), mp.Simplex()]
    problem = mp.Problem([mp.User(f, [c]) for f, c in zip(objectives, sets, strict=True)])
    before = checksum(problem)
    methods = ["proximal", "subgradient", "pdhg", "primal-dual"]
    mp.Experiment(problem, algorithm=methods, step=1, iterations=5).run()
    assert checksum(problem) == before


def test_the_checksum_is_the_same_in_every_process():
    script = (
        f"{METHOD_FILE}\nfrom mpiprox.common.checksums import checksum\nprint(checksum(Mine()))"
    )
    found = {succeed(python("-c", script, PYTHONHASHSEED=seed)).stdout for seed in "12"}
    assert len(found) == 1
