"""The simulated clock of users that wait, against an event queue."""

import dataclasses
import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.experiment.runs import METHODS
from mpiprox.kernels import streams
from mpiprox.methods.fedavg import FedAvg
from mpiprox.runtime.state import Estimates
from tests.helpers.clocks import D, clocks, graphs, regression
from tests.helpers.event_queue import Programs, Times
from tests.helpers.overlaps import pulled_to
from tests.helpers.runs import only_run

EVERY = {"record_every": 1, "samples": 1}
SLOW = {"name": "random", "latency": 0.3, "bandwidth": 500, "slow": 1}


class Assorted(mp.Method):
    """Every kind of work, and rounds of every kind."""

    steps = "none"

    def start(self, users, x):
        return Estimates(x)

    def update(self, users, state, k):
        x = state.x
        with users.only((users.numbers + k) % 2 == 0):
            for _ in range(3):
                users.gradient(x)
        users.mix(x, x)
        users.gradient(x, batch=2)
        users.exchange(x[users.links.user, :, :1])
        users.prox(x, 1.0)
        if k % 4 == 3:
            users.sum(x)
        return state


@settings(max_examples=20)
@given(st.data(), graphs(), st.integers(0, 99), st.sampled_from([None, "loss", "delay"]))
def test_against_an_event_queue(data, graph, seed, fault):
    m = len(graph)
    rows = data.draw(st.lists(st.integers(1, 9), min_size=m, max_size=m))
    clock = data.draw(clocks(m)) | {"prox": 2}
    faults = {"loss": {"name": "loss", "probability": 0.3}, "delay": {"name": "delay", "most": 2}}
    keys = {"network": graph, "faults": faults.get(fault, ()), "seed": seed, "iterations": 9}
    run = only_run(regression(rows), algorithm=Assorted, clock=clock, **keys, **EVERY)

    times = Times(m, seed, **clock)
    links = list(graph.to_directed().edges)
    programs = Programs()

    def work(k, amounts):
        for i, amount in enumerate(amounts):
            programs.work(i, amount / np.mean(rows) * times.gradient(i, k))

    def one_round(k, number, bits):
        for i, j in links:
            programs.send(j, (k, number, i, j), 0)
        for i, j in links:
            purpose = "fault 0, round 1" if number else "fault 0"
            lot = streams.uniform(seed, purpose, i, j, k).item()
            if fault != "loss" or lot >= 0.3:
                sent = max(0, k - int(3 * lot)) if fault == "delay" else k
                # A link is a node of its own, so that a message may be delivered twice.
                carrier = "link", k, number, i, j
                programs.receive(carrier, (sent, number, i, j))
                programs.send(carrier, carrier, times.message(i, j, bits, k, number + 1))
                programs.receive(i, carrier)

    for k in range(9):
        work(k, [3 * n * ((i + k) % 2 == 0) for i, n in enumerate(rows)])
        one_round(k, 0, 128 * D)
        work(k, [min(2, n) for n in rows])
        one_round(k, 1, 64)
        work(k, [2 * n for n in rows])
        if k % 4 == 3:
            programs.round(k, [("sum", i, times.message(i, i, 64 * D, k, 3)) for i in range(m)])
            programs.round(k, [(i, "sum", times.message(i, i, 64 * D, k, 4)) for i in range(m)])
        programs.mark(k, range(m))
    np.testing.assert_allclose(run.simulated_time, [0, *programs.run()], rtol=1e-12)


@pytest.mark.parametrize("algorithm", ["proximal", "subgradient"])
def test_the_papers_methods_on_a_directed_schedule_with_compression(algorithm):
    clock = {"name": "fixed", "latency": 0.5, "bandwidth": 36, "slow": [2], "slowdown": 3}
    run = only_run(
        "l1-balls",
        users=8,
        dimension=10,
        algorithm=algorithm,
        step=1,
        projections=2,
        schedule="one-peer-exponential",
        compression="top-k",
        clock=clock,
        iterations=7,
        **EVERY,
    )
    programs = Programs()
    for k in range(7):
        programs.round(k, [((j + 2 ** (k % 3)) % 8, j, 0.5 + 72 / 36) for j in range(8)])
        for i in range(8):
            programs.work(i, 9 if i == 2 else 3)
        programs.mark(k, range(8))
    np.testing.assert_allclose(run.simulated_time[1:], programs.run())


