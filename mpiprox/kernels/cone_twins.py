"""The twins of c/cones.h: projections onto second-order, exponential and power cones.

The last two come down to one equation in one unknown, as in Friberg, "Projection onto the
exponential cone: a univariate root-finding problem" (2021), and Hien, "Differential properties of
Euclidean projection onto power cone" (2015). The error is a few roundings of the point's largest
entry.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiprox.common.arrays import Floats, Ints

__all__ = ["project_cones"]

SECOND_ORDER, EXPONENTIAL, POWER, SEMIDEFINITE = range(4)

#: Beside an entry of 1, this is lost in rounding.
_NEGLIGIBLE = 2.0**-60
#: What stands for 0 in a logarithm or a divisor.
_SMALLEST = 1e-300
#: Beyond these values of the two unknowns, a projection equals its limit up to rounding.
_MOST_RATIO = 64.0
_MOST_LOG_ODDS = 90.0
_MOST_ROOT_STEPS = 100
#: The steps converge cubically, so one this short leaves only rounding.
_LAST_ROOT_STEP = 1e-6
_FLOAT = np.finfo(np.float64)


def project_cones(v: Floats, starts: Ints, kinds: Ints, powers: Floats) -> None:
    """Project v[starts[n] : starts[n + 1]] onto cone n, in place, unless that is semidefinite.

    A point of the cone keeps its bits.
    """
    # Each case is worked out for all cones, also for those where it divides by zero.
    with np.errstate(all="ignore"):
        if (own := kinds == SECOND_ORDER).any():
            sizes = np.diff(starts)
            entries = own.repeat(sizes)
            v[entries] = _onto_second_order(v[entries], sizes[own])
        for kind in EXPONENTIAL, POWER:
            if (own := kinds == kind).any():
                places = starts[:-1][own] + np.arange(3)[:, None]
                v[places] = _onto_cone_of_three(v[places], kind, powers[own])


def _unit_of(largest: Floats) -> Floats:
    """The power of 2 just below each number. In such units no square overflows."""
    return np.ldexp(0.5, np.frexp(np.maximum(largest, _FLOAT.tiny))[1])


def _onto_second_order(v: Floats, sizes: Ints) -> Floats:
    heads = np.cumsum(sizes) - sizes
    unit = _unit_of(np.maximum.reduceat(abs(v), heads))
    squares = (v / unit.repeat(sizes)) ** 2
    squares[heads] = 0
    length = np.sqrt(np.add.reduceat(squares, heads))
    height = v[heads] / unit
    cases = [length <= height, length <= -height]
    rim = (length + height) / 2
    projected = v * np.select(cases, [1, 0], rim / length).repeat(sizes)
    projected[heads] = np.select(cases, [v[heads], 0], rim * unit)
    return projected


def _onto_cone_of_three(v: Floats, kind: int, power: Floats) -> Floats:
    """v has a column for each cone."""
    unit = _unit_of(abs(v).max(axis=0))
    x, y, z = v / unit
    if kind == POWER:
        inside = _is_under_mean(x, y, z, power)
        moved = _moved_onto_power(x, y, z, power, ~inside)
    else:
        inside = _is_under_exponential(x, y, z)
        moved = _moved_onto_exponential(x, y, z, ~inside)
    return np.select([~np.isfinite(x + y + z), inside], [np.nan, v], moved * unit)


class _Expansion(NamedTuple):
    """A function's value and first two derivatives, and the rounding error of the value."""

    value: Floats
    slope: Floats
    curvature: Floats
    noise: Floats | float = 0


def _step_to_root(f: _Expansion) -> Floats:
    """To the root of the a + b exp(rate t) that has the same expansion.

    Both equations look like that far from their roots, where Newton's steps would crawl. Near the
    root this is Halley's step, which needs no logarithm.
    """
    newton = -f.value / f.slope
    rate = f.curvature / f.slope
    bend = rate * newton
    far = np.log(np.maximum(1 + bend, 2.0**-20)) / rate
    return np.where(abs(bend) < 0.25, newton / (1 + bend / 2), far)


def _root_of(
    equation: Callable[[Floats], _Expansion],
    first: Floats | float,
    last: Floats | float,
    wanted: np.ndarray,
) -> Floats:
    """The `wanted` roots of increasing functions; `first` or `last` if a root lies beyond it."""
    t = np.clip(np.zeros(len(wanted)), first, last)
    below = np.full(len(t), -np.inf)
    above = np.full(len(t), np.inf)
    for _ in range(_MOST_ROOT_STEPS):
        if not wanted.any():
            break
        f = equation(t)
        wanted = wanted & (abs(f.value) > f.noise)
        below = np.where(f.value < 0, t, below)
        above = np.where(f.value < 0, above, t)
        trial = np.clip(t + _step_to_root(f), first, last)
        is_last = abs(trial - t) <= _LAST_ROOT_STEP
        is_taken = is_last | ((below < trial) & (trial < above))
        t = np.where(wanted, np.where(is_taken, trial, (below + above) / 2), t)
        wanted = wanted & ~is_last
    return t


