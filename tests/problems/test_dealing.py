"""Dealing a sparse matrix's rows out to users."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mpiprox.problems.dealing import deal
from tests.helpers.mps_programs import band


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.integers(0, 200),
    columns=st.integers(1, 60),
    users=st.integers(1, 70),
    density=st.sampled_from([0, 0.01, 0.05, 0.3]),
    full=st.tuples(st.integers(0, 3), st.integers(0, 3)),
    seed=st.integers(0, 99),
)
def test_any_matrix_is_dealt_whole_and_in_silence(capfd, rows, columns, users, density, full, seed):
    pattern = np.random.default_rng(seed).random((rows, columns)) < density
    pattern[: full[0]] = True
    pattern[:, : full[1]] = True
    dealing = deal(scipy.sparse.csr_array(pattern), users)

    assert len(dealing.rows) == len(dealing.columns) == users
    assert sorted(np.concatenate(dealing.rows)) == list(range(rows))
    for own_rows, own_columns in zip(dealing.rows, dealing.columns, strict=True):
        assert own_columns.tolist() == sorted(set(own_columns)) != []
        needed = set(np.flatnonzero(pattern[own_rows].any(axis=0)))
        further = set(own_columns) - needed
        assert needed <= set(own_columns)
        assert len(own_columns) == 1 or not pattern[:, list(further)].any()
    for column, first in enumerate(dealing.first_holder):
        assert first == min(user for user in range(users) if column in dealing.columns[user])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("full_columns", [0, 2])
def test_a_shuffled_band_is_cut_in_few_places_and_close_users_share_the_most(full_columns):
    matrix = scipy.sparse.hstack([band(2400, 2400), np.ones((2400, full_columns))], format="csr")
    dealing = deal(matrix, 48)
    for ranks in 2, 4, 8, 48:
        blocks = np.split(np.arange(48), ranks)
        held = sum(len({*np.concatenate([dealing.columns[i] for i in own])}) for own in blocks)
        # At best, each block is one arc of the band, and shares two columns with the next.
        assert held - 2400 - ranks * full_columns <= 2 * (2 * ranks)


def test_users_get_equal_work_and_not_equal_numbers_of_rows():
    short = band(1800, 1800, width=2)
    long = band(200, 200, width=40)
    unused = scipy.sparse.csr_array((0, 500))
    matrix = scipy.sparse.block_diag([short, long, unused], format="csr")
    dealing = deal(matrix, 8)
    rows = np.array([len(own) for own in dealing.rows])
    entries = np.array([matrix[own].nnz for own in dealing.rows])
    work = entries + 3 * rows + 4 * np.array([len(own) for own in dealing.columns])
    assert work.max() < 1.15 * work.mean()
    assert rows.max() > 3 * rows.min()


def test_the_dealing_depends_on_the_sparsity_alone():
    matrix = band(300, 200)
    first = deal(matrix, 7).checksum()
    assert deal(band(300, 200, seed=1), 7).checksum() != first
    assert deal(-3 * matrix, 7).checksum() == first
