"""The standard methods' answers, defaults and refusals, and the declarations of one's own."""

import dataclasses

import networkx as nx
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.methods.gradient_tracking import GradientTracking
from mpiprox.methods.primal_dual import PrimalDual
from tests.helpers import naive
from tests.helpers import naive_methods as loops
from tests.helpers.commands import assert_refused, call, run, succeed
from tests.helpers.optima import optimum
from tests.helpers.small_problems import SIGNS, A, table

SMOOTH, COMPOSITE = loops.Ridge.random(8), loops.Ridge.random(8, l1=2)
UNBALANCED = nx.DiGraph([*naive.ring_edges(8), (0, 2), (0, 4), (0, 6)])
STANDARD = ["dgd", "extra", "nids", "gradient-tracking", "push-diging", "admm", "choco"]


def only_run(problem, algorithm, **settings):
    (found,) = mp.Experiment(problem, algorithm=algorithm, **settings).run().values()
    return found


def error(instance, algorithm, **settings):
    best = instance.optimum()
    x = only_run(instance.problem(), algorithm, **settings).x
    return np.linalg.norm(x - best, axis=2).max() / np.linalg.norm(best)


@pytest.mark.parametrize(
    ("instance", "algorithm", "settings"),
    [
        (COMPOSITE, "extra", {}),
        (COMPOSITE, "extra", {"network": nx.complete_bipartite_graph(4, 4)}),
        (COMPOSITE, "nids", {"network": "star"}),
        (SMOOTH, "gradient-tracking", {}),
        (SMOOTH, "gradient-tracking", {"network": "hypercube"}),
        (SMOOTH, "gradient-tracking", {"schedule": "one-peer-exponential"}),
        (SMOOTH, "push-diging", {"network": "complete"}),
        (SMOOTH, "push-diging", {"network": UNBALANCED}),
        (SMOOTH, "push-diging", {"network": UNBALANCED, "schedule": "sleep"}),
        (SMOOTH, "admm", {"faults": {"name": "loss", "probability": 0.3}}),
        (SMOOTH, "admm", {"schedule": "matchings"}),
    ],
)
def test_the_default_steps_reach_the_optimum(instance, algorithm, settings):
    assert error(instance, algorithm, iterations=1200, **settings) < 1e-8


@pytest.mark.parametrize(
    ("instance", "algorithm", "compression"),
    [
        (COMPOSITE, "dgd", None),
        (SMOOTH, {"name": "dgd", "batch": 3}, None),
        (SMOOTH, "choco", {"name": "random-k", "fraction": 0.5}),
        (SMOOTH, "choco", {"name": "quantise", "bits": 1}),
    ],
)
def test_diminishing_steps_approach_it(instance, algorithm, compression):
    early, late = (
        error(instance, algorithm, compression=compression, iterations=k) for k in (300, 3000)
    )
    assert late < early / 2 < 1


def test_the_defaults_follow_the_units_of_the_problem():
    def scaled(i):
        return mp.User(mp.Scaled(SMOOTH.problem().user(i).objective, 1024))

    usual, large = (
        mp.Experiment(problem, algorithm=STANDARD, iterations=10).run()
        for problem in (SMOOTH.problem(), mp.Problem(8, 4, scaled))
    )
    for name in STANDARD:
        np.testing.assert_allclose(large[name].x, usual[name].x, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "theirs", "arguments"),
    [
        ("extra", "pg_extra", [0.02]),
        ("nids", "nids", [0.04]),
        ("admm", "admm", [1.5, 0.5]),
    ],
)
def test_against_tvopt(name, theirs, arguments):
    from tvopt import costs, distributed_solvers, networks

    instance, ring = (
        SMOOTH if name == "admm" else COMPOSITE,
        naive.metropolis(8, naive.ring_edges(8)),
    )
    pulls = np.einsum("ir,ird->id", instance.b, instance.a)[..., None]
    problem = {
        "f": costs.SeparableCost(
            [costs.Quadratic(instance.hessian(i), -pulls[i]) for i in range(8)]
        ),
        "network": networks.Network(nx.to_numpy_array(nx.cycle_graph(8)), weights=ring),
    }
    if instance.l1:
        problem["g"] = costs.SeparableCost([costs.Norm_1(4, instance.l1)] * 8)
    x = getattr(distributed_solvers, theirs)(problem, *arguments, num_iter=25)
    x = x[0] if name == "admm" else x

    def from_zero(i):
        return mp.User(instance.problem().user(i).objective, start=np.zeros(4))

    ours = only_run(mp.Problem(8, 4, from_zero), name, step=arguments[0], iterations=25)
    assert abs(ours.x - instance.optimum()).max() > 1e-6, "only the path can tell them apart"
    np.testing.assert_allclose(ours.x[:, 0], x[:, 0].T, atol=1e-11)


