"""MPS files with a quadratic objective, against HiGHS."""

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.problems.dealing import deal
from mpiprox.problems.linear_program import lp
from mpiprox.problems.program_shares import Program, users_of
from mpiprox.readers.mps import read_mps
from tests.helpers.runs import OPTIMAL, solve
from tests.helpers.sample_files import MPS, SAVED_AS

SEEDS = st.integers(0, 2**32 - 1)
QUICK = settings(max_examples=30, deadline=None, derandomize=True)
TRIANGLE = " X X -2\n X Y 1\n Y Y -4\n"
WHOLE = TRIANGLE + " Y X 1\n"


def with_section(section):
    return MPS.replace("ENDATA", section + "ENDATA")


def read_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    stored = highs.getModel().hessian_
    lower = sp.csc_array((stored.value_, stored.index_, stored.start_), (stored.dim_,) * 2)
    return highs, lower.toarray() + np.tril(lower.toarray(), -1).T


def random_hessian(rng, d):
    """Singular, with blocks of several sizes, and with columns that it leaves out."""
    root = rng.integers(-3, 4, (d // 2 + 1, d)) * (rng.random((d // 2 + 1, d)) < 1.5 / d)
    root[0, 0] = 1
    return sp.csr_array(root.T @ root / 4)


def write_by_highs(path, seed, d, maximise):
    rng = np.random.default_rng(seed)
    highs = highspy.Highs()
    highs.silent()
    for cost in rng.integers(-2, 3, d):
        highs.addCol(cost, *((0, np.inf) if cost == 0 else (-1, 3)), 0, [], [])
    for row in rng.integers(-3, 4, (d // 2, d)) * (rng.random((d // 2, d)) < 0.3):
        highs.addRow(-1, 2, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
    hessian = random_hessian(rng, d) * (-1 if maximise else 1)
    lower = sp.tril(hessian, format="csc")
    highs.passHessian(d, lower.nnz, 1, lower.indptr, lower.indices, lower.data)
    highs.changeObjectiveOffset(2.5)
    if maximise:
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    highs.writeModel(str(path))
    return highs, hessian.toarray()


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n" + TRIANGLE,
        "QUADOBJ\n" + TRIANGLE.replace("X Y", "Y X"),
        "QUADOBJ\n X X -2 Y 1\n Y Y -4\n",
        "QSECTION GAIN\n" + TRIANGLE,
        "QMATRIX\n" + WHOLE,
    ],
)
def test_each_section_means_what_it_does_to_highs(tmp_path, section):
    (path := tmp_path / "a.mps").write_text(with_section(section))
    assert read_mps(path).hessian.toarray().tolist() == [[-2, 1], [1, -4]]
    assert read_by_highs(path)[1].tolist() == [[-2, 1], [1, -4]]


FIXED = """\
NAME
ROWS
 N  THE GAIN
COLUMNS
    X 1       THE GAIN           1.0
    Y 1       THE GAIN           3.0
QUADOBJ
    X 1       X 1               -2.0
              Y 1                1.0
    Y 1       Y 1               -4.0
ENDATA
"""


@pytest.mark.parametrize(
    "content",
    [
        with_section("QSECTION\n" + TRIANGLE),
        with_section("ENDATA\nNAME SMALL\nQMATRIX\n" + WHOLE),
        with_section("QSECTION 1\n" + TRIANGLE).replace("GAIN", "1"),
        FIXED,
        MPS.replace("BOUNDS", "QUADOBJ\n" + TRIANGLE + "BOUNDS"),
        *(saved(with_section("QUADOBJ\n" + TRIANGLE)) for saved in SAVED_AS.values()),
    ],
    ids=lambda content: "",
)
def test_other_ways_to_write_it(tmp_path, content):
    (path := tmp_path / "a.qps").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    assert read_mps(path).hessian.toarray().tolist() == [[-2, 1], [1, -4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_section("QUADOBJ\n" + WHOLE), "term of X and Y stands twice"),
        (with_section("QMATRIX\n X X -1\n X X -1\n"), "term of X and X stands twice"),
        (with_section("QMATRIX\n" + TRIANGLE), "not symmetric: it has 1.0 for X and Y, but 0.0"),
        (with_section("QMATRIX\n" + TRIANGLE + " Y X 1.001\n"), "not symmetric"),
        (with_section("QCMATRIX CAP\n X X 1\n"), "row CAP a quadratic constraint"),
        (with_section("QSECTION NEED\n X X 1\n"), "row NEED a quadratic constraint"),
        (with_section("QCMATRIX GAIN\n X X -1\n"), "an objective takes QMATRIX"),
        (with_section("QUADOBJ\n X Z 1\n"), "column Z is not among the COLUMNS"),
        (with_section("QUADOBJ\n X -1\n"), "two columns and a number"),
        (with_section("QUADOBJ\n X X -1e30\n"), "infinite coefficient"),
        (with_section("QUADOBJ\n X X 2\n"), "a.mps.* not concave"),
        (with_section("QUADOBJ\n X Y 2\n").replace("MAX", "MIN"), "a.mps.* not convex"),
        (with_section("QUADOBJ\n X X -1e13\n Y Y 1\n"), "not concave"),
        (with_section("QUADOBJ\n X X -1e13\n X Y 1e4\n"), "not concave"),
        (with_section("QUADOBJ\n X X -1e14\n X Y 2e7\n Y Y -1\n"), "not concave"),
        (MPS + "QUADOBJ\n X X -1\n", "cut short"),
        (MPS + with_section("QUADOBJ\n X X -1\n"), "second model"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_ambiguous_or_not_convex_is_refused(tmp_path, content, message):
    (path := tmp_path / "a.mps").write_text(content)
    with pytest.raises(mp.InputError, match=message):
        lp(path)


@QUICK
@given(SEEDS, st.integers(1, 12), st.booleans())
def test_what_highs_writes_is_read(tmp_path_factory, seed, d, maximise):
    path = tmp_path_factory.mktemp("qp") / "a.mps"
    _, hessian = write_by_highs(path, seed, d, maximise)
    found = read_mps(path)
    order = [int(name[1:]) for name in found.column_names]
    assert np.abs(hessian[order][:, order]).sum() == np.abs(hessian).sum()
    np.testing.assert_array_equal(found.hessian.toarray(), hessian[order][:, order])


@QUICK
@given(SEEDS, st.integers(1, 30), st.integers(0, 20), st.integers(1, 9), st.booleans())
def test_the_users_objectives_add_up_to_the_programs(seed, d, rows, count, local):
    rng = np.random.default_rng(seed)
    hessian = random_hessian(rng, d)
    matrix = sp.csr_array(rng.random((rows, d)) < 0.1, dtype=float)
    cost, x = rng.normal(size=(2, d))
    sides = -np.ones(rows), np.ones(rows)
    users = users_of(Program(cost, 3, hessian, matrix, sides, (x - 1, x + 1)), count, local)
    total = sum(user.objective.value(x[user.coordinates] if local else x) for user in users)
    assert total == pytest.approx(x @ hessian @ x / 2 + cost @ x + 3)


def test_a_block_goes_to_the_user_whose_rows_have_its_columns():
    order = np.random.default_rng(0).permutation(40)
    matrix = sp.block_diag([np.ones((6, 10))] * 4, format="csr")[:, order]
    hessian = sp.block_diag([np.ones((5, 5))] * 8, format="csr")[order][:, order]
    assert [len(own) for own in deal(matrix, 4, hessian).columns] == [10] * 4


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("maximise", [False, True])
def test_pdhg_finds_the_optimum_of_highs(tmp_path, local, maximise):
    highs, _ = write_by_highs(tmp_path / "a.mps", 3, 24, maximise)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    problem = lp(tmp_path / "a.mps", 3, local=local)
    run = solve(problem, tolerance=1e-7)
    assert run.status == OPTIMAL
    found = problem.figures(run.solution)["objective"]
    assert found == pytest.approx(highs.getObjectiveValue(), rel=1e-5)
