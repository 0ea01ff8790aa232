"""An objective's smooth part, its rest, mini-batches, and steps by coordinate."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.operators.conic import solve
from mpiprox.operators.objective import batched_objective

RNG = np.random.default_rng(5)
ROWS, SIGNS, D = RNG.normal(size=(12, 4)), RNG.choice([-1, 1], 12), 4
SQUARES, LOGISTIC = mp.LeastSquares(ROWS, SIGNS), mp.Logistic(scipy.sparse.csr_array(ROWS), SIGNS)
NESTED = mp.Scaled(mp.Sum([SQUARES, mp.Shifted(mp.Sum([LOGISTIC, mp.Huber()]), 1)]), 3)
OBJECTIVES = {
    "squares": SQUARES,
    "logistic": LOGISTIC,
    "huber": mp.HuberLoss(ROWS, SIGNS, np.linspace(0, 2, 12)),
    "elastic": mp.ElasticNet([1, 2, 0, 1], 3),
    "nested": mp.Sum([NESTED, mp.WeightedL1(2, 1)]),
    "sliced": mp.Sliced(mp.Sum([mp.LeastSquares(ROWS[:, :2], 1), mp.ElasticNet()]), [3, 0]),
    "norm": mp.EuclideanNorm(),
}


@given(st.integers(0, 2**32))
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_parts_add_up_and_the_smooth_one_is_smooth(name, seed):
    f, (x, y) = OBJECTIVES[name], np.random.default_rng(seed).normal(size=(2, D))
    smooth, rest = f.smooth_and_rest()
    assert (smooth is None) == (name == "norm")
    assert (rest is None) == (name in ("squares", "logistic", "huber"))
    assert sum(part.value(x) for part in (smooth, rest) if part) == pytest.approx(f.value(x))
    if smooth:
        above_tangent = smooth.value(y) - smooth.value(x) - smooth.subgradient(x) @ (y - x)
        assert -1e-9 <= above_tangent <= smooth.smoothness * (y - x) @ (y - x) / 2 + 1e-9


@pytest.mark.parametrize("shape", [(12, 4), (3000, 400), (400, 3000)])
def test_the_smoothness_of_row_losses_is_tight(shape):
    rows = scipy.sparse.random_array(shape, density=min(1, 9 / shape[1]), rng=0) * 1e-9
    squared = np.linalg.norm(rows.toarray(), 2) ** 2
    assert mp.Logistic(rows, 1).smoothness == pytest.approx(squared / 4, rel=1e-7, abs=0)
    assert mp.LeastSquares(rows, 1).smoothness == pytest.approx(squared, rel=1e-7, abs=0)


def test_nested_sums_of_smooth_terms_are_smooth():
    assert NESTED.smoothness == pytest.approx(3 * (SQUARES.smoothness + LOGISTIC.smoothness + 1))
    assert OBJECTIVES["nested"].smoothness is None
    assert "the optimality condition of the prox" in mp.check_operator(
        OBJECTIVES["nested"], D, trials=3, tolerance=1e-7
    )


@pytest.mark.parametrize("name", ["squares", "logistic", "huber", "nested", "sliced"])
def test_mini_batches_have_no_bias(name):
    smooth, x = OBJECTIVES[name].smooth_and_rest()[0], RNG.normal(size=D)
    each_row = (np.arange(12)[:, None] + [0.5, 0.5]) / 12
    estimates = smooth.batch_gradient(np.tile(x, (12, 1)), each_row)
    assert estimates.std(axis=0).max() > 0.1
    np.testing.assert_allclose(estimates.mean(axis=0), smooth.subgradient(x), atol=1e-12)
    whole = smooth.batch_gradient(x[None], RNG.random((1, 12)))
    np.testing.assert_allclose(whole[0], smooth.subgradient(x), atol=1e-12)


@pytest.mark.parametrize(
    "f",
    [
        OBJECTIVES["elastic"],
        LOGISTIC,
        mp.Sum([mp.ElasticNet(0, [1, 2, 3, 0]), LOGISTIC]),
        mp.Shifted(mp.Scaled(mp.Huber(0.3), 2), 1),
        mp.Sum([mp.Sliced(mp.WeightedL1(), [2, 0]), mp.Sliced(mp.Huber(), [1])]),
    ],
)
def test_a_prox_with_a_step_for_each_coordinate(f):
    v, steps, x = 2 * RNG.normal(size=D), np.array([0.1, 1, 3, 0.5]), cp.Variable(D)
    solve(cp.Problem(cp.Minimize(f.conic(x) + (0.5 / steps) @ cp.square(x - v))))
    assert f.steps_by_coordinate
    np.testing.assert_allclose(
        batched_objective(f).prox(v[None], steps[None])[0], x.value, atol=1e-5
    )


def test_a_subclass_that_redefines_the_function_inherits_no_shortcut():
    class Ridged(mp.Logistic):
        def subgradient(self, x):
            return super().subgradient(x) + x

    class Doubled(mp.ElasticNet):
        def value(self, x):
            return 2 * super().value(x)

    f, x = Ridged(ROWS, SIGNS), np.ones((1, D))
    np.testing.assert_allclose(f.batch_gradient(x, np.zeros((1, 1)))[0], f.subgradient(x[0]))
    assert not f.steps_by_coordinate
    assert isinstance(Doubled().smooth_and_rest()[1], Doubled)


class Bowl(mp.Objective):
    """Smooth, but it does not say so."""

    def value(self, x):
        return ((x - 3) ** 2).sum() / 2

    def subgradient(self, x):
        return x - 3


class BowlWithProx(Bowl):
    def prox(self, x, step):
        return (x + 3 * step) / (1 + step)


@dataclass
class Estimates:
    x: np.ndarray


@dataclass
class Descent(mp.Method):
    batch: int | None = None

    def start(self, users, x):
        return Estimates(x)

    def update(self, users, state, k):
        return Estimates(users.mix(state.x) - self.step(k) * users.gradient(state.x, self.batch))


class ProximalDescent(Descent):
    def update(self, users, state, k):
        return Estimates(users.prox_of_rest(super().update(users, state, k).x, self.step(k)))


def descend(f, algorithm, **keys):
    problem = mp.Problem(4, 2, lambda i: mp.User(f, start=np.zeros(2)))
    keys = {"step": lambda k: 0.1, "iterations": 300} | keys
    (run,) = mp.Experiment(problem, algorithm=algorithm, **keys).run().values()
    return run


@pytest.mark.parametrize(
    ("f", "algorithm", "best"),
    [
        (Bowl(), Descent, 3),
        (Bowl() + mp.ElasticNet(0, 1), Descent(batch=1), 1.5),
        (mp.Shifted(2 * Bowl(), 1), Descent, 4),
        (Bowl() + mp.WeightedL1(), ProximalDescent, 2),
        (BowlWithProx(), ProximalDescent, 3),
        (BowlWithProx(), "dgd", 3),
        (Bowl(), "nids", 3),
        *((BowlWithProx(), name, 3) for name in ("gradient-tracking", "push-diging", "choco")),
        (mp.LeastSquares(np.eye(2), [3, 3]) + mp.WeightedL1(), "gradient-tracking", 2),
    ],
)
def test_no_objective_is_left_out_for_lack_of_smoothness(f, algorithm, best):
    run = descend(f, algorithm, allow_violations=isinstance(algorithm, str))
    np.testing.assert_allclose(run.x, best, atol=1e-6)


def test_what_a_gradient_cannot_serve_is_said(capfd):
    for f in BowlWithProx(), BowlWithProx() + mp.Huber():
        with pytest.raises(mp.InputError, match="leaves out an objective"):
            descend(f, Descent)
    with pytest.raises(mp.InputError, match="Bowl has no `smoothness`"):
        descend(Bowl(), "gradient-tracking", step=None, allow_violations=True)
    capfd.readouterr()
    descend(mp.WeightedL1(), Descent)
    assert "nonsmooth terms had no effect" in capfd.readouterr().err
