import numpy as np
import pytest

import mpiprox as mp
from tests.helpers import naive
from tests.helpers.naive_networks import EYE, NETWORKS, PAPER, USERS, moving_star

SAMPLES = 2
ITERATIONS = 14
INSTANCE = naive.Instance.random(USERS)
EXACT = {"rtol": 0, "atol": 1e-12}


def run(**settings):
    defaults = {"algorithm": "proximal", "step": 1, "samples": SAMPLES, "iterations": ITERATIONS}
    settings = defaults | {"problem": INSTANCE.problem(), "record_every": 1} | settings
    result = mp.Experiment(**settings, save_estimates="all").run()
    return result and next(iter(result.values()))


def assert_follows(ours, weights, **details):
    for sample in range(SAMPLES) if ours else ():
        expected = naive.iterates(INSTANCE, weights, ITERATIONS, sample, **details)
        np.testing.assert_allclose(ours.saved_x[:, :, sample], expected, **EXACT)


@pytest.mark.parametrize("algorithm", ["proximal", "subgradient"])
def test_every_iterate_and_every_measure(algorithm):
    if ours := run(algorithm=algorithm):
        assert_follows(ours, lambda k: PAPER, algorithm=algorithm)
        measures = np.array(
            [[INSTANCE.measures(x[:, s]) for s in range(SAMPLES)] for x in ours.saved_x]
        )
        for n, name in enumerate(("objective", "feasibility", "disagreement")):
            np.testing.assert_allclose(getattr(ours, name), measures[:, :, n].mean(axis=1), **EXACT)
            np.testing.assert_allclose(
                getattr(ours, f"{name}_std"), measures[:, :, n].std(axis=1), **EXACT
            )
        np.testing.assert_allclose(ours.total_objective, measures[:, :, 0].sum(axis=2), **EXACT)
        np.testing.assert_allclose(ours.average, ours.saved_x[:, :, 0].mean(axis=1), **EXACT)
        np.testing.assert_array_equal(ours.x, ours.saved_x[-1])


@pytest.mark.parametrize("name", NETWORKS)
def test_networks_and_schedules(name):
    settings, weights = NETWORKS[name]
    if ours := run(**settings):
        assert_follows(ours, weights)
        links = [np.count_nonzero(weights(k)) - USERS for k in range(ITERATIONS)]
        assert ours.messages.tolist() == np.cumsum([0, *links]).tolist()


def test_a_recorded_trace(comm, folder):
    if comm.rank == 0:
        rows = [f"{k},{i},{j}" for k in range(5) for i, j in moving_star(k)]
        (folder / "trace.csv").write_text("\n".join(["k,sender,receiver", *reversed(rows)]))
    comm.Barrier()
    ours = run(schedule={"name": "trace", "file": folder / "trace.csv", "both_ways": True})
    assert_follows(ours, lambda k: naive.metropolis(USERS, moving_star(k % 5)))


@pytest.mark.parametrize(
    "names", [*([name] for name in naive.FAULTS), list(naive.FAULTS), list(naive.FAULTS)[::-1]]
)
def test_faults(names):
    settings, weights = NETWORKS["failures"]
    ours = run(**settings, faults=[{"name": name, **naive.FAULTS[name]} for name in names])
    assert_follows(ours, weights, message=naive.faulty(names))


def test_mini_batches_and_other_steps():
    ours = run(projections=3, step=0.5, step_offset=4, step_power=0.6)
    assert_follows(ours, lambda k: PAPER, projections=3, step=lambda k: 0.5 / (k + 4) ** 0.6)


def test_given_probabilities_and_an_own_step_rule():
    def user(i):
        usual = INSTANCE.problem().user(i)
        return mp.User(usual.objective, usual.sets, probabilities=[0.125, 0.5, 0.125, 0.25])

    def choose(luck):
        return (0, 1, 1, 1, 1, 2, 3, 3)[int(8 * luck)]

    ours = run(problem=mp.Problem(USERS, 5, user), step=lambda k: 0.9**k)
    assert_follows(ours, lambda k: PAPER, step=lambda k: 0.9**k, choose=choose)


class PlainL1(mp.Objective):
    def __init__(self, i):
        self.i = i

    def value(self, x):
        return INSTANCE.a[self.i] @ abs(x - INSTANCE.b[self.i])

    def prox(self, x, step):
        return INSTANCE.prox(self.i, x, step)


class PlainBall(mp.ConvexSet):
    def __init__(self, i, j):
        self.at = i, j

    def project(self, x):
        return INSTANCE.project(*self.at, x)


def mixed_user(i):
    """The same user, partly or wholly written in plain NumPy."""
    sets = [
        PlainBall(i, j) if (i + j) % 3 == 0 else mp.Balls(INSTANCE.c[i, j], INSTANCE.r[i, j])
        for j in range(4)
    ]
    return mp.User(PlainL1(i) if i % 4 == 0 else INSTANCE.problem().user(i).objective, sets)


def test_own_operators_mixed_with_built_in_ones():
    assert_follows(run(problem=mp.Problem(USERS, 5, mixed_user)), lambda k: PAPER)


@pytest.mark.parametrize(
    ("problem", "down"),
    [(INSTANCE.problem(), 0), (INSTANCE.problem(), 0.25), (mp.Problem(USERS, 5, mixed_user), 0)],
)
def test_the_primal_dual_method(problem, down):
    from mpiprox.methods.primal_dual.step_rules import norm_and_share
    from mpiprox.network.families import paper

    schedule = {"name": "link-failures", "probability": down} if down else "fixed"
    algorithm = {"name": "primal-dual", "tau": 0.2}
    if ours := run(
        problem=problem,
        algorithm=algorithm,
        step=None,
        schedule=schedule,
        iterations=130,
        record_every=10,
    ):
        norm, share = norm_and_share(paper(USERS).given.matrix())
        assert 1 <= norm / np.linalg.norm(EYE - PAPER, 2) < 1.03
        sigma_0 = 0.99 * share / 0.2 / (norm + 2 * (3 / 8) * down / (1 - down))
        steps = 0.2, sigma_0, 0.99 * (1 - share) / 0.2
        matrices = [*map(naive.failing(PAPER, down), range(131))]
        expected = naive.primal_dual_iterates(
            INSTANCE, matrices.__getitem__, 130, 1, *steps, up=1 - down
        )
        np.testing.assert_allclose(ours.saved_x[:, :, 1], expected[::10], **EXACT)
