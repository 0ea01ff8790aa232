import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox import kernels
from mpiprox.kernels import _compiled, pdhg_twins, streams, twins
from mpiprox.methods.pdhg.short_rows import SlicedMatrix
from tests.helpers.commands import SMALL, assert_same_bits, run, succeed
from tests.helpers.kernels import each_variant

SHAPES = st.tuples(st.integers(1, 4), st.integers(1, 7), st.integers(1, 37))
SEEDS = st.integers(0, 2**32)


def cases(rng, shape):
    """Arguments for each kernel."""
    (users, samples, d), sets = shape, 3 * shape[0]
    x, v, z = rng.normal(size=(3, *shape))
    a, b, linear, square = rng.random((4, users, d))
    for part in a, linear, square:
        part[rng.random(users) < 0.4] = 0
    v[..., 0] = b[:, None, 0]
    starts = np.arange(users + 1) * 3
    index = np.where(
        rng.random(shape[:2]) < 0.2, -1, starts[:-1, None] + rng.integers(0, 3, shape[:2])
    )
    balls = rng.normal(size=(sets, d)) / 4, d**0.5 * rng.uniform(0.5, 1.5, sets)
    bounds = np.sort(rng.normal(size=(sets, 2)))
    bounds[::3, 0] = -np.inf
    lengths = rng.integers(1, d + 1, sets)
    columns = np.concatenate([rng.permutation(d)[:n] for n in lengths])
    dense = (
        np.arange(sets + 1) * d,
        None,
        np.full(sets * d, d**-0.5) * rng.choice([-1, 1], sets * d),
        bounds,
    )
    sparse = (
        np.append(0, lengths.cumsum()),
        columns,
        np.repeat(lengths**-0.5, lengths),
        bounds,
    )
    links = np.append(0, rng.integers(1, 20, users).cumsum())
    per_point, (sigma, tau) = np.zeros(shape[:2]), rng.uniform(0.1, 2, (2, samples))
    draws = index, rng.uniform(0.1, 1, shape[:2]), sigma, tau
    slots = np.where(
        rng.random((samples, sets)) < 0.5, np.arange(samples * sets).reshape(samples, sets), -1
    )
    vectors = np.vstack((rng.normal(size=(slots.size, d)), np.zeros((index.size, d))))
    vacant = np.concatenate(
        ([index.size], slots.size + np.arange(index.size), np.zeros(slots.size, int))
    )
    yield "mix", x, z, links, rng.integers(0, 2 * users, links[-1]), rng.random(links[-1]), v
    for count in 2, 3, 4:
        yield "weighted_sum", *(0.3, x, -1, v, 2.0, z, 1, x)[: 2 * count]
    for smooth in (None, None), (linear, square):
        yield "separable_value", x, a, b, *smooth, per_point
        for step in 0.3, tau:
            yield "separable_prox", v, step, a, b, *smooth
            yield "separable_descend", v, step, a, b, *smooth
    yield "project_balls", v, index, *balls
    yield "sweep_balls", v, starts, *balls, per_point
    for slabs in dense, sparse:
        yield "project_slabs", v, index, *slabs
        yield "sweep_slabs", v, starts, *slabs, per_point
        yield "ascend_slabs", x, *draws, *slabs, rng.normal(size=(samples, sets)), z, v
    yield "distances", x, v, per_point
    yield "distances", x, v[:1], per_point
    yield "multiply", a, x[0], np.zeros((samples, users))
    yield "largest_exponents", x, np.zeros(samples, int)
    yield "grid_sums", x, np.full(samples, 48.0), np.zeros(shape[1:], int)
    for places in None, np.arange(0, users, 2):
        yield "mean_for_each", x, places, np.full(2048, 48.0), rng.random(2048), np.zeros(shape)
    yield "ascend_agreement", x, sigma, 1.5, tau, z, v
    yield "ascend_balls", x, *draws, *balls, slots, vectors, vacant, z, v
    one = x[:, 0].copy()
    box = np.sort(rng.normal(size=(2, d)), axis=0) * 3
    for count, coefficients in itertools.product((2, 3), (2, 5)):
        vectors = rng.normal(size=(3, count, users, d))
        yield "pdhg_descend", 0.7, vectors, rng.random((coefficients, users, d)), box, one
    yield "pdhg_agree", vectors, one, -one, a[0]
    limits = np.sort(rng.normal(size=(2, 2, sets)), axis=1)
    by_row = np.c_[rng.uniform(0.01, 9, sets), *limits[0], *limits[1], rng.random(sets)]
    by_row = np.c_[by_row, rng.random(sets) < 0.5]
    live = np.flatnonzero(rng.random(sets) < 0.8)
    in_order = np.concatenate([np.sort(row) for row in np.split(columns, lengths.cumsum())])
    for rows in dense[:3], (sparse[0], in_order, sparse[2]):
        matrix = np.arange(users + 1) * d, *rows
        yield "rows_times", starts, *matrix, one, np.zeros(sets), np.zeros(sets)
        yield "times_rows", starts, *matrix, rng.normal(size=sets), one, one
        visited = 0.7, np.searchsorted(live, starts), *matrix, live, one
        y = rng.random((sets, 3))
        yield "pdhg_ascend", *visited, by_row, y, b, one
        yield "pdhg_ascend", *visited, by_row[:, :3].copy(), y, None, one
    spans = np.array([[0, sets // 3], [sets // 2, sets]])
    for coefficients in by_row, by_row[:, :3].copy():
        yield "pdhg_step_duals", 0.7, spans, coefficients, y, rng.normal(size=sets)
    sliced = SlicedMatrix.of(rng.permutation(sets), lengths, in_order, sparse[2])
    yield "sliced_times", *sliced, one[0], np.zeros(sets)
    children = np.append(0, rng.integers(1, 9, users).cumsum())
    nodes = rng.normal(size=(3, d))
    for weights, by_maximum in (None, False), (None, True), (rng.random(children[-1]), False):
        sources = rng.integers(0, users + 3, children[-1])
        yield "combine_nodes", one, nodes, children, sources, weights, by_maximum, one
    yield "spread_nodes", one, nodes, rng.permutation(users)[1:], rng.integers(0, 3, users - 1)
    yield (
        "uniform",
        2**63 + 5,
        index[0] + 1,
        index[-1] + 7,
        9,
        int(rng.integers(99)),
        np.zeros((d, samples)),
    )


def outcome(module, name, arguments):
    copies = [part.copy() if isinstance(part, np.ndarray) else part for part in arguments]
    copies.append(getattr(module if hasattr(module, name) else pdhg_twins, name)(*copies))
    if name == "ascend_balls":  # Which slot a dual has is of no account.
        slots, vectors = copies[7:9]
        copies[7:10] = [np.where(slots[..., None] >= 0, vectors[slots], 0), copies[9][:1]]
    return [part for part in copies if isinstance(part, np.ndarray)]


@given(SEEDS, SHAPES)
def test_c_agrees_with_numpy_and_with_itself_to_the_bit(seed, shape):
    for name, *arguments in cases(np.random.default_rng(seed), shape):
        compiled = [outcome(_compiled, name, arguments) for _ in each_variant()]
        for expected, *found in zip(outcome(twins, name, arguments), *compiled, strict=True):
            np.testing.assert_allclose(found[0], expected, rtol=1e-12, atol=1e-12, err_msg=name)
            assert len({array.tobytes() for array in found}) == 1, name


@given(SEEDS, SHAPES)
@pytest.mark.parametrize(
    "names",
    [
        ("mix", "separable_prox", "project_balls", "project_balls"),
        ("mix", "separable_descend", "project_balls"),
        ("mix", "separable_prox", "project_slabs"),
        ("mix", "project_balls", "separable_descend"),
        ("mix", "ascend_agreement", "ascend_balls", "separable_prox"),
        ("mix", "ascend_agreement", "ascend_slabs", "ascend_balls", "separable_prox"),
    ],
)
def test_deferring_changes_no_bit(names, seed, shape):
    results = set()
    for _ in each_variant():
        for defer in False, True:
            calls = {name: rest for name, *rest in cases(np.random.default_rng(seed), shape)}
            calls["mix"][1] = calls["mix"][1].copy()
            if defer:
                _compiled.defer()
            for name in names:
                getattr(_compiled, name)(*calls[name])
            assert _compiled.flush()
            results.add(b"".join(array.tobytes() for array in calls["ascend_balls"][-2:]))
    assert len(results) == 1


@given(SEEDS, st.sampled_from([0, 1e3, 1e8]), st.sampled_from([1e-9, 1e-3, 0.3]))
def test_the_bound_of_the_sweep_skips_no_projection(seed, offset, spread):
    rng = np.random.default_rng(seed)
    centres, points = (
        offset + rng.normal(size=(40, 9)) / 3,
        offset + 1 + spread * rng.normal(size=(12, 9)),
    )
    balls = mp.Balls(
        centres,
        np.linalg.norm(points[0] - centres, axis=1) * (1 + spread * rng.normal(size=40) / 9),
    )
    # A single point is swept without the bound.
    assert balls.project(points).tobytes() == np.array([*map(balls.project, points)]).tobytes()


@pytest.mark.parametrize("module", [twins, _compiled])
def test_philox_gives_its_published_first_answer(module):
    out, zero = np.empty((2, 1)), np.zeros(1, np.int64)
    module.uniform(0, zero, zero, 0, 0, out)
    assert [int(value * 2**52) for value in out[:, 0]] == [0x6627E8D5E169C, 0xBC57AC4C9B00D]


def test_streams_are_uniform_and_independent():
    from scipy.stats import kstest

    labels = [(0, "a", 0, 0), (1, "a", 0, 0), (0, "b", 0, 0), (0, "a", 1, 0), (0, "a", 0, 1)]
    values = np.array([streams.uniform(*label, count=20_000) for label in labels])
    assert kstest(values.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(values) - np.eye(5)).max() < 0.03


def test_the_binding_refuses_arrays_that_do_not_fit():
    block, out = np.zeros((2, 3, 4)), np.zeros((2, 3))
    for other in np.zeros((2, 3, 5)), block.astype(np.float32), np.zeros((2, 3, 8))[..., ::2], None:
        with pytest.raises(ValueError, match="argument 2"):
            _compiled.distances(block, other, out)


def test_whole_runs_agree_on_every_kind_of_kernels_and_say_which(tmp_path):
    results = {}
    for variant in kernels.AVAILABLE:
        path = tmp_path / f"{variant}.h5"
        algorithms = "--algorithm", "proximal", "subgradient", "primal-dual", "pdhg"
        succeed(
            run(*SMALL, "--dimension", 21, *algorithms, "--output", path, MPIPROX_KERNELS=variant)
        )
        results[variant] = mp.load(path)
        assert results[variant].kernels == variant
    for name, fallback in results.pop("numpy").items():
        np.testing.assert_allclose(fallback.x, results["plain"][name].x, atol=1e-11)
    for result in results.values():
        assert_same_bits(result, results["plain"])


@given(SEEDS, st.integers(1, 40), st.booleans())
def test_short_messages_are_mixed_to_the_bits_of_long_ones(seed, width, is_finite):
    rng = np.random.default_rng(seed)
    long = rng.normal(size=(4, 1, 50))
    starts = np.append(0, rng.integers(0, 12, 4).cumsum()) + np.arange(5) // 4
    links = starts, rng.integers(0, 4, starts[-1]), rng.random(starts[-1])
    if not is_finite:
        long[links[1][0], 0, rng.integers(width)] = np.inf
    short = long[..., :width].copy()
    for module in itertools.chain((_compiled for _ in each_variant()), [twins]):
        (of_short, of_long), _ = module.mix_each((short, long), *links)
        np.testing.assert_array_equal(of_short, of_long[..., :width])
        np.testing.assert_array_equal(of_long, twins.mix_each((long,), *links)[0][0])
        assert module.mix_each((short,), *links)[1] == is_finite


@pytest.mark.parametrize("module", [_compiled, twins])
def test_the_quick_looks_at_arrays(module):
    x = np.zeros((2, 3, 4))
    read_only = x.copy()
    read_only.flags.writeable = False
    assert module.are_ready((x, x[:], read_only), x.shape)
    for other in x[:1], x[0], x.T.copy().T, x.astype(">f8"), x.astype(int), x.tolist():
        assert not module.are_ready((x, other), x.shape)
    assert module.are_separate((x, x.astype(int), 1, 1, 0.5))
    for other in x, x[:], x.copy("F"), read_only, [x], np.ma.array(x.copy()):
        assert not module.are_separate((x, other))


def test_the_streams_of_points_are_those_of_their_labels():
    users = np.array([5, 2])
    points = streams.PointStreams(7, users, range(1, 4))
    expected = streams.uniform(7, "a", users[:, None], range(1, 4), count=200).transpose(1, 2, 0)
    assert (points.uniform("a", 0, 200) == expected).all()
    assert (points.uniform("a", 0, 1) == expected[..., :1]).all()
    for n in 3, 4, 66, 67, 199, 0:
        assert (points.nth("a", n) == expected[..., [n]]).all()
    assert (points.nth("b", 0) != expected[..., :1]).all()


def test_a_gradient_names_the_first_point_that_fails_in_either_direction():
    bindings = (mp.LogUtility()._bind("subgradient", 1),) * 4
    x = np.array([1.0, -1, -1, 1]).reshape(4, 1, 1)
    assert [_compiled.each_slope(bindings, x, None, x.copy(), None) for _ in range(2)] == [1, 1]