@settings(max_examples=6)
@given(st.data(), st.integers(0, 99), st.sampled_from([0.4, 1]))
def test_rounds_with_a_server_against_an_event_queue(data, seed, share):
    rows = [2, 5, 8, 3, 7]
    clock = data.draw(clocks(5))
    chosen = []

    @dataclasses.dataclass
    class Watched(FedAvg):
        def update(self, users, state, k):
            gradient = users.gradient
            users.gradient = lambda *given: chosen.append(own := gradient(*given)) or own
            state = super().update(users, state, k)
            del users.gradient
            return state

    method = Watched(local_steps=10, share=share, batch=4)
    keys = {"algorithm": method, "step": 0.01, "seed": seed, "iterations": 6}
    run = only_run(regression(rows), clock=clock, **keys, **EVERY)

    times = Times(5, seed, **clock)
    programs = Programs()
    for k, gradients in enumerate(chosen[::10]):
        users = np.flatnonzero(gradients.any(axis=(1, 2))).tolist()
        assert len(users) == 5 * share
        programs.round(k, [(i, "server", times.message(i, i, 64 * D, k, 1)) for i in users])
        for i in users:
            programs.work(i, 10 * min(4, rows[i]) / 5 * times.gradient(i, k))
        programs.round(k, [("server", i, times.message(i, i, 64 * D, k, 2)) for i in users])
        programs.mark(k, ["server"])
    np.testing.assert_allclose(run.simulated_time[1:], programs.run(), rtol=1e-12)


class AmongHolders(mp.Method):
    handles = ("coordinates",)
    steps = "none"

    def start(self, users, x):
        return Estimates(x)

    def update(self, users, state, k):
        users.gradient(state.x)
        users.holdings.mix(state.x)
        users.holdings.sum(state.x)
        return state


@pytest.mark.parametrize("network", [None, "path"])
def test_local_variables(network):
    held = [[0, 1], [0, 1, 2, 5], [1, 2, 3], [3, 4]]
    problem = mp.Problem(pulled_to([np.zeros(len(own)) for own in held], held))
    keys = {"network": network, "clock": SLOW | {"slow": [3]}, "iterations": 5}
    run = only_run(problem, algorithm=AmongHolders, **keys, **EVERY)

    times = Times(4, 0, **keys["clock"])
    pairs = itertools.permutations(range(4), 2)
    common = {(i, j): len({*held[i]} & {*held[j]}) for i, j in pairs}
    holders = Counter(itertools.chain(*held))
    shared = [sum(holders[key] > 1 for key in own) for own in held]
    programs = Programs()
    for k in range(5):
        for i in range(4):
            programs.work(i, times.gradient(i, k))
        for event in (1,) if network else (1, 2):
            sent = [(i, j, n) for (i, j), n in common.items() if n]
            sent = [(i, j, n) for i, j, n in sent if not network or abs(i - j) == 1]
            messages = [(i, j, times.message(i, j, 64 * n, k, event)) for i, j, n in sent]
            programs.round((k, event), messages)
        if network:
            bits = list(enumerate(64 * n for n in shared))
            programs.round(k, [("sum", i, times.message(i, i, n, k, 2)) for i, n in bits])
            programs.round(k, [(i, "sum", times.message(i, i, n, k, 3)) for i, n in bits])
        programs.mark(k, range(4))
    np.testing.assert_allclose(run.simulated_time[1:], programs.run(), rtol=1e-12)


def test_an_iteration_of_pdhg_costs_a_pass_over_the_rows():
    clock = {"name": "fixed", "compute": 2}
    run = only_run(regression([4, 8, 12]), algorithm="pdhg", clock=clock, iterations=9, **EVERY)
    np.testing.assert_allclose(np.diff(run.simulated_time), 2 * 12 / 8)


def test_primal_dual_pays_for_its_projections():
    problem = mp.Problem([mp.User(mp.Huber(1, centre=[i]), [mp.Box(0, 1)]) for i in range(3)])
    run = only_run(problem, clock={"name": "fixed", "prox": 5}, iterations=4, **EVERY)
    np.testing.assert_array_equal(np.diff(run.simulated_time), [5, 6, 6, 6])


def test_a_step_of_saga_costs_one_row_and_an_idle_user_nothing():
    clock = {"name": "fixed", "compute": 8}
    keys = {"algorithm": "gt-saga", "clock": clock, "iterations": 3, **EVERY}
    run = only_run(regression([8, 8, 8]), **keys)
    np.testing.assert_array_equal(run.simulated_time, [8, 9, 10, 11])
    sleep = {"name": "sleep", "probability": 0.5, "idle": True}
    run = only_run(regression([8]), **keys | {"algorithm": "dgd", "iterations": 20}, schedule=sleep)
    assert 0 < run.gradients[-1] < 20
    np.testing.assert_array_equal(run.simulated_time, run.row_gradients)


