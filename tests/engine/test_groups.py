import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiprox.engine.grouping import busiest_inbox
from mpiprox.network.families import FAMILIES
from mpiprox.parallel.partition import possible_groups, shares
from tests.helpers.commands import SMALL, assert_refused, assert_same_bits, run, succeed

OWN_PROBLEMS = """
import mpiprox as mp

class Slow(mp.Huber):
    def value(self, x):
        return super().value(x)

def in_python(users=480):
    return mp.Problem(users, 2, lambda i: mp.User(Slow()))

def compiled(users=480):
    return mp.Problem(users, 2, lambda i: mp.User(mp.Huber()))

def large(users=480):
    from mpiprox.readers.limits import available_bytes
    size = int(0.6 * available_bytes() / users)
    return mp.Problem(users, 2, lambda i: mp.User(mp.Huber()), bytes_per_user=size)
"""


@given(st.integers(1, 100), st.integers(1, 50), st.integers(100, 200))
def test_every_possible_split_gives_all_ranks_work_and_all_samples_a_place(ranks, users, samples):
    for groups in possible_groups(ranks, users, samples):
        own_ranks, own_samples = zip(*shares(ranks, samples, groups), strict=True)
        assert [rank for own in own_ranks for rank in own] == list(range(ranks))
        assert [sample for own in own_samples for sample in own] == list(range(samples))
        assert all(1 <= len(own) <= users for own in own_ranks)
        assert all(own_samples)


def test_the_messages_that_the_model_counts():
    owner = np.arange(12) // 3
    assert busiest_inbox(FAMILIES["ring"](12), owner) == (2, 2)
    assert busiest_inbox(FAMILIES["star"](12), owner) == (3, 9)
    assert busiest_inbox(FAMILIES["ring"](12), 0 * owner) == (0, 0)


@pytest.mark.slow
def test_a_run_hints_at_auto_which_then_gives_the_same_bits(tmp_path):
    flags = "--users", 6, "--dimension", 4, "--samples", 8, "--step", 1, "--iterations", 4000
    usual = succeed(run(*flags, "--output", tmp_path / "a.h5", ranks=4))
    auto = succeed(run(*flags, "--output", tmp_path / "b.h5", "--groups", "auto", ranks=4))
    assert "hint: --groups auto would share the samples out among 4 groups" in usual.stderr
    assert "on 4 ranks, " in usual.stderr
    assert "on 4 ranks in 4 groups" in auto.stderr
    assert "hint:" not in auto.stderr
    assert_same_bits(tmp_path / "a.h5", tmp_path / "b.h5")


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ("compiled", "on 2 ranks in 2 groups"),
        ("in_python", "on 2 ranks, "),
        ("large", "on 2 ranks, "),
    ],
)
def test_auto_keeps_one_group_for_python_operators_and_large_data(tmp_path, problem, words):
    (tmp_path / "own.py").write_text(OWN_PROBLEMS)
    # It ends at once, but `auto` plans for all the iterations.
    flags = "--samples", 2, "--iterations", 10**8, "--tolerance", 1e3, "--groups", "auto"
    done = succeed(run("--problem", f"own.py:{problem}", *flags, ranks=2, cwd=tmp_path))
    assert words in done.stderr


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--groups", 3), "2 ranks can form only 1 to 2"),
        (("--groups", 2, "--samples", 1), "can form only 1 with 6 users and 1 sample:"),
        (("--groups", 0), "at least 1"),
        (("--groups", "many"), "a whole number or 'auto'"),
    ],
)
def test_impossible_groups_are_refused(tmp_path, flags, words):
    assert_refused(run(*SMALL, *flags, ranks=2, cwd=tmp_path), words)
