"""Sums over all users, and bringing the users' arrays to root in pieces."""

from collections.abc import Iterator

import numpy as np

from mpiprox import kernels
from mpiprox.arrays import Entries, Floats, Ints
from mpiprox.parallel.layout import Layout
from mpiprox.parallel.team import Team

PIECE_BYTES = 2**22


def sum_over_users(team: Team, layout: Layout, terms: Floats) -> Floats:
    """The sum of a block over all ranks' users, with the same bits however they are split.

    The terms are rounded to multiples of one unit for each sample, near the last place of its
    largest term, and added as integers, whose sum does not depend on their order.
    """
    exponents, units = np.empty(terms.shape[1], np.int64), np.empty(terms.shape[1:], np.int64)
    kernels.largest_exponents(terms, exponents)
    team.combine(exponents, np.maximum, layout.group.ranks)
    # A term takes up to 51 bits of the 63; with many users it must take fewer.
    top = exponents - 1021 + max(0, layout.users.bit_length() - 12)
    kernels.grid_sums(terms, np.ldexp(1.5, top), units)
    team.combine(units, np.add, layout.group.ranks)
    # The grid cannot hold terms that are not finite, or within a few powers of two of that.
    unit = np.where(top < 1024, np.ldexp(1.0, top - 52), np.nan)
    return units.astype(np.float64) * unit[:, None]


def sum_each_over_users(team: Team, layout: Layout, terms: Floats) -> Floats:
    """The same with a unit for each number, so that small ones keep their digits beside large."""
    total = sum_over_users(team, layout, np.ascontiguousarray(terms).reshape(len(terms), -1, 1))
    return total.reshape(terms.shape[1:])


def gather_measures(team: Team, layout: Layout, own: Floats, counts: Ints) -> tuple[Floats, Ints]:
    """On root, the (n, users, samples) array of which each rank has a part, and total counts."""
    if team.size == 1:
        return own, counts
    if not team.is_root:
        team.send(own, 0)
        team.send(counts, 0)
        team.wait()
        return own, counts
    parts, all_counts = [own], np.tile(counts, (team.size, 1))
    for rank, (users, samples) in enumerate(layout.holdings[1:], 1):
        parts.append(np.empty((len(own), len(users), samples.stop - samples.start)))
        team.receive(parts[rank], rank)
        team.receive(all_counts[rank], rank)
    team.wait()
    whole = np.empty((len(own), layout.users, layout.samples))
    for (users, samples), part in zip(layout.holdings, parts, strict=True):
        is_stretch = users[-1] - users[0] + 1 == len(users)
        whole[:, slice(users[0], users[-1] + 1) if is_stretch else users, samples] = part
    return whole, all_counts.sum(axis=0)


def gather_entries(team: Team, layout: Layout, own: Entries) -> Iterator[Entries]:
    """On root, all ranks' entries, sorted, a few users at a time. Every rank must exhaust it.

    Each rank's entries must be in order of user.
    """
    user = own.labels[:, 0]
    most = np.bincount(user).max(initial=0) * 8 * (own.values.shape[1] + 3)
    (bytes_per_user,) = team.poll(most * len(layout.groups))
    stride = max(1, int(PIECE_BYTES // max(bytes_per_user, 1)))
    for first in range(0, layout.users, stride):
        part = slice(*np.searchsorted(user, [first, first + stride]))
        labels, values = team.gather(own.labels[part]), team.gather(own.values[part])
        if team.is_root:
            yield Entries.merged([*map(Entries, labels, values)], own.values.shape[1])
