"""The kernels of pdhg in NumPy: their definition, and the fallback when nothing was compiled.

The symbols are those of methods/pdhg/method.py. The arguments are:

    vectors   (3, 2 or 3, copies, d): the point z, the anchor z₀ and T(z); of each x, perhaps u, Aᵀy
    duals     (rows, 3): each row's y in those three iterates
    message   (copies, d): x̄
    starts    user i has the rows from starts[i] to starts[i + 1]
    firsts    and of a flattened array (copies, d), the entries from firsts[i] to firsts[i + 1]
    ends, columns, values   the rows in compressed form; no columns if all rows are dense

There is a copy of x for each user, or a single one with all their local variables side by side.
"""

import numpy as np
from numpy.typing import NDArray

from mpiprox.common.arrays import Floats, Ints, offsets, ranges, sums_by

__all__ = [
    "pdhg_agree",
    "pdhg_ascend",
    "pdhg_descend",
    "pdhg_step_duals",
    "rows_times",
    "sliced_times",
    "times_rows",
]

#: The rows in a slice of `sliced_times`, which fill one SIMD vector.
SLICE_HEIGHT = 4
_POINT, _ANCHOR, _IMAGE = range(3)
_X, _U = range(2)
#: Newton's method converges quadratically, so after a step this short the error is rounding.
_LAST_NEWTON_STEP = 1e-7
_MOST_NEWTON_STEPS = 100


def pdhg_descend(
    halpern_weight: float, vectors: Floats, coefficients: Floats, bounds: Floats, message: Floats
) -> None:
    """Move x, u and Aᵀy by Halpern's rule, compute x⁺, and put 2x⁺ − x into `message`.

    The prox of g is a step along its linear part, a factor `shrink` for its square, a move of at
    most `threshold` towards its kink, and a projection onto its bounds. If g is linear, the
    `coefficients` may end after τ and the linear part.
    """
    point, anchor, image = vectors
    point[...] = halpern_weight * (2 * image - point) + (1 - halpern_weight) * anchor
    x, *duals = point
    tau, linear, *others = coefficients
    shrink, threshold, kink = others or (1, 0, 0)
    v = (x - tau * (sum(duals) + linear)) * shrink
    image[_X] = np.clip(np.clip(kink, v - threshold, v + threshold) + 0.0, *bounds)
    message[...] = 2 * image[_X] - x


def pdhg_agree(vectors: Floats, message: Floats, mixed: Floats, agreement_step: Floats) -> None:
    """Compute u⁺ from `mixed`, which is W x̄."""
    vectors[_IMAGE, _U] = vectors[_POINT, _U] + agreement_step * (message - mixed)


def pdhg_ascend(
    halpern_weight: float,
    starts: Ints,
    firsts: Ints,
    ends: Ints,
    columns: Ints | None,
    values: Floats,
    visited: Ints,
    message: Floats,
    coefficients: Floats,
    duals: Floats,
    first_aty: Floats | None,
    aty: Floats,
) -> None:
    """Move y by Halpern's rule, compute y⁺, and set `aty` to Aᵀy⁺ plus any `first_aty`.

    Only the `visited` rows are read, and `starts` are places in their list.
    """
    counts = np.diff(ends)[visited]
    entries = ranges(ends[visited], counts)
    visited_columns = None if columns is None else columns[entries]
    matrix = starts, firsts, offsets(counts), visited_columns, values[entries]
    activities = np.empty(len(visited))
    rows_times(*matrix, message, activities, None)
    new_y = _step_duals(halpern_weight, visited, activities, coefficients, duals)
    of_visited = np.empty(aty.shape)
    times_rows(*matrix, new_y, of_visited, None)
    aty[...] = of_visited if first_aty is None else first_aty + of_visited


def pdhg_step_duals(
    halpern_weight: float, spans: Ints, coefficients: Floats, duals: Floats, by_row: Floats
) -> None:
    """The same step for the rows of some `spans`, each a first row and an end, without products.
    `by_row` has their activities, and gets y⁺."""
    rows = ranges(spans[:, 0], spans[:, 1] - spans[:, 0])
    by_row[rows] = _step_duals(halpern_weight, rows, by_row[rows], coefficients, duals)