def test_every_method_takes_time_and_keeps_its_iterates():
    methods = [name for name in METHODS if name != "dual-subgradient"]
    study = mp.Experiment(regression([4, 5, 6]), algorithm=methods, step=0.01, iterations=6)
    plain = study.run()
    for name, run in dataclasses.replace(study, clock=SLOW).run().items():
        assert np.array_equal(run.x, plain[name].x), name
        assert (np.diff(run.simulated_time) > 0).all(), name
        assert np.isnan(plain[name].simulated_time).all()


def test_the_engines_own_calls_take_no_time():
    study = mp.Experiment(users=6, dimension=3, algorithm="proximal", step=1, iterations=12)
    study = dataclasses.replace(study, samples=2, clock=SLOW, faults="delay")
    (often,) = dataclasses.replace(study, theory=True, record_every=1).run().values()
    (once,) = dataclasses.replace(study, record_every=12).run().values()
    assert often.simulated_time[-1] == once.simulated_time[-1]


def test_random_times_have_the_given_mean_and_spread():
    clock = {"name": "random", "compute": 2, "spread": 0.4}
    keys = {"algorithm": "dgd", "clock": clock, "iterations": 600}
    steps = np.diff(only_run(regression([3]), **keys, **EVERY).simulated_time)
    assert steps.min() >= 2 * 0.6
    assert steps.mean() == pytest.approx(2, rel=0.05)
    assert steps.std() == pytest.approx(0.8, rel=0.15)


@pytest.mark.slow
def test_it_is_an_axis_of_tables_plots_and_sweeps(tmp_path):
    from matplotlib.figure import Figure

    study = mp.Experiment(regression([5, 5, 5]), algorithm="dgd", iterations=10)
    values = {"clock": ["none", "fixed", {"name": "fixed", "slow": 0}]}
    sweep = mp.sweep(study, values, output=tmp_path / "s")
    np.testing.assert_array_equal(sweep.summary()["simulated_time"], [np.nan, 10, 100])
    assert sweep.to_dataframe()["simulated_time"].max() == 100
    assert sweep.to_xarray()["simulated_time"].max() == 100
    assert "simulated time" in sweep._repr_html_()
    plain, _, slow = sweep.runs
    assert slow.plot(x="simulated_time", ax=Figure().subplots()).lines[0].get_xdata().max() == 100
    assert "simulated_time" not in plain.to_dataframe()
    with pytest.raises(mp.InputError, match="run them with a `clock`"):
        plain.plot(x="simulated_time")


def test_slow_users_go_by_their_owners_names(write):
    data = write("a.csv", "site,a,y\n1,1,0\n2,1,1\n2,2,1\n2,3,0\n2,4,1\n10,5,0\n")
    keys = {"data": data, "clock": {"name": "fixed", "slow": 2}}
    run = only_run({"name": "logistic", "owner": "site"}, algorithm="dgd", iterations=1, **keys)
    assert run.simulated_time[-1] == 20


def test_slow_users_go_by_the_networks_names():
    keys = {"network": nx.path_graph("abc"), "clock": {"name": "fixed", "slow": "c"}}
    run = only_run(regression([1, 1, 4]), algorithm="dgd", iterations=1, **keys)
    assert run.simulated_time[-1] == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compute": -1}, "clock fixed: compute is -1; it must not be negative"),
        ({"latency": [0, -2, 0]}, "latency is -2; it must not be negative"),
        ({"latency": np.nan}, "latency is nan; it must be a finite number"),
        ({"bandwidth": 0}, "bandwidth is 0; it must be positive"),
        ({"compute": [1, 2]}, "compute has 2 numbers; give one, or 3 for the users"),
        ({"slow": 3}, "slow names node '3', which is not one of the users 0 to 2"),
        ({"slow": [-1]}, "slow names node '-1'"),
        ({"slowdown": 5}, "slowdown has no effect unless `slow` names users"),
        ({"tick": 1}, "tick has no effect without wait=false"),
        ({"spread": 0.1}, "unknown option 'spread'"),
        ({"name": "random", "spread": 2}, "spread is 2; it must be from 0 to 1"),
        ({"name": "fixd"}, "unknown clock 'fixd'.*fixed"),
        ({"wait": False, "compute": 0}, "give a `tick`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mp.InputError, match=message):
        only_run(regression([2, 2, 2]), algorithm="admm", clock={"name": "fixed"} | options)
