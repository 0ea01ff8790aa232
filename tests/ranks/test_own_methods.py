"""What a method of one's own can do, and what it is kept from getting wrong."""

import contextlib
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest

import mpiprox as mp
from mpiprox.methods.proximal import Proximal
from tests.helpers import naive
from tests.helpers import naive_methods as loops
from tests.helpers.runs import assert_same_bits_in_stretches

USERS, D = 7, 4
RIDGE, BALLS = loops.Ridge.random(USERS, l1=0.5), naive.Instance.random(USERS, D)
RING = naive.metropolis(USERS, naive.ring_edges(USERS))


@dataclass
class Plain:
    x: np.ndarray


class Once(mp.Method):
    """Its update is the given function of (users, x, k)."""

    steps = "none"

    def __init__(self, function, needs=mp.Method.needs):
        self.function, self.needs = function, needs

    def start(self, users, x):
        return Plain(x)

    def update(self, users, state, k):
        return Plain(self.function(users, state.x, k))


def run(algorithm, problem=None, comm=None, **settings):
    settings = {"samples": 2, "iterations": 1, "save_estimates": "all"} | settings
    result = mp.Experiment(problem or RIDGE.problem(), algorithm=algorithm, **settings).run(comm)
    return result and next(iter(result.values()))


def assert_gives(function, expected, **settings):
    if ours := run(Once(function), **settings):
        before, after = ours.saved_x[:, :, 1]
        np.testing.assert_allclose(
            after, np.broadcast_to(expected(before), after.shape), atol=1e-12
        )
    return ours


def test_several_rounds_of_arrays_of_any_shape():
    def twice(users, x, k):
        outer, scalar = users.mix(x[..., None] * x[..., None, :], x[:, :, 0])
        return users.mix(outer[..., 1] + scalar[..., None])

    ours = assert_gives(twice, lambda x: RING @ RING @ (x * x[:, 1:2] + x[:, :1]))
    if ours:
        assert (ours.rounds[-1], ours.messages[-1]) == (2, 2 * 14)
        assert ours.bits[-1] == 14 * 64 * (D * D + 1 + D)


def test_each_neighbours_own_message_on_a_directed_graph():
    graph = nx.DiGraph([*naive.ring_edges(USERS), (0, 3), (3, 0), (5, 2)])
    hears = nx.to_numpy_array(graph, range(USERS)).T

    def largest_squares(users, x, k):
        links = users.links
        message, arrived, weight = users.exchange(x[links.user] + links.neighbour[:, None, None])
        assert ((weight > 0) == arrived).all()
        degrees = users.degree + 10 * users.in_degree + 100 * users.out_degree
        return links.total(message**2) + degrees

    def expected(x):
        heard = [hears[i] @ (x + i) ** 2 for i in range(USERS)]
        degrees = np.maximum(hears, hears.T).sum(1) + 10 * hears.sum(1) + 100 * hears.sum(0)
        return heard + degrees[:, None]

    assert_gives(largest_squares, expected, network=graph)


def test_network_wide_sums_keep_the_digits_of_small_numbers():
    sizes = np.array([1e20, 1, 1e-20, 1])
    ours = assert_gives(
        lambda users, x, k: 0 * x + users.sum(sizes * x) / sizes + users.max(x),
        lambda x: x.sum(axis=0) + x.max(axis=0),
    )
    assert not ours or ours.sums.tolist() == [0, 2]


def test_a_sum_with_an_infinite_term_is_not_finite():
    with pytest.raises(mp.RunError, match="not finite"):
        run(Once(lambda users, x, k: x + users.sum(1 / (users.numbers[:, None, None] - 3))))


def test_the_smooth_part_the_rest_and_steps_by_user_and_coordinate():
    by_coordinate = np.arange(1, D + 1) / D

    def forward_backward(users, x, k):
        step = by_coordinate / users.smoothness
        return users.prox_of_rest(x - step * users.gradient(x), step)

    def expected(x):
        step = np.array([by_coordinate / np.linalg.norm(RIDGE.hessian(i), 2) for i in range(USERS)])
        return RIDGE.shrunk(x - step * RIDGE.gradients(x), step)

    if ours := assert_gives(forward_backward, expected):
        assert (ours.gradients[-1], ours.proxes[-1], ours.projections[-1]) == (USERS, USERS, 0)


def test_no_call_changes_its_argument():
    def all_calls(users, x, k):
        for call in users.gradient, users.subgradient, users.value, users.project, users.mix:
            call(x)
        users.prox(x, 1), users.prox_of_rest(x, 1), users.compress(x).value.fill(0)
        users.smoothness.fill(1)
        return x + users.smoothness

    assert_gives(all_calls, lambda x: x, problem=BALLS.problem())


def test_a_step_by_coordinate_is_refused_where_it_would_be_wrong():
    problem = mp.Problem(USERS, D, lambda i: mp.User(mp.EuclideanNorm()))
    with pytest.raises(mp.InputError, match="EuclideanNorm takes no steps that differ by coord"):
        run(Once(lambda users, x, k: users.prox(x, 1 + x * x)), problem)


@dataclass
class Everything:
    x: np.ndarray
    previous: np.ndarray
    by_user: np.ndarray
    common: np.ndarray
    flags: np.ndarray
    momentum: float
    count: int
    heard: np.ndarray = mp.per_link()