def _step_duals(
    halpern_weight: float, rows: Ints, activities: Floats, coefficients: Floats, duals: Floats
) -> Floats:
    """Returns y⁺. If all rows are slabs, the `coefficients` may end after the bounds."""
    point, anchor, image = duals[rows].T
    duals[rows, 0] = y = halpern_weight * (2 * image - point) + (1 - halpern_weight) * anchor
    sigma, lower, upper, *of_losses = coefficients[rows].T
    # The prox of σ φ*: PDLP's step for a slab, damped by the conjugate's curvature, and clipped.
    new_y = np.maximum(0, y + sigma * (activities - upper))
    new_y = np.minimum(new_y, y + sigma * (activities - lower))
    if of_losses:
        dual_lower, dual_upper, damping, is_logistic = of_losses
        new_y *= damping
        if (at := is_logistic != 0).any():
            # y⁺ is the loss's slope, a sigmoid, at the activity plus (y − y⁺)/σ.
            width = dual_upper[at] - dual_lower[at]
            target = activities[at] - lower[at] + (y[at] - dual_lower[at]) / sigma[at]
            new_y[at] = dual_lower[at] + width * _sigmoid_at_root(target, width / sigma[at])
        new_y = np.clip(new_y, dual_lower, dual_upper)
    duals[rows, 2] = new_y
    return new_y


def _sigmoid_at_root(target: Floats, factor: Floats) -> Floats:
    """s(t) for the t with t + factor s(t) = target, where s is the sigmoid.

    Newton's steps are monotone if they start from the possible t that is nearest to zero. Each
    entry stops on its own, so that it does not depend on the others.
    """
    t = np.clip(0, target - factor, target)
    found = np.full(len(target), np.nan)
    with np.errstate(over="ignore"):
        for _ in range(_MOST_NEWTON_STEPS):
            s = 1 / (1 + np.exp(-t))
            step = (t - target + factor * s) / (1 + factor * s * (1 - s))
            t = t - step
            stops = np.isnan(found) & ~(np.abs(step) > _LAST_NEWTON_STEP)
            found[stops] = (s - step * s * (1 - s))[stops]
            if not np.isnan(found).any():
                break
    return np.where(np.isnan(found), s, found)


def sliced_times(
    lengths: Ints,
    targets: NDArray[np.int32],
    sources: NDArray[np.int32],
    values: Floats,
    x: Floats,
    out: Floats,
) -> None:
    """A sparse matrix times x. Slice n has `SLICE_HEIGHT` rows, whose results go to targets[n].

    Its rows are padded with zeros to lengths[n] entries, and stand side by side in that many rows
    of `values` and of `sources`, which are their places in x.
    """
    row = np.arange(targets.size).reshape(targets.shape).repeat(lengths, axis=0)
    out[targets.ravel()] = sums_by(row.ravel(), (values * x[sources]).ravel(), targets.size)


def rows_times(
    starts: Ints,
    firsts: Ints,
    ends: Ints,
    columns: Ints | None,
    values: Floats,
    x: Floats,
    activities: Floats,
    sizes: Floats | None,
) -> None:
    """Ax and |A||x|, where each row takes its own user's x."""
    row, place, entries = _entries(starts, firsts, ends, columns)
    terms = values[entries] * x.reshape(-1)[place]
    own = slice(starts[0], starts[-1])
    activities[own] = sums_by(row, terms, len(activities))[own]
    if sizes is not None:
        sizes[own] = sums_by(row, np.abs(terms), len(activities))[own]


def times_rows(
    starts: Ints,
    firsts: Ints,
    ends: Ints,
    columns: Ints | None,
    values: Floats,
    y: Floats,
    sums: Floats,
    sizes: Floats | None,
) -> None:
    """Aᵀy and |A|ᵀ|y| for each user."""
    row, place, entries = _entries(starts, firsts, ends, columns)
    terms = y[row] * values[entries]
    sums[...] = sums_by(place, terms, sums.size).reshape(sums.shape)
    if sizes is not None:
        sizes[...] = sums_by(place, np.abs(terms), sums.size).reshape(sums.shape)


def _entries(
    starts: Ints, firsts: Ints, ends: Ints, columns: Ints | None
) -> tuple[Ints, Ints, slice]:
    """For each of the users' stored values, its row and its place in a flattened array (copies, d);
    and where those values lie among all."""
    own = ends[starts[0] : starts[-1] + 1]
    within = np.repeat(np.arange(len(own) - 1), np.diff(own))
    entries = slice(own[0], own[-1])
    user = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[within]
    column = np.arange(own[0], own[-1]) - own[within] if columns is None else columns[entries]
    return starts[0] + within, firsts[user] + column, entries
