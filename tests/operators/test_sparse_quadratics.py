import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.operators.terms import terms_of

SEEDS = st.integers(0, 2**32 - 1)
QUICK = settings(max_examples=40, deadline=None, derandomize=True)


def gram(rng, rows, d, per_row=3):
    places = np.repeat(np.arange(rows), per_row), rng.integers(d, size=rows * per_row)
    root = sp.csr_array((rng.normal(size=rows * per_row), places), shape=(rows, d))
    return sp.csr_array(root.T @ root)


def path_laplacian(d):
    differences = sp.eye_array(d - 1, d) - sp.eye_array(d - 1, d, k=1)
    return sp.csr_array(differences.T @ differences)


@QUICK
@given(SEEDS, st.integers(1, 150), st.integers(1, 150))
def test_convexity_is_judged_as_by_the_eigenvalues(seed, rows, d):
    rng = np.random.default_rng(seed)
    units = sp.diags_array(10 ** rng.uniform(-3, 3, d))
    matrix = units @ gram(rng, rows, d) @ units * 10 ** rng.uniform(-20, 20)
    mp.Quadratic(matrix)
    least, largest = np.linalg.eigvalsh(matrix.toarray())[[0, -1]]
    with pytest.raises(mp.InputError, match="not convex"):
        mp.Quadratic(matrix - (least + 1e-8 * largest) * sp.eye_array(d))


def test_a_matrix_with_no_narrow_band_is_judged_too():
    singular = gram(np.random.default_rng(0), 15_000, 20_000, per_row=4)
    mp.Quadratic(singular)
    with pytest.raises(mp.InputError, match="not convex"):
        mp.Quadratic(singular - 0.01 * sp.diags_array(singular.diagonal()))
    with pytest.raises(mp.InputError, match="not convex"):
        mp.Quadratic(sp.block_diag([singular, [[1, 1 + 1e-7], [1 + 1e-7, 1]]]))


@pytest.mark.parametrize("matrix", [[[1, 1], [0, 1]], [[1, 0, 0], [0, 1, 0]]])
def test_a_matrix_that_is_not_symmetric_is_refused(matrix):
    with pytest.raises(mp.InputError, match="square and symmetric"):
        mp.Quadratic(sp.csr_array(matrix))


@pytest.mark.parametrize("rows", [1, 50, 900])
def test_the_smoothness_is_a_close_upper_bound(rows):
    matrix = gram(np.random.default_rng(rows), rows, 400)
    largest = np.linalg.eigvalsh(matrix.toarray())[-1]
    assert largest <= mp.Quadratic(matrix).smoothness <= 1.0101 * largest


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix, sp.dia_array])
@pytest.mark.parametrize("factor", [0, 1])
def test_a_sparse_quadratic_is_the_dense_one(kind, factor):
    rng = np.random.default_rng(1)
    matrix = factor * gram(rng, 4, 9).toarray()
    linear, x = rng.normal(size=(2, 9))
    sparse, dense = mp.Quadratic(kind(matrix), linear), mp.Quadratic(matrix, linear)
    assert sparse.value(x) == pytest.approx(dense.value(x))
    assert sparse.subgradient(x) == pytest.approx(dense.subgradient(x))
    assert sparse.prox(x, 0.7) == pytest.approx(dense.prox(x, 0.7))
    assert sparse.root().T @ sparse.root() == pytest.approx(matrix)
    assert (sparse.smoothness, sparse.lipschitz) == (dense.smoothness, dense.lipschitz)


@QUICK
@given(SEEDS)
def test_the_terms_add_up_to_the_function(seed):
    rng = np.random.default_rng(seed)

    def nested(d, depth):
        if not depth:
            matrix = gram(rng, 3, d)
            return mp.Quadratic(matrix if rng.random() < 0.5 else matrix.toarray(), rng.random(d))
        inner = rng.permutation(d)[: max(d - 1, 1)].tolist()
        return rng.choice(
            [
                lambda: 2.5 * nested(d, depth - 1),
                lambda: mp.Shifted(nested(d, depth - 1), rng.normal(size=d)),
                lambda: mp.Sliced(nested(len(inner), depth - 1), inner),
                lambda: nested(d, depth - 1) + nested(d, depth - 1),
            ]
        )()

    def squares(all_rows):
        return sum(((r.matrix @ x - r.lower) ** 2 / r.conjugate_curvature).sum() for r in all_rows)

    f = nested(6, 3)
    x = rng.normal(size=6)
    terms = terms_of(f, 6)
    rest = 2 * (f.value(x) - sum(g.value(x) for g in terms.separable))
    assert squares(terms.all_rows()) == pytest.approx(rest)
    quadratic = sum(x @ matrix @ x for matrix in terms.quadratics)
    assert quadratic + squares(terms.rows) == pytest.approx(rest)


def test_only_the_prox_has_a_limit_on_the_size():
    d = 100_000
    x = np.arange(d, dtype=float)
    f = mp.Quadratic(path_laplacian(d), 1)
    assert f.value(x) == (d - 1) / 2 + x.sum()
    assert f.smoothness == pytest.approx(4)
    (matrix,) = terms_of(2 * mp.Shifted(f, x), d).quadratics
    assert matrix.nnz == 3 * d - 2
    with pytest.raises(mp.InputError, match="past the limit of 11,585"):
        f.prox(x, 1)
    with pytest.raises(mp.InputError, match="past the limit"):
        mp.Quadratic(sp.eye_array(d)).root()
    with pytest.raises(mp.InputError, match="not convex"):
        mp.Quadratic(path_laplacian(d) - 1e-9 * sp.eye_array(d))


@pytest.mark.parametrize("d", [7, 12_000])
@pytest.mark.parametrize("local", [False, True])
def test_the_reference_solves_a_sparse_quadratic(d, local):
    matrix = path_laplacian(d) + sp.eye_array(d)
    solution = np.random.default_rng(2).normal(size=d)
    half = mp.Quadratic(matrix / 2, -matrix @ solution / 2)
    others = [mp.User(coordinates=[0])] if local else []
    found = mp.solve_centrally(mp.Problem([mp.User(half), mp.User(half), *others]))
    assert np.abs(found.x - solution).max() < 1e-7