@pytest.mark.parametrize(("algorithm", "l1"), [("nids", 0), ("extra", 3), ("admm", 0)])
def test_logistic_regression(tmp_path, algorithm, l1):
    import cvxpy as cp

    def loss(x):
        fit = cp.sum(cp.logistic(-cp.multiply(SIGNS, A @ x[:4] + x[4])))
        return fit + 2 * cp.sum_squares(x[:4]) / 2 + l1 * cp.norm1(x[:4])

    best, value = optimum(loss)
    problem = {"name": "logistic", "l2": 2, "l1": l1, "test": table(tmp_path / "t.csv", -SIGNS)}
    data = table(tmp_path / "train.csv", SIGNS)
    result = mp.Experiment(problem, data, users=4, algorithm=algorithm, iterations=300).run()
    right = np.mean(np.sign(A @ best[:4] + best[4]) == SIGNS)
    assert abs(result[algorithm].x - best).max() < 1e-6
    assert result[algorithm].metrics == pytest.approx(
        {"objective": value, "training accuracy": right, "test accuracy": 1 - right}
    )
    assert mp.add_reference(result).reference.value == pytest.approx(value)


def test_a_given_step_is_constant_or_falls_as_the_method_says():
    settings = {"step": 0.01, "step_power": 0.75, "iterations": 2, "save_estimates": "all"}
    result = mp.Experiment(SMOOTH.problem(), algorithm=["nids", "dgd"], **settings).run()
    assert result["nids-0.01"].saved_step.tolist() == [0.01] * 3
    assert result["dgd-0.01"].saved_step == pytest.approx(0.01 / np.arange(1, 4) ** 0.75)


def test_what_each_method_costs():
    costs = {  # Rounds, numbers in a message, gradients and proxes of a user, network-wide sums.
        "dgd": (10, 4, 10, 0, 1),
        "nids": (9, 4, 10, 0, 1),
        "gradient-tracking": (10, 8, 11, 0, 1),
        "push-diging": (10, 9, 11, 0, 1),
        "admm": (10, 4, 0, 10, 1),
        "proximal": (10, 4, 0, 10, 0),
        "subgradient": (10, 4, 10, 0, 0),
        "primal-dual": (10, 4, 0, 10, 1),
    }
    for run_ in mp.Experiment(SMOOTH.problem(), algorithm=[*costs], iterations=10).run().values():
        rounds, width, gradients, proxes, sums = costs[run_.algorithm]
        found = [
            getattr(run_, name)[-1] for name in ("rounds", "bits", "gradients", "proxes", "sums")
        ]
        assert found == [rounds, rounds * 16 * width * 64, 8 * gradients, 8 * proxes, sums]
    balls = naive.Instance.random().problem()
    assert only_run(balls, "proximal", step=1, projections=3, iterations=5).projections[-1] == 135
    batched = only_run(SMOOTH.problem(), {"name": "dgd", "batch": 2}, iterations=5)
    assert (batched.gradients[-1], batched.batch_gradients[-1]) == (0, 40)


@dataclasses.dataclass
class State:
    x: np.ndarray
    more: object = None


