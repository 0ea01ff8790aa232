import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiprox as mp
from mpiprox.network.compression import Codec, Quantise, RandomK, TopK
from tests.helpers.naive_methods import Ridge, top

SEEDS, LENGTHS = st.integers(0, 2**32), st.sampled_from([1, 2, 7, 100, 300])


def heard(compressor, x, rng, copies=1):
    codec, rows = Codec(compressor, len(x)), np.tile(x, (copies, 1, 1))
    code = codec.encode(rows, lambda count: rng.random((copies, count)))
    assert code.shape == (copies, 1, codec.bytes)
    return codec.decode(code)[:, 0], codec.bytes


@given(SEEDS, LENGTHS)
def test_top_k_keeps_the_largest(seed, d):
    rng, count = np.random.default_rng(seed), max(1, round(0.3 * d))
    x = rng.normal(size=d).round(1)
    found, size = heard(TopK(0.3), x, rng)
    np.testing.assert_array_equal(found[0], top(count)(x))
    assert size == count * (9 if d <= 256 else 10)


@given(SEEDS, LENGTHS, st.sampled_from([TopK(0.3), RandomK(0.3), Quantise(1), Quantise(5)]))
def test_the_stated_error_is_a_bound(seed, d, compressor):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=d) * 10 ** rng.uniform(-9, 9)
    errors = ((heard(compressor, x, rng, 400)[0] - x) ** 2).sum(axis=1) / (x @ x)
    assert errors.mean() <= compressor.error(d) + 4 * errors.std() / 20 + 1e-15


def test_random_k_favours_no_coordinate():
    found, _ = heard(RandomK(0.25), np.arange(1.0, 9), np.random.default_rng(0), 8000)
    assert ((found != 0).sum(axis=1) == 2).all()
    np.testing.assert_allclose((found != 0).mean(axis=0), 0.25, atol=0.02)


@pytest.mark.parametrize("bits", [1, 3, 8, 13, 32])
def test_quantising_has_no_bias_and_takes_its_bits(bits):
    rng = np.random.default_rng(bits)
    x = rng.normal(size=21)
    found, size = heard(Quantise(bits), x, rng, 4000)
    spacing = np.ptp(x) / (2**bits - 1)
    assert size == 16 + -(-21 * bits // 8)
    assert abs(found - x).max() <= spacing
    assert abs(found.mean(axis=0) - x).max() < 0.04 * spacing


class Single(mp.Compressor):
    def encode(self, x, uniform):
        return (x.astype(np.float32),)

    def decode(self, code, d):
        return code[0]


class Positive(Single):
    def encode(self, x, uniform):
        return (x[:, (x > 0).all(axis=0)],)


class Bare(Single):
    def encode(self, x, uniform):
        return x


def run(compression, algorithm="dgd"):
    settings = {"algorithm": algorithm, "compression": compression, "iterations": 9}
    return next(iter(mp.Experiment(Ridge.random().problem(), **settings).run().values()))


def test_a_compressor_of_ones_own():
    exact, single = run(None), run(Single())
    assert single.bits[-1] * 2 == exact.bits[-1]
    assert 0 < abs(single.x - exact.x).max() < 1e-6


@pytest.mark.parametrize(
    ("compression", "algorithm", "words"),
    [
        (Positive, "dgd", "must depend on d alone"),
        (Bare, "dgd", "must return a tuple"),
        (Single, "choco", "needs `gamma`"),
        ("topk", "dgd", "did you mean 'top-k'"),
        ({"name": "top-k", "fraction": 10}, "dgd", "at most 1"),
        ({"name": "quantise", "bits": 0}, "dgd", "from 1 to 32"),
        ({"name": Single(), "bits": 3}, "dgd", "already built"),
    ],
)
def test_bad_compressors_are_refused(compression, algorithm, words):
    with pytest.raises(mp.InputError, match=words):
        run(compression, algorithm)
