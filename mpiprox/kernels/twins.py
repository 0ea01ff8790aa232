"""The kernels in NumPy: their definition, and the fallback when nothing was compiled.

A block has shape (users, samples, d). Arrays are C-ordered float64 or int64. A `step` has one
entry, or one for each sample. An `index` names one stored set for each (user, sample); a negative
entry leaves that point alone. User i's sets are rows `starts[i]` to `starts[i + 1]`.
"""

import numpy as np

from mpiprox.arrays import Floats, Ints

_WORD = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


def uniform(key: int, first: Ints, second: Ints, third: int, start: int, out: Floats) -> None:
    """out[t, n] = number `start + t` in [0, 1) of the stream (key, first[n], second[n], third).

    Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). One counter gives two numbers of 52 bits.
    """
    position = np.arange(start, start + len(out), dtype=np.uint64)[:, None]
    a, b = position >> np.uint64(1), first.astype(np.uint64) & _WORD
    c, d = second.astype(np.uint64) & _WORD, np.array([third], dtype=np.uint64)
    low, high = key & 0xFFFFFFFF, key >> 32
    for _ in range(10):
        left, right = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b = (right >> _HALF) ^ b ^ np.uint64(low), right & _WORD
        c, d = (left >> _HALF) ^ d ^ np.uint64(high), left & _WORD
        low, high = (low + 0x9E3779B9) & 0xFFFFFFFF, (high + 0xBB67AE85) & 0xFFFFFFFF
    bits = np.where(position & np.uint64(1), c << _HALF | d, a << _HALF | b)
    out[...] = (bits >> np.uint64(12)) * 2.0**-52


def mix(rows: Floats, starts: Ints, sources: Ints, weights: Floats, out: Floats) -> bool:
    """out[i] = Σ weights[l] rows[sources[l]] over user i's links l, in order. True if finite."""
    counts = np.diff(starts)
    out[...] = 0
    with np.errstate(invalid="ignore", over="ignore"):
        for rank in range(counts.max(initial=0)):
            users = np.flatnonzero(counts > rank)
            links = starts[users] + rank
            out[users] += weights[links, None, None] * rows[sources[links]]
    return bool(np.isfinite(out).all())


def separable_prox(
    v: Floats, step: Floats, a: Floats, b: Floats, linear: Floats | None, square: Floats | None
) -> None:
    """v ← the prox of Σ a|x − b| + linear x + square x²/2; the last two are both None or not."""
    alpha = step[:, None]
    threshold = alpha * a[:, None]
    if linear is not None and square is not None:
        shrink = 1 / (1 + alpha * square[:, None])
        v[...] = (v - alpha * linear[:, None]) * shrink
        threshold = threshold * shrink
    v[...] = np.minimum(np.maximum(b[:, None], v - threshold), v + threshold)


def separable_descend(
    v: Floats, step: Floats, a: Floats, b: Floats, linear: Floats | None, square: Floats | None
) -> None:
    """v ← v − step g for a subgradient g of the same function, taking 0 at a kink."""
    slope = a[:, None] * np.sign(v - b[:, None])
    if linear is not None and square is not None:
        slope += linear[:, None] + square[:, None] * v
    v -= step[:, None] * slope


def separable_value(
    x: Floats, a: Floats, b: Floats, linear: Floats | None, square: Floats | None, out: Floats
) -> None:
    """out[i, s] = the same function at x[i, s]."""
    terms = a[:, None] * np.abs(x - b[:, None])
    if linear is not None and square is not None:
        terms += (linear[:, None] + 0.5 * square[:, None] * x) * x
    out[...] = terms.sum(axis=2)