def own(update=lambda self, users, state, k: state, more=lambda users: None, **declared):
    def start(self, users, x):
        return State(x, more(users))

    return type("Own", (mp.Method,), {"start": start, "update": update, "steps": "none"} | declared)


WITHOUT_SETS = "gradient-tracking", "push-diging", "choco"
WITH_SETS = naive.Instance.random(8).problem()
TWO_KINKS = mp.Problem(8, 2, lambda i: mp.User(mp.Sum([mp.WeightedL1(), mp.EuclideanNorm()])))


@pytest.mark.parametrize(
    ("algorithm", "settings", "words"),
    [
        *((name, {"problem": WITH_SETS}, "has Balls; pdhg, admm") for name in WITHOUT_SETS),
        ("gradient-tracking", {"problem": COMPOSITE.problem()}, "needs smooth.*WeightedL1.*nids"),
        ("nids", {"problem": TWO_KINKS}, "nids method needs a prox of each nonsmooth part"),
        ("extra", {"network": "exponential"}, "extra method needs an undirected.*push-diging"),
        ("admm", {"network": UNBALANCED}, "admm method needs an undirected"),
        ("nids", {"schedule": "gossip"}, "nids method needs a fixed"),
        ("nids", {"faults": "loss"}, "no loss or delay"),
        ("choco", {"faults": "noise"}, "exact messages, with no noise"),
        ("primal-dual", {"compression": "top-k"}, "with no compression"),
        ("dgd", {"network": UNBALANCED, "weights": "out-degree"}, "not doubly stochastic"),
        ("push-diging", {"network": np.full((8, 8), 0.1)}, "not column stochastic"),
        ("push-diging", {"network": UNBALANCED, "schedule": "gossip"}, "needs an undirected"),
        ("primal-dual", {"step": 1}, "step would have no effect.*primal-dual"),
        ("nids", {"step": 1, "step_power": 0.6}, "step_power would have no effect"),
        ("dgd", {"step_offset": 9}, "step_power would have no effect"),
        ("nids", {"projections": 2}, "projections would have no effect"),
        ({"name": PrimalDual(), "tau": 1}, {}, "already built, so `tau`"),
        ({"name": "admm", "theta": 1}, {}, "theta is 1"),
        ({"name": "dgd", "batch": 0}, {}, "batch is 0"),
        (own(steps="constant"), {}, "Own has no default step"),
        (own(steps="falling"), {}, "unknown `steps`"),
        (own(needs=mp.Need.SMOOTH), {}, "must be a tuple"),
        (own(withstands=("los",)), {}, "did you mean 'loss'"),
        (own(lambda *_: None), {}, "must return a dataclass"),
        (own(lambda s, users, state, k: State(state.x[0])), {}, "the x of Own.update gave shape"),
        (own(lambda s, users, state, k: State(state.x, state.x)), {}, "must make every array"),
        (own(lambda s, u, state, k: setattr(s, "old", state.x) or state), {}, "sets self.old"),
        (own(lambda s, users, state, k: users.mix(np.ones(3))), {}, r"mix needs .* not \(3,\)"),
        (own(lambda s, users, state, k: users.prox(state.x, np.ones(8))), {}, "a step is a number"),
        (own(more=lambda users: np.zeros((len(users.links), 1, 4))), {}, "per_link"),
    ],
)
def test_what_would_be_wrong_is_refused(algorithm, settings, words):
    settings = {"problem": SMOOTH.problem(), "iterations": 2} | settings
    with pytest.raises(mp.InputError, match=words):
        mp.Experiment(algorithm=algorithm, **settings).run()


def test_an_array_on_the_method_cannot_stand_in_for_state():
    class Momentum(GradientTracking):
        def start(self, users, x):
            self.speed = np.zeros(x.shape)
            return super().start(users, x)

        def update(self, users, state, k):
            self.speed += 1
            return state

    with pytest.raises(mp.RunError, match="read-only"):
        only_run(SMOOTH.problem(), Momentum)


