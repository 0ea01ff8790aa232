"""A step on each built-in operator, against the paper's; and gradient methods against NumPy.

Each run has steps 1/(k + 1), and is timed over its first 2,000 iterations. One operator takes the
place of the paper's L1 objective or of its balls, and a loss has 50 rows for each user. On the
machine of docs/performance.md:

    operator                                       a step, against L1 and balls
    Box, SecondOrderCone, Huber                    1.0×
    EuclideanNorm, Simplex, L1Ball                 1.1×
    GroupLasso with 5 groups                       1.2×
    AffineSubspace with 5 rows                     1.2×
    TotalVariation                                 1.9×
    LeastSquares, by its prox and by its gradient  1.6×, 2.5×
    Logistic and Hinge, by their subgradients      2.9×, 2.6×

The proxes that are solved for get cheaper as the steps fall, so they are timed over the first 100
iterations. A Logistic prox with more than 128 rows and more than 128 columns stays with LAPACK.

    prox               a step of one user  against the same method in NumPy
    Logistic           8.7 µs              42× faster
    Hinge              6.7 µs              149× faster
    AbsoluteDeviation  18 µs               129× faster

If one of the paper's 48 users gets an objective or a set in Python, the run takes up to 1.07 times
as long, apart from that operator's own calls.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

import mpiprox as mp
from benchmarks.harness import engine, figure, in_turns, measure, require_same, stepper
from mpiprox.kernels import streams

USERS, D, ROWS = 48, 20, 50


def run(quick):
    return {"figures": measure(1, "operators.figures", rounds=1 if quick else 9)}


def figures(rounds):
    found = [*_steps(rounds), *_beside_python(rounds)]
    for rows in 6, ROWS:
        found += _gradient_methods(rounds, rows)
    return found


def _in_python(kind):
    """The same operator through its NumPy methods, as a subclass that redefines one is."""
    method = "project" if issubclass(kind, mp.ConvexSet) else "prox"
    return type(kind.__name__, (kind,), {method: lambda *given: getattr(kind, method)(*given)})


def _l1(rng):
    return mp.WeightedL1(rng.random(D), rng.random(D))


def _balls(rng):
    return mp.Balls(rng.uniform(-0.2, 0.2, (D, D)), 3 + rng.random(D))


def _rows(rng, count=ROWS):
    """Labels that a hyperplane, the same for all users, gets mostly right."""
    rows = rng.normal(size=(count, D))
    return rows, np.sign(rows @ np.linspace(-1, 1, D) + rng.normal(size=count))


def _problem(objective=_l1, sets=_balls):
    def user(i):
        rng = np.random.default_rng(i)
        return mp.User(objective(rng), sets(rng))

    return mp.Problem(USERS, D, user)


def _loss(kind):
    return _problem(lambda rng: kind(*_rows(rng)))


#: A name, the problem, the algorithm, and the most that it may cost against L1 and balls.
_CASES = (
    ("Box", _problem(sets=lambda rng: mp.Box(-rng.random(D), 0.5)), "proximal", 5),
    ("Simplex", _problem(sets=lambda rng: mp.Simplex()), "proximal", 5),
    ("L1Ball", _problem(sets=lambda rng: mp.L1Ball(3)), "proximal", 5),
    ("SecondOrderCone", _problem(sets=lambda rng: mp.SecondOrderCone()), "proximal", 5),
    (
        "AffineSubspace",
        _problem(sets=lambda rng: mp.AffineSubspace(_rows(rng, 5)[0], 0)),
        "proximal",
        5,
    ),
    ("EuclideanNorm", _problem(lambda rng: mp.EuclideanNorm(1, rng.random(D))), "proximal", 5),
    (
        "GroupLasso",
        _problem(lambda rng: mp.GroupLasso(rng.permutation(D).reshape(5, -1))),
        "proximal",
        5,
    ),
    ("Huber", _problem(lambda rng: mp.Huber(1, rng.random(D))), "proximal", 5),
    (
        "TotalVariation",
        _problem(lambda rng: mp.Shifted(mp.TotalVariation(), rng.random(D))),
        "proximal",
        5,
    ),
    ("LeastSquares", _loss(mp.LeastSquares), "proximal", 15),
    ("LeastSquares gradient", _loss(mp.LeastSquares), "subgradient", 15),
    ("Logistic gradient", _loss(mp.Logistic), "subgradient", 15),
    ("Hinge subgradient", _loss(mp.Hinge), "subgradient", 15),
)
_SOLVED_FOR = mp.Logistic, mp.Hinge, mp.AbsoluteDeviation


def _first_iterations(rank_run, iterations):
    """Always the same ones: a solved-for prox gets cheaper as the steps fall."""

    def again():
        fresh = type(rank_run)(rank_run.local, rank_run.plan)
        fresh.advance(iterations)
        fresh.close()

    return again


def _seconds_a_step(cases, rounds, samples=1):
    """`cases` gives each name a problem, an algorithm and a number of iterations."""
    with contextlib.ExitStack() as stack:
        contenders = {}
        for name, (problem, algorithm, iterations) in cases.items():
            settings = {"problem": problem, "algorithm": algorithm, "step": 1, "samples": samples}
            rank_run = stack.enter_context(engine(**settings))
            rank_run.advance(1)
            contenders[name] = _first_iterations(rank_run, iterations)
        times = in_turns(contenders, rounds)
    return {name: times[name] / (USERS * samples * case[2]) for name, case in cases.items()}


def _steps(rounds):
    long, short = (2000, 100) if rounds > 1 else (5, 1)
    cases = {name: (problem, algorithm, long) for name, problem, algorithm, _ in _CASES}
    times = _seconds_a_step({"paper": (_problem(), "proximal", long)} | cases, rounds)
    yield figure("L1 and balls, ns a user-step", 1e9 * times["paper"])
    for name, *_, most in _CASES:
        ratio = times[name] / times["paper"]
        yield figure(f"{name} against that", ratio, at_most=most, ns=1e9 * times[name])
    for kind in _SOLVED_FOR:
        both = {"compiled": _loss(kind), "NumPy": _loss(_in_python(kind))}
        cases = {name: (problem, "proximal", short) for name, problem in both.items()}
        times = _seconds_a_step(cases, max(1, rounds // 3))
        each = {f"{name} ns": 1e9 * time for name, time in times.items()}
        lead = times["NumPy"] / times["compiled"]
        yield figure(f"{kind.__name__} prox against its NumPy twin", lead, at_least=20, **each)


def _beside_python(rounds):
    """The paper's size, with one user's operator in Python. What that costs alone is taken off."""
    from mpiprox.problems.l1_balls import l1_balls

    paper, iterations, samples = l1_balls(0), 100 if rounds > 1 else 2, 100
    objective, box = _in_python(mp.Huber)(), _in_python(mp.Box)(-1, 1)
    point = np.ones((samples, paper.dimension))
    changes = {
        "objective": (
            lambda usual: mp.User(objective, usual.sets),
            lambda: objective.prox(point, 1),
        ),
        "set": (lambda usual: mp.User(usual.objective, box), lambda: box.project(point)),
    }
    for name, (changed, call) in changes.items():
        users = [paper.user(i) for i in range(USERS)]
        users[USERS // 3] = changed(users[USERS // 3])
        mixed = mp.Problem(USERS, paper.dimension, users.__getitem__)
        with engine() as usual, engine(problem=mixed, samples=samples) as one_in_python:
            contenders = {
                "usual": stepper(usual, iterations),
                "mixed": stepper(one_in_python, iterations),
                "alone": lambda call=call: [call() for _ in range(iterations)],
            }
            times = in_turns(contenders, rounds)
        ratio = (times["mixed"] - times["alone"]) / times["usual"]
        yield figure(f"the other users beside one {name} in Python", ratio, at_most=1.15)


class _NumpyLoop:
    """Logistic regression with a ridge, on all users at once, with W dense."""

    def __init__(self, rank_run, rows, ridge):
        self.w, self.x = (
            rank_run.study.network.weights(0).matrix().toarray(),
            rank_run.x[:, 0].copy(),
        )
        self.rows, self.ridge, self.step = rows, ridge, rank_run.step(0)
        self.tracker = self.last = self.gradient(self.x)
        self.h, self.before, self.z = (np.eye(len(self.w)) + self.w) / 2, None, None
        self.correction = np.zeros(self.x.shape)
        self.table = expit(rows @ self.x[:, :, None]).ravel()
        self.total = self.last - ridge * self.x
        #: It is checked with mpiprox's draws, and timed with NumPy's own generator.
        self.draws = lambda count: streams.uniform(0, "row", np.arange(len(rows)), count=count)

    def gradient(self, x):
        """The rows are already multiplied by minus their labels."""
        doubts = expit(self.rows @ x[:, :, None])
        return (doubts.swapaxes(1, 2) @ self.rows)[:, 0] + self.ridge * x

    def nids(self, iterations):
        x, before = self.x, self.before
        for _ in range(iterations):
            descended = x - self.step * self.gradient(x)
            x = descended if before is None else self.h @ (x + descended - before)
            before = descended
        self.x, self.before = x, before

    def tracking(self, iterations):
        x, tracker, last = self.x, self.tracker, self.last
        for _ in range(iterations):
            x = self.w @ x - self.step * tracker
            gradient = self.gradient(x)
            tracker, last = self.w @ tracker + gradient - last, gradient
        self.x, self.tracker, self.last = x, tracker, last

    def saga(self, iterations):
        x, tracker, last, total = self.x, self.tracker, self.last, self.total
        users, count, d = self.rows.shape
        all_rows = self.rows.reshape(-1, d)
        for drawn in (self.draws(iterations) * count).astype(np.int64) + count * np.arange(users):
            x = self.w @ x - self.step * tracker
            rows = all_rows.take(drawn, axis=0)
            slopes = expit(np.einsum("ud,ud->u", rows, x))
            change = (slopes - self.table[drawn])[:, None] * rows
            self.table[drawn] = slopes
            estimate = count * change + total + self.ridge * x
            total += change
            tracker, last = self.w @ tracker + estimate - last, estimate
        self.x, self.tracker, self.last = x, tracker, last

    def extra(self, iterations):
        x, correction = self.x, self.correction
        for _ in range(iterations):
            mixed = self.w @ x
            x, correction = (
                mixed - self.step * self.gradient(x) + correction,
                correction + (mixed - x) / 2,
            )
        self.x, self.correction = x, correction


@dataclass
class _State:
    x: np.ndarray
    correction: np.ndarray


class _OwnExtra(mp.Method):
    """As a user would write it."""

    def default_step(self, users):
        return 0.5 / users.max(users.smoothness).max()

    def start(self, users, x):
        return _State(x, np.zeros(x.shape))

    def update(self, users, state, k):
        mixed = users.mix(state.x)
        x = mixed - self.step(k) * users.gradient(state.x) + state.correction
        return _State(x, state.correction + (mixed - state.x) / 2)


def _gradient_methods(rounds, count):
    ridge, iterations = 0.1, 2000 if rounds > 1 else 5
    rng = np.random.default_rng(0)
    cases = (
        ("nids", "nids", USERS, _NumpyLoop.nids),
        ("gradient-tracking", "gradient-tracking", USERS, _NumpyLoop.tracking),
        ("gt-saga", "gt-saga", USERS, _NumpyLoop.saga),
        ("a user's EXTRA", _OwnExtra(), USERS, _NumpyLoop.extra),
        ("a user's EXTRA", _OwnExtra(), 10, _NumpyLoop.extra),
    )
    for name, algorithm, users, loop in cases:
        data = [_rows(np.random.default_rng(i), count) for i in range(users)]
        own = [mp.User(mp.Sum([mp.Logistic(*rows), mp.ElasticNet(0, ridge)])) for rows in data]
        with engine(problem=mp.Problem(users, D, own.__getitem__), algorithm=algorithm) as rank_run:
            peer = _NumpyLoop(rank_run, np.array([-y[:, None] * rows for rows, y in data]), ridge)
            rank_run.advance(20)
            loop(peer, 20)
            require_same("the NumPy loop", rank_run.x[:, 0], peer.x)
            peer.draws = lambda count, users=users: rng.random((count, users))
            contenders = {
                "mpiprox": stepper(rank_run, iterations),
                "numpy": lambda loop=loop, peer=peer: loop(peer, iterations),
            }
            times = in_turns(contenders, rounds)
        each = {f"{who} µs": 1e6 * time / iterations for who, time in times.items()}
        name = f"{name}, {users} users of {count} rows"
        if isinstance(algorithm, str):
            lead = times["numpy"] / times["mpiprox"]
            target = 2 if count == ROWS else 3
            yield figure(f"{name}: times faster than NumPy", lead, at_least=target, **each)
        else:
            cost = times["mpiprox"] / times["numpy"]
            yield figure(f"{name}: cost against NumPy", cost, at_most=1.5, **each)