def project_balls(v: Floats, index: Ints, centres: Floats, radii: Floats) -> None:
    """v[i, s] ← its projection onto ball index[i, s]."""
    drawn = index >= 0
    points, centre, radius = v[drawn], centres[index[drawn]], radii[index[drawn]]
    away = points - centre
    squared = (away * away).sum(axis=1)
    outside = squared > radius * radius
    shrink = radius[outside] / np.sqrt(squared[outside])
    points[outside] = centre[outside] + shrink[:, None] * away[outside]
    v[drawn] = points


def sweep_balls(v: Floats, starts: Ints, centres: Floats, radii: Floats) -> None:
    """Project each point onto its user's balls, one after another."""
    for rank in range(np.diff(starts).max(initial=0)):
        project_balls(v, _nth_set(starts, rank, v.shape[1]), centres, radii)


def project_slabs(
    v: Floats, index: Ints, ends: Ints, columns: Ints | None, normals: Floats, bounds: Floats
) -> None:
    """v[i, s] ← its projection onto bounds[j, 0] ≤ ⟨n_j, x⟩ ≤ bounds[j, 1], j = index[i, s].

    The unit normals are compressed rows (ends, columns, normals); full rows have no columns.
    """
    point, slab, owner, place, normal = _drawn_entries(v, index, ends, columns, normals)
    flat = v.reshape(-1)
    level = np.bincount(owner, normal * flat[place], len(point))
    flat[place] -= (level - np.clip(level, *bounds[slab].T))[owner] * normal


def sweep_slabs(
    v: Floats, starts: Ints, ends: Ints, columns: Ints | None, normals: Floats, bounds: Floats
) -> None:
    """Project each point onto its user's slabs, one after another."""
    for rank in range(np.diff(starts).max(initial=0)):
        project_slabs(v, _nth_set(starts, rank, v.shape[1]), ends, columns, normals, bounds)


def distances(x: Floats, y: Floats, out: Floats) -> None:
    """out[i, s] = ‖x[i, s] − y[i, s]‖; a y with one user serves all users."""
    out[...] = np.sqrt(((x - y) ** 2).sum(axis=2))


def multiply(matrix: Floats, points: Floats, out: Floats) -> None:
    """out[n] = matrix points[n]. Unlike BLAS, a point's bits do not depend on the other points."""
    for point, product in zip(points, out, strict=True):
        product[...] = (matrix * point).sum(axis=1)


def largest_magnitudes(terms: Floats, out: Floats) -> None:
    """out[n] = max |terms[:, n]|."""
    out[...] = np.abs(terms).max(axis=0, initial=0)


def grid_sums(terms: Floats, anchors: Floats, out: Floats) -> None:
    """Sum each column in two parts, out[0] and out[1], in which no addition rounds.

    Adding and subtracting a large anchors[0] rounds a term to a coarse grid; what is left is
    rounded to the finer grid of anchors[1] (Demmel and Nguyen's reproducible summation).
    """
    coarse = (terms + anchors[0]) - anchors[0]
    fine = ((terms - coarse) + anchors[1]) - anchors[1]
    out[0], out[1] = coarse.sum(axis=0), fine.sum(axis=0)


def _nth_set(starts: Ints, rank: int, samples: int) -> Ints:
    index = np.where(np.diff(starts) > rank, starts[:-1] + rank, -1)
    return np.repeat(index[:, None], samples, axis=1)


def _drawn_entries(
    v: Floats, index: Ints, ends: Ints, columns: Ints | None, normals: Floats
) -> tuple[Ints, Ints, Ints, Ints, Floats]:
    """The points that drew a slab and their slabs; then, for every entry of those slabs' normals,
    which of these points it belongs to, its place in the flattened block, and its value."""
    point = np.flatnonzero(index >= 0)
    slab = index.reshape(-1)[point]
    lengths = ends[slab + 1] - ends[slab]
    owner = np.repeat(np.arange(len(point)), lengths)
    within = np.arange(len(owner)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    entry = ends[slab][owner] + within
    column = within if columns is None else columns[entry]
    return point, slab, owner, point[owner] * v.shape[2] + column, normals[entry]