def test_an_algorithms_start_cannot_overwrite_x_by_accident():
    class Slope(mp.Algorithm):
        def start(self, users):
            return users.x - users.descend(users.x, 1)

    with pytest.raises(mp.InputError, match="give them a copy"):
        only_run(SMOOTH.problem(), Slope)


def test_a_link_that_a_method_by_link_could_not_foresee_is_refused():
    def schedule(k):
        return nx.complete_graph(8) if k == 260 else nx.cycle_graph(8)

    with pytest.raises(mp.InputError, match="for the first time"):
        only_run(SMOOTH.problem(), "admm", schedule=schedule, iterations=261)


def test_a_method_that_leaves_out_part_of_the_problem_is_told_so():
    class Undeclared(GradientTracking):
        needs = ()

    said = only_run(WITH_SETS, Undeclared, iterations=3).message
    assert "the sets had no effect" in said
    assert "nonsmooth terms had no effect" in said
    assert "no effect" not in only_run(SMOOTH.problem(), Undeclared, iterations=3).message


def test_warnings_and_checks_concern_the_method(capfd):
    lossy = {"problem": SMOOTH.problem(), "faults": "loss", "iterations": 1}
    mp.Experiment(algorithm="admm", **lossy).run()
    mp.Experiment(SMOOTH.problem(), algorithm="nids", step=0.01, iterations=1).run()
    assert capfd.readouterr().err == ""
    mp.Experiment(algorithm="gradient-tracking", **lossy).run()
    assert "does not cover this run's messages (loss)" in capfd.readouterr().err
    mp.Experiment(
        SMOOTH.problem(),
        algorithm="push-diging",
        network=UNBALANCED,
        schedule="sleep",
        step=1e-3,
        iterations=1,
    ).run()
    assert "can then blow up" in capfd.readouterr().err
    both = mp.Experiment(SMOOTH.problem(), network=UNBALANCED, algorithm=["push-diging", "nids"])
    found = {(f.assumption, f.methods): f for f in both.check()}
    assert found["weights", ("push-diging",)].detail.startswith("column stochastic")
    assert found["symmetry", ("nids",)].verdict == "fails"
    assert found["no sets", ("push-diging",)].verdict == "holds"
    assert not {"draws", "step sizes"} & {assumption for assumption, _ in found}


def test_the_commands(tmp_path):
    common = (
        "--problem",
        "logistic",
        "l2=2",
        "--data",
        table(tmp_path / "d.csv", SIGNS),
        "--users",
        5,
    )
    flags = "--algorithm", "choco", "batch=4", "proximal", "--compression", "top-k", "fraction=0.4"
    short = "--iterations", 5, "--output", "a.h5", "--all-tables"
    done = succeed(run(*common, *flags, *short, cwd=tmp_path, ranks=2))
    assert "batch gradients" in done.stdout
    again = mp.Experiment.from_file(tmp_path / "a.h5").run()
    assert list(again) == ["choco", "proximal-1", "proximal-0.001"]
    assert again["choco"].x.tobytes() == mp.load(tmp_path / "a.h5")["choco"].x.tobytes()
    checked = call("check", *common, *flags, "--schedule", "sleep")
    assert "the choco method needs a fixed network" in checked.stdout
    assert_refused(checked, "fixed links")


def test_users_that_start_at_one_point_do_not_stop_there_for_agreeing():
    problem = mp.Problem(3, 1, lambda i: mp.User(mp.LeastSquares([[1]], i), start=[5]))
    (run,) = mp.Experiment(problem, algorithm="gradient-tracking", tolerance=1e-9).run().runs
    assert (run.status, run.solution) == ("optimality-conditions-met", pytest.approx([1]))
    # Here no gradient can judge the run.
    problem = mp.Problem(3, 1, lambda i: mp.User(mp.WeightedL1(1, i), start=[1.5]))
    keys = {"step": 1, "tolerance": 1e-9, "iterations": 3}
    assert mp.Experiment(problem, algorithm="proximal", **keys).run().runs[0].iterations == 3
