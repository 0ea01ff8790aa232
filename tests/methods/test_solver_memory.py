"""The solvers' checks of the memory for rows and sets, against the peak that tracemalloc sees."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import mpiprox as mp


def dense_losses(rng, n):
    return mp.User(mp.LeastSquares(rng.normal(size=(n, 50)), 1))


def sparse_losses(rng, n):
    rows = scipy.sparse.random_array((n, 50), density=0.3, rng=rng)
    return mp.User(mp.Hinge(rows, 1), mp.Box(-1, 1))


def slabs(rng, n):
    return mp.User(mp.Linear(1), mp.Slabs(rng.normal(size=(n // 2, 50)), -1, 1))


def short_slabs(rng, n):
    rows = scipy.sparse.eye_array(50, format="csr")[rng.integers(50, size=n)]
    return mp.User(sets=mp.Slabs(rows, -9, 9))


def balls(rng, n):
    return mp.User(mp.Linear(1), mp.Balls(rng.normal(size=(n // 2, 50)), 20))


def run(method, kind, samples, n):
    problem = mp.Problem(4, 50, lambda i: kind(np.random.default_rng(i), n))
    keys = {"samples": samples, "iterations": 2}
    mp.Experiment(problem, algorithm=method, **keys).run()


@pytest.mark.parametrize(
    ("method", "kind", "samples", "refused_share"),
    [
        ("pdhg", dense_losses, 1, 0.6),
        ("pdhg", sparse_losses, 1, 0.7),
        ("pdhg", slabs, 1, 0.7),
        ("pdhg", balls, 1, 0.7),
        ("primal-dual", short_slabs, 40, 0.5),
    ],
)
def test_rows_and_sets_are_refused_only_if_they_would_not_fit(
    method, kind, samples, refused_share, monkeypatch
):
    def traced(budget):
        """The peak of a run on a host with that many bytes, of which the free ones are known."""

        def free():
            return budget - tracemalloc.get_traced_memory()[0]

        monkeypatch.setattr("mpiprox.readers.limits.available_bytes", free)
        tracemalloc.start()
        try:
            run(method, kind, samples, 1500)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Whatever is imported or made only once stays out of the peak.
    run(method, kind, samples, 60)
    peak = traced(np.inf)
    with pytest.raises(mp.InputError, match=f"{method}'s .* GiB of memory"):
        traced(refused_share * peak)
    traced(1.01 * peak)