class KeepsEverything(mp.Method):
    """It aliases its arrays, changes them in place, and makes a second round by `chance`."""

    def __init__(self, chance):
        self.chance = chance

    def start(self, users, x):
        self.first = x
        heard = users.exchange(x[users.links.user]).message
        return Everything(x, x, users.degree, users.sum(x), x > 0, 1, 0, heard)

    def update(self, users, state, k):
        state.x -= self.step(k) * users.gradient(state.x, batch=2)
        x = users.mix(state.x) + 0.1 * (state.previous - self.first) + 0.01 * users.normal(D)
        if users.common_uniform() < self.chance:
            state.heard += users.exchange(x[users.links.user]).message
            state.count += 1
        x += 0.01 * (users.links.total(state.heard) + state.common + state.flags + state.count)
        x = users.prox_of_rest(x, state.momentum / state.by_user)
        state.x = state.previous = x
        state.by_user, state.common, state.flags = state.by_user + 1, users.max(x), x > 0
        state.momentum = (1 + (1 + 4 * state.momentum**2) ** 0.5) / 2
        return state


@pytest.mark.parametrize(
    "settings",
    [{}, {"faults": [{"name": "delay", "most": 2}, "loss", "noise"], "compression": "quantise"}],
)
@pytest.mark.parametrize("users", [3, USERS])
def test_any_state_has_the_same_bits_through_a_resume(settings, users, comm, alone, folder):
    study = mp.Experiment(
        loops.Ridge.random(users, l1=0.5).problem(),
        algorithm=KeepsEverything(1 if settings else 0.5),
        step=0.01,
        samples=3,
        iterations=12,
        theory=True,
        **settings,
    )
    assert_same_bits_in_stretches(study, (3, 7), comm, alone, folder)


def test_each_round_has_faults_of_its_own():
    def twice(users, x, k):
        ones = np.ones((len(users.links), 1, 1))
        first, second = users.exchange(ones).arrived, users.exchange(ones).arrived
        return x + users.links.total(first != second)

    if ours := run(Once(twice), faults={"name": "loss", "probability": 0.5}, iterations=40):
        differed = (ours.saved_x[-1] - ours.saved_x[0]).mean() / (2 * 40)
        assert differed == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("call", ["mix", "sum", "from_weights"])
def test_calls_that_differ_between_ranks_are_refused_and_do_not_hang(call, comm, monkeypatch):
    monkeypatch.setattr("mpiprox.parallel.lockstep._LONG_WAIT", 0.1)

    def lopsided(users, x, k):
        if k == 13 and 6 in users.numbers:
            getattr(users, call)((lambda weights: 1) if call == "from_weights" else x)
        return users.mix(x)

    refusal = pytest.raises(mp.InputError, match="different calls on different ranks")
    with refusal if comm.size > 1 else contextlib.nullcontext():
        run(Once(lopsided), iterations=20)


def test_as_many_rounds_at_other_times_are_refused_too(comm):
    def shifted(users, x, k):
        return users.mix(x) if k == (13 if 6 in users.numbers else 14) else x

    refusal = pytest.raises(mp.InputError, match="different calls on different ranks")
    with refusal if comm.size > 1 else contextlib.nullcontext():
        run(Once(shifted), iterations=20)


@pytest.mark.parametrize("extra_at", [0, 3])
def test_a_delay_is_refused_if_the_rounds_vary(extra_at):
    def irregular(users, x, k):
        return users.mix(users.mix(x) if k == extra_at else x)

    with pytest.raises(mp.InputError, match="same rounds in every iteration"):
        run(Once(irregular), faults="delay", iterations=5)


def test_what_a_fused_round_returns_can_be_kept():
    @mp.fused
    def shrink(tile, v, k):
        return tile.prox(v, 1)

    def thrice(users, x, k):
        first = users.mix_tiles(x, shrink)
        return users.mix_tiles(2 * users.mix_tiles(-first, shrink), shrink) + first

    def once(x):
        return np.array([BALLS.prox(i, RING[i] @ x, 1) for i in range(USERS)])

    assert_gives(thrice, lambda x: once(2 * once(-once(x))) + once(x), problem=BALLS.problem())


def test_a_slow_rank_is_not_taken_for_one_out_of_step(monkeypatch):
    import time

    monkeypatch.setattr("mpiprox.parallel.lockstep._LONG_WAIT", 0.01)

    def slow(users, x, k):
        time.sleep(0.15 * (k in users.numbers))
        return users.mix(x) + 0 * users.sum(x)

    if ours := run(Once(slow), iterations=5):
        assert ours.status == "completed"


class KeepsX(mp.Algorithm):
    def start(self, users):
        return np.zeros(users.x.shape)

    def update(self, users, v, k):
        following = v + 0.5 * (users.x - users.state)
        users.state = users.x
        return following


class DescendsFromX(mp.Algorithm):
    def update(self, users, v, k):
        slope = users.x - users.descend(users.x, 1)
        return v - 0.5 * slope


class ReadsV(Proximal):
    only_calls_kernels = True

    def update(self, users, v, k):
        return super().update(users, 2 * v, k)


def keeps_x(x, old):
    return RING @ x + 0.5 * (x - old)


def descends_from_x(x, old):
    return RING @ x - 0.5 * BALLS.a * np.sign(x - BALLS.b)


def reads_v(x, old):
    return np.array([BALLS.prox(i, 2 * RING[i] @ x, 1) for i in range(USERS)])


@pytest.mark.parametrize(
    ("algorithm", "following"),
    [(KeepsX, keeps_x), (DescendsFromX, descends_from_x), (ReadsV, reads_v)],
)
def test_natural_code_in_an_algorithm_is_right(algorithm, following):
    problem = mp.Problem(USERS, D, lambda i: mp.User(mp.WeightedL1(BALLS.a[i], BALLS.b[i])))
    if ours := run(algorithm(), problem, iterations=5, step=1, step_power=0):
        x, old = BALLS.start(0), 0
        for saved in ours.saved_x[1:, :, 0]:
            x, old = following(x, old), x
            np.testing.assert_allclose(saved, x, atol=1e-12)
