"""Users that sleep and do not compute, against plain loops in which they are passed over."""

import dataclasses

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.kernels.streams import uniform
from tests.helpers.federated import IDLE, STEP, F
from tests.helpers.naive_networks import PAPER, USERS, sleeping
from tests.helpers.runs import assert_same_bits_in_stretches

ITERATIONS = 8


def awake(k):
    return [i for i in range(USERS) if uniform(0, "sleep", i, start=k)[0] >= 0.3]


def iterates(first, step):
    """`step(k, i, W, states)` is an awake user's next state, a tuple that begins with x_i."""
    states = [first(i, x) for i, x in enumerate(F.start(1))]
    found = [[own[0] for own in states]]
    for k in range(ITERATIONS):
        arrays = [np.array(part) for part in zip(*states, strict=True)]
        for i in awake(k):
            states[i] = step(k, i, sleeping(k), *arrays)
        found.append([own[0] for own in states])
    return found


def proximal(k, i, w, x):
    return (F.prox(i, w[i] @ x, STEP / (k + 1)),)


def dgd(k, i, w, x):
    return (w[i] @ x - STEP / (k + 1) * F.gradient(i, x[i]),)


def tracking(k, i, w, x, t):
    new = w[i] @ x - STEP * t[i]
    return new, w[i] @ t + F.gradient(i, new) - F.gradient(i, x[i])


def momentum(k, i, w, x, velocity):
    own = velocity[i] / 2 - STEP / (k + 1) * F.gradient(i, w[i] @ x)
    return w[i] @ x + own, own


def lagging(k, i, w, x, mean):
    return (x[i] + mean[i]) / 2 - STEP * F.gradient(i, x[i]), x.mean(axis=0)


@dataclasses.dataclass
class Velocity:
    value: np.ndarray


class Momentum(mp.Algorithm):
    def start(self, users):
        return Velocity(np.zeros(users.x.shape))

    def update(self, users, v, k):
        users.state.value /= 2
        users.state.value += users.descend(v.copy(), self.step(k)) - v
        return v + users.state.value


@dataclasses.dataclass
class WithMean:
    x: np.ndarray
    mean: np.ndarray


class Lagging(mp.Method):
    """Its mean has one row, which on a rank with one user looks like an array by user."""

    def start(self, users, x):
        return WithMean(x, np.zeros(x[:1].shape))

    def update(self, users, state, k):
        assert users.awake.ravel().tolist() == [i in awake(k) for i in users.numbers]
        mean = users.mean(state.x)
        state.x[...] = (state.x + state.mean) / 2 - self.step(k) * users.gradient(state.x)
        return WithMean(state.x, mean)


CASES = {
    "proximal": ("proximal", lambda i, x: (x,), proximal),
    "dgd": ("dgd", lambda i, x: (x,), dgd),
    "tracking": ("gradient-tracking", lambda i, x: (x, F.gradient(i, x)), tracking),
    "own algorithm": (Momentum, lambda i, x: (x, 0 * x), momentum),
    "own method": (Lagging, lambda i, x: (x, 0 * x), lagging),
}


def experiment(algorithm, problem=None, **keys):
    keys = {"step": STEP, "iterations": ITERATIONS, "schedule": IDLE, "samples": 2} | keys
    return mp.Experiment(
        problem or F.problem(), algorithm=algorithm, record_every=1, save_estimates="all", **keys
    )


@pytest.mark.parametrize("case", CASES)
def test_sleepers_stand_still_and_are_not_charged(case):
    algorithm, first, step = CASES[case]
    for run in (experiment(algorithm).run() or {}).values():
        np.testing.assert_allclose(run.saved_x[:, :, 1], iterates(first, step), atol=1e-12)
        charged = np.diff(run.gradients + run.proxes)
        assert charged.tolist() == [len(awake(k)) for k in range(ITERATIONS)]


def test_admm_keeps_a_sleepers_estimate_and_duals():
    x = F.start(1)
    others = [np.flatnonzero(PAPER[i] * (np.arange(USERS) != i)) for i in range(USERS)]
    z = {(i, j): 1.5 * x[i] for i in range(USERS) for j in others[i]}
    for k in range(ITERATIONS):
        for i in awake(k):
            reach = 1 / (1.5 * len(others[i]))
            x[i] = F.prox(i, reach * sum(z[i, j] for j in others[i]), reach)
        up = [(i, j) for i, j in z if sleeping(k)[i, j]]
        z |= {(i, j): (z[i, j] + 3 * x[j] - z[j, i]) / 2 for i, j in up}
    for run in (experiment("admm", step=1.5).run() or {}).values():
        np.testing.assert_allclose(run.saved_x[-1, :, 1], x, atol=1e-11)


def in_balls(i):
    return mp.User(mp.WeightedL1(1, i), mp.Balls(np.eye(3), 1.5))


def on_a_chain(i):
    return mp.User(mp.WeightedL1(1, i), mp.Box(-20, 20), coordinates=[i, i + 1])


@pytest.mark.parametrize(
    "problem", [mp.Problem(USERS, 3, in_balls), mp.Problem(USERS, USERS + 1, on_a_chain)]
)
def test_the_papers_methods_move_just_the_awake_users(problem):
    """The first runs fused, and the second with local variables."""
    study = experiment(["proximal", "subgradient"], problem, network="ring")
    for run in (study.run() or {}).values():
        moved = np.diff(run.saved_x, axis=0).reshape(ITERATIONS, USERS, -1).any(axis=2)
        assert [np.flatnonzero(row).tolist() for row in moved] == [*map(awake, range(ITERATIONS))]
        assert np.diff(run.projections).tolist() == [len(awake(k)) for k in range(ITERATIONS)]


@dataclasses.dataclass
class Counted:
    x: np.ndarray
    by_row: np.ndarray = mp.per_coupling_row()


class Counting(mp.Method):
    """Each holding of x takes the number of steps that its user's row of the coupling has seen."""

    handles = "coordinates", "coupling"
    steps = "none"

    def start(self, users, x):
        return Counted(0 * x, np.zeros((len(users.coupling), x.shape[1], 1)))

    def update(self, users, state, k):
        by_row = state.by_row + 1
        return Counted(users.coupling.transposed(by_row), by_row)


def test_a_sleeper_keeps_its_rows_of_a_coupling():
    def user(i):
        return mp.User(coordinates=[2 * i, 2 * i + 1], contribution=np.ones((1, 2)))

    problem = mp.Problem(USERS, 2 * USERS, user, coupling=mp.Coupling(upper=1))
    steps = [sum(i in awake(k) for k in range(ITERATIONS)) for i in range(USERS)]
    for run in (experiment(Counting, problem, step=None, network="ring").run() or {}).values():
        assert run.solution.tolist() == np.repeat(steps, 2).tolist()


@pytest.mark.mpi
def test_the_same_bits_on_any_ranks_and_through_a_resume(comm, alone, folder):
    study = experiment([Momentum, Lagging, "admm"])
    assert_same_bits_in_stretches(study, (3, 5), comm, alone, folder)
