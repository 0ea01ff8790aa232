"""The reference optimum, and the terms of the paper's rate propositions."""

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.reporting.projection import Intersection
from mpiprox.reporting.theory import running_sum
from tests.helpers import naive
from tests.helpers.optima import inside_all_balls, instance_optimum, nearest
from tests.helpers.small_problems import INSTANCE


def onto_all_balls(point):
    return nearest(point, constraints=inside_all_balls)


@pytest.mark.slow
def test_the_reference_gives_gaps_distances_and_the_terms_of_the_propositions():
    settings = {"step": 1, "samples": 2, "iterations": 3, "theory": True}
    plain = mp.Experiment(INSTANCE.problem(), **settings).run()
    with pytest.raises(mp.InputError, match="mpiprox reference"):
        _ = plain["proximal-1"].gap
    with pytest.raises(mp.InputError, match="Python object"):
        mp.add_reference(plain)
    with pytest.raises(mp.InputError, match="another problem"):
        mp.add_reference(plain, naive.Instance.random(users=6, seed=5).problem())
    result, (best, value) = mp.add_reference(plain, INSTANCE.problem()), instance_optimum()
    run, w = result["proximal-1"], naive.paper_weights(6)
    assert result.reference.value == pytest.approx(value, rel=1e-8)
    assert run.gap.mean(axis=1) == pytest.approx(run.objective.sum(axis=1) / value - 1, abs=1e-7)
    assert run.worst_distance == pytest.approx(
        np.linalg.norm(run.x - best, axis=2).max() / np.linalg.norm(best), rel=1e-4
    )

    expected = []
    for k, x in enumerate(naive.iterates(INSTANCE, lambda k: w, 3, 0)):
        v, alpha = w @ x, 1 / (k + 1)
        z = np.array([*map(onto_all_balls, v)])
        expected.append(
            {
                "feasibility_error": ((x - [*map(onto_all_balls, x)]) ** 2).sum(),
                "iteration_error": ((x - best) ** 2).sum(),
                "gamma1": ((v - z) ** 2).sum(),
                "gamma2": ((v - [INSTANCE.prox(i, v[i], alpha) for i in range(6)]) ** 2).sum(),
                "gamma3": alpha**2,
                "gamma4": alpha * np.linalg.norm(v - v.mean(axis=0), axis=1).sum(),
                "gamma5": alpha * ((INSTANCE.a * abs(z.mean(axis=0) - INSTANCE.b)).sum() - value),
            }
        )
    terms = result.part("theory/proximal-1")
    for name in expected[0]:
        column = [row[name] for row in expected]
        np.testing.assert_allclose(getattr(terms, name), column, rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(
            getattr(terms, f"{name}_sum"), np.cumsum(column), rtol=1e-3, atol=1e-4
        )
    assert "gamma2" not in result.group["theory/subgradient-1"]


def test_running_sums_fill_in_skipped_iterations():
    assert running_sum(np.array([0, 1, 5, 10]), np.array([0.0, 1, 5, 10])).tolist() == [
        0,
        1,
        15,
        55,
    ]


@pytest.mark.parametrize("more", [[], [mp.Box(-0.2, 0.2)]])
def test_projections_onto_the_intersection_are_true_ones(more):
    rng = np.random.default_rng(0)
    sets = [
        mp.Balls(INSTANCE.c[0], INSTANCE.r[0]),
        mp.Slabs(rng.normal(size=(9, 5)), -0.4, 0.3),
        mp.Hyperplanes(np.ones(5), 0),
        *more,
    ]
    for point in rng.normal(size=(6, 5)) * [[0.01], [0.3], [1], [1], [5], [50]]:
        expected = nearest(point, constraints=lambda x: [c for part in sets for c in part.conic(x)])
        np.testing.assert_allclose(Intersection(sets, 5).project(point), expected, atol=1e-4)