def _exponential_equation(ratio: Floats, x: Floats, y: Floats, z: Floats) -> _Expansion:
    """The cone's surface has the rays (ρ, 1, exp ρ), with the normals (1, 1 − ρ, −exp −ρ).

    For each ratio ρ, one sum of a times the ray and b times the normal has the given x and y. The
    equation says that it also has the given z. It increases for as long as a and b are positive.
    """
    inverse = 1 / (ratio * (ratio - 1) + 1)
    rise = 2 * ratio - 1
    a = ((ratio - 1) * x + y) * inverse
    b = (x - ratio * y) * inverse
    da = (x - a * rise) * inverse
    db = (-y - b * rise) * inverse
    dda = -2 * (a + da * rise) * inverse
    ddb = -2 * (b + db * rise) * inverse
    up = np.exp(ratio)
    return _Expansion(
        value=a * up - b / up - z,
        slope=(a + da) * up + (b - db) / up,
        curvature=(a + 2 * da + dda) * up - (b - 2 * db + ddb) / up,
    )


def _is_under_exponential(x: Floats, y: Floats, z: Floats) -> np.ndarray:
    return (y > 0) & (z > 0) & (y * np.exp(x / y) <= z)


def _moved_onto_exponential(x: Floats, y: Floats, z: Floats, outside: np.ndarray) -> Floats:
    first = np.where(x > 0, np.maximum(1 - y / x, -_MOST_RATIO), -_MOST_RATIO)
    last = np.where(y > 0, np.minimum(x / y, _MOST_RATIO), _MOST_RATIO)
    in_polar = _is_under_exponential(y - x, x, -z)
    to_flat_face = (np.maximum(x, y) <= _NEGLIGIBLE) | (first >= _MOST_RATIO)
    straight_up = last <= -_MOST_RATIO
    wanted = outside & ~(in_polar | to_flat_face | straight_up)
    ratio = _root_of(lambda t: _exponential_equation(t, x, y, z), first, last, wanted)
    # The equation's a may have lost all its digits, so project onto the ray.
    up = np.exp(ratio)
    along = np.maximum(ratio * x + y + up * z, 0) / (ratio * ratio + 1 + up * up)
    on_flat_face = np.array([np.minimum(x, 0), np.zeros(len(y)), np.maximum(z, 0)])
    return np.select(
        [in_polar, to_flat_face, straight_up],
        [0, on_flat_face, np.array([x, y, y * np.exp(x / y)])],
        np.array([along * ratio, along, along * up]),
    )


class _Candidate(NamedTuple):
    """A point that meets all conditions of the projection, but need not lie on the surface."""

    #: The shares of z that it keeps and loses.
    kept: Floats
    lost: Floats
    #: Its x and y, and how far they have risen.
    point: Floats
    move: Floats


def _power_candidate(log_odds: Floats, sides: Floats, z: Floats, weights: Floats) -> _Candidate:
    """`sides` are x and y, and `weights` their powers.

    The unknown is log(kept / lost), since either share may be tiny and still matter. Each side
    rises to the positive p with p (p − side) = weight kept lost z².
    """
    odds = np.exp(log_odds)
    kept = odds / (1 + odds)
    lost = 1 / (1 + odds)
    product = np.maximum(weights * (kept * lost * z * z), _SMALLEST)
    large = (abs(sides) + np.sqrt(sides * sides + 4 * product)) / 2
    small = product / large
    point = np.where(sides > 0, large, small)
    move = np.where(sides > 0, small, large)
    return _Candidate(kept, lost, point, move)


def _power_equation(log_odds: Floats, sides: Floats, z: Floats, weights: Floats) -> _Expansion:
    """The logarithm of |z| / (x^power y^(1 − power)) at the candidate."""
    c = _power_candidate(log_odds, sides, z, weights)
    terms = weights * np.log(c.point / (c.kept * abs(z)))
    move = c.move / (c.point + c.move)
    stay = c.point / (c.point + c.move)
    moved = (weights * move).sum(axis=0)
    stayed = (weights * stay).sum(axis=0)
    turn = (weights * move * stay * (stay - move)).sum(axis=0)
    return _Expansion(
        value=-terms.sum(axis=0),
        slope=stayed * c.lost + moved * c.kept,
        curvature=(moved - stayed) * c.kept * c.lost - turn * (c.kept - c.lost) ** 2,
        noise=2 * _FLOAT.eps * (1 + abs(terms).sum(axis=0)),
    )


def _is_under_mean(x: Floats, y: Floats, z: Floats, power: Floats) -> np.ndarray:
    ratios = np.array([x, y]) / np.maximum(abs(z), _SMALLEST)
    of_x, of_y = np.log(np.clip(ratios, _SMALLEST, 1 / _SMALLEST))
    return (x > 0) & (y > 0) & (power * of_x + (1 - power) * of_y >= 0)


def _moved_onto_power(
    x: Floats, y: Floats, z: Floats, power: Floats, outside: np.ndarray
) -> Floats:
    sides = np.array([x, y])
    weights = np.array([power, 1 - power])
    in_polar = _is_under_mean(-x / power, -y / (1 - power), z, power)
    is_flat = abs(z) <= _NEGLIGIBLE
    wanted = outside & ~(in_polar | is_flat)
    log_odds = _root_of(
        lambda t: _power_equation(t, sides, z, weights), -_MOST_LOG_ODDS, _MOST_LOG_ODDS, wanted
    )
    c = _power_candidate(log_odds, sides, z, weights)
    in_quadrant = np.array([*np.maximum(sides, 0), np.zeros(len(z))])
    return np.select([in_polar, is_flat], [0, in_quadrant], np.array([*c.point, c.kept * z]))
