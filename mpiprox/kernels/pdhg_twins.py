"""The kernels of pdhg in NumPy: their definition, and the fallback when nothing was compiled.

User i's rows are `starts[i]` to `starts[i + 1]` of a compressed matrix (ends, columns, values);
if all rows are full, there are no columns. `vectors` has shape (users, 9, d): x, u and g of the
point, of the anchor, and of the point's image. `duals` has those three of each row's y.
"""

import numpy as np

from mpiprox.common.arrays import Floats, Ints, offsets, sums_by

__all__ = ["pdhg_ascend", "pdhg_descend", "rows_times", "times_rows"]


def pdhg_descend(
    weight: float, vectors: Floats, coefficients: Floats, bounds: Floats, message: Floats
) -> None:
    """Move the point by Halpern's rule, take the primal step, and put 2x⁺ − x into `message`."""
    point, anchor, image = vectors[:, :3], vectors[:, 3:6], vectors[:, 6:]
    point[...] = weight * (2 * image - point) + (1 - weight) * anchor
    x, u, g = point.swapaxes(0, 1)
    tau, shrink, threshold, kink, linear = coefficients.swapaxes(0, 1)
    v = (x - tau * (u + g + linear)) * shrink
    image[:, 0] = np.clip(np.clip(kink, v - threshold, v + threshold), *bounds)
    message[:, 0] = 2 * image[:, 0] - x


def pdhg_ascend(
    weight: float,
    vectors: Floats,
    message: Floats,
    mixed: Floats,
    agreement_step: Floats,
    starts: Ints,
    ends: Ints,
    columns: Ints | None,
    values: Floats,
    live: Ints,
    resting: Floats,
    coefficients: Floats,
    duals: Floats,
) -> None:
    """Move y by Halpern's rule and take the dual steps, for the `live` rows only; `starts` are
    places in their list. The image of g is Σ y⁺ row over those rows, plus `resting`."""
    vectors[:, 7] = vectors[:, 1] + agreement_step * (message - mixed)[:, 0]
    lengths = np.diff(ends)[live]
    entries = np.repeat(ends[live] - offsets(lengths)[:-1], lengths) + np.arange(lengths.sum())
    stored = (
        starts,
        offsets(lengths),
        None if columns is None else columns[entries],
        values[entries],
    )
    point, anchor, image = duals[live].T
    duals[live, 0] = old = weight * (2 * image - point) + (1 - weight) * anchor
    sigma, low, high, least, most, damping, logistic = coefficients[live].T
    levels, pull = np.empty(len(live)), np.empty(message.shape)
    rows_times(*stored, message, levels, None)
    fresh = np.minimum(np.maximum(0, old + sigma * (levels - high)), old + sigma * (levels - low))
    fresh *= damping
    if (at := logistic != 0).any():
        span = most[at] - least[at]
        top = levels[at] - low[at] + (old[at] - least[at]) / sigma[at]
        fresh[at] = least[at] + span * _sigmoid_at_root(top, span / sigma[at])
    duals[live, 2] = fresh = np.clip(fresh, least, most)
    times_rows(*stored, fresh, pull, np.empty(pull.shape))
    vectors[:, 8] = resting + pull[:, 0]


def _sigmoid_at_root(top: Floats, reach: Floats) -> Floats:
    """s(t) for the t with t + reach s(t) = top. Each entry stops on its own."""
    t, found = np.clip(0, top - reach, top), np.full(len(top), np.nan)
    with np.errstate(over="ignore"):
        for _ in range(100):
            share = 1 / (1 + np.exp(-t))
            move = (t - top + reach * share) / (1 + reach * share * (1 - share))
            t = t - move
            ends = np.isnan(found) & ~(np.abs(move) > 1e-7)
            found[ends] = (share - move * share * (1 - share))[ends]
            if not np.isnan(found).any():
                break
    return np.where(np.isnan(found), share, found)


def rows_times(
    starts: Ints,
    ends: Ints,
    columns: Ints | None,
    values: Floats,
    x: Floats,
    levels: Floats,
    sizes: Floats | None,
) -> None:
    """Each row times its user's x; and the same with every term's absolute value."""
    row, place, entries = _entries(starts, ends, columns, x.shape[2])
    terms, own = values[entries] * x.reshape(-1)[place], slice(starts[0], starts[-1])
    levels[own] = sums_by(row, terms, len(levels))[own]
    if sizes is not None:
        sizes[own] = sums_by(row, np.abs(terms), len(levels))[own]


def times_rows(
    starts: Ints,
    ends: Ints,
    columns: Ints | None,
    values: Floats,
    y: Floats,
    sums: Floats,
    sizes: Floats,
) -> None:
    """Σ y_r row_r for each user; and the same with every term's absolute value."""
    row, place, entries = _entries(starts, ends, columns, sums.shape[2])
    terms = y[row] * values[entries]
    sums[...] = sums_by(place, terms, sums.size).reshape(sums.shape)
    sizes[...] = sums_by(place, np.abs(terms), sums.size).reshape(sums.shape)


def _entries(starts: Ints, ends: Ints, columns: Ints | None, d: int) -> tuple[Ints, Ints, slice]:
    """The users' entries: each one's row, its place in a flattened array (users, d), and all."""
    own = ends[starts[0] : starts[-1] + 1]
    within, entries = np.repeat(np.arange(len(own) - 1), np.diff(own)), slice(own[0], own[-1])
    user = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[within]
    column = np.arange(len(within)) % d if columns is None else columns[entries]
    return starts[0] + within, user * d + column, entries
