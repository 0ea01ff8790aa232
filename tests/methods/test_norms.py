"""The estimated norms on which pdhg's steps rest."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.methods.pdhg.norms import largest_eigenvalues


@given(st.integers(0, 2**32 - 1), st.integers(1, 200), st.floats(0, 6))
def test_an_estimate_is_just_above_even_from_a_start_that_nearly_misses(seed, n, digits):
    rng = np.random.default_rng(seed)
    largest = rng.uniform(1e-3, 1, (3, 1))
    eigenvalues = largest * np.column_stack((np.ones(3), 0.9 * rng.random((3, n - 1))))
    start = rng.uniform(0.1, 1, (3, n))
    start[:, 0] *= 10**-digits
    found = largest_eigenvalues(
        lambda x: eigenvalues * x, start, lambda x: x.sum(axis=1), lambda each: each[:, None]
    )
    assert (found >= largest[:, 0]).all()
    assert (found <= 1.06 * largest[:, 0]).all()


def test_a_problem_on_which_power_iteration_falls_short_is_solved():
    unit = np.eye(9)
    pulls = [mp.Shifted(mp.ElasticNet(0, 2), [i, 1]) for i in range(3)]
    f = mp.Sum([mp.Sliced(pulls[i], [3 * i + (i + 1) % 3, 4 * i]) for i in range(3)])
    symmetric = np.vstack([unit[[1, 2, 5]] - unit[[3, 6, 7]]] * 3)
    sets = [mp.Hyperplanes(symmetric, 0), mp.HalfSpaces([unit[[2, 3, 7]].sum(axis=0)], 1)]
    experiment = mp.Experiment(mp.Problem([mp.User(f, sets)]), algorithm="pdhg", tolerance=1e-7)
    assert experiment.run()["pdhg"].solution_value == pytest.approx(4 / 3)
