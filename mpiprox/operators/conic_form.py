"""A program as the conic solver gets it: min ½ xᵀPx + cᵀx, where s = b − Ax lies in a cone.

The solver's own tests suit numbers near 1. With tiny ones it calls almost any point optimal, and
with huge ones it finds a bounded program unbounded. So here are a test and a scaling that do not
depend on the units of the variables, of the rows or of the objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.status import Status

#: Relative errors: one that needs no second solve, and the largest with which an answer is kept.
_PRECISE, _ROUGH = 1e-8, 1e-5
#: An error that counts as none in a scaled program.
_ZERO = 1e-9
_EPSILON = float(np.finfo(np.float64).eps)


def checked_answer(
    data: dict[str, Any], attempt: Callable[[dict[str, Any]], Any], size: float
) -> Any:
    """None if there is no reliable one. `attempt` solves a program that CVXPY has compiled."""
    form = _Form(data, size)
    found = _most_reliable(form, attempt)
    if found and found.verdict == Status.SOLVED:
        found.error = form.error(found)
    return found


def corrected(
    data: dict[str, Any], found: Any, attempt: Callable[[dict[str, Any]], Any], size: float
) -> Any:
    """The optimum again, from the same program with its origin at the one found; or None."""
    form = _Form(data, size)
    moved = data | {"b": form.b - form.A @ found.x, "c": form.c + form.P @ found.x}
    again = checked_answer(moved, attempt, size + found.error)
    if not again or again.verdict != Status.SOLVED:
        return None
    again.x += found.x
    again.error += _EPSILON * form.terms(again)
    return again


def _most_reliable(form: "_Form", attempt: Callable[[dict[str, Any]], Any]) -> Any:
    first = attempt(form.data)
    if form.holds(first, _PRECISE):
        return first
    units = form.balancing_units()
    second = units.undone(attempt(form.in_units(units)))
    if sound := [found for found in (first, second) if form.holds(found, _ROUGH)]:
        return min(sound, key=form.error)
    if second and second.verdict == Status.SOLVED:
        # Where all terms of the objective vanish, no error is small beside them.
        has_objective = form.c.any() or form.P.count_nonzero()
        if not has_objective or form.error(second) <= _ZERO * units.objective:
            return second
    return next((found for found in (second, first) if form.is_proof(found, units)), None)


class _Units(NamedTuple):
    """The factors that take a solution of the scaled program to one of the given program."""

    x: Floats
    s: Floats
    objective: float

    def undone(self, found: Any) -> Any:
        if found:
            found.x, found.s = found.x * self.x, found.s * self.s
            found.z = found.z * self.objective / self.s
            found.obj_val *= self.objective
        return found


class _Form:
    def __init__(self, data: dict[str, Any], size: float) -> None:
        self.data, self.b, self.c, self._size = data, data["b"], data["c"], size
        self.A = scipy.sparse.csc_array(data["A"])
        self.P = scipy.sparse.csc_array(data.get("P", (len(self.c), len(self.c))))

    def error(self, found: Any) -> float:
        """How far the residuals and the gap may move the objective. z has the multipliers."""
        x, z, curved = found.x, found.z, self.P @ found.x
        primal, dual = self.A @ x + found.s - self.b, curved + self.A.T @ z + self.c
        gap = x @ curved + self.c @ x + _weighted(self.b, z).sum()
        return float(abs(_weighted(primal, z)).sum() + abs(x) @ abs(dual) + abs(gap))

    def holds(self, found: Any, tolerance: float) -> bool:
        """Whether it is an optimum whose error is small beside the terms of the gap."""
        if not found or found.verdict != Status.SOLVED:
            return False
        return bool(self.error(found) <= tolerance * (self.terms(found) + self._size))

    def terms(self, found: Any) -> float:
        """The size of the terms of the gap."""
        x = found.x
        return float(
            x @ (self.P @ x) + abs(self.c) @ abs(x) + abs(_weighted(self.b, found.z)).sum()
        )

    def is_proof(self, found: Any, units: _Units) -> bool:
        """Whether it shows that there is no optimum, by a direction that holds in these units."""
        if not found or found.verdict == Status.SOLVED:
            return False
        if found.verdict == Status.INFEASIBLE:
            direction, rest = found.z * units.s, self.A.T @ found.z * units.x
        else:
            blocked = np.where(np.isfinite(self.b), self.A @ found.x + found.s, 0) / units.s
            curved = self.P @ found.x * units.x / units.objective
            direction, rest = found.x / units.x, np.append(blocked, curved)
        return bool(abs(rest).max() <= _ROUGH * abs(direction).max())

    def balancing_units(self) -> _Units:
        """Those that bring the logarithms of all entries nearest to 0, by least squares.

        That is Curtis and Reid's scaling. The rows of one cone share their unit.
        """
        cone, n = self._cone_of_rows(), len(self.c)
        count = n + cone.max(initial=-1) + 2
        of_x, of_s = np.arange(n), n + cone
        of_objective = np.full(max(n, self.P.nnz), count - 1)
        A, P = self.A.tocoo(), self.P.tocoo()
        # Each entry, with the units that multiply it, and the one that divides it.
        entries = [
            (A.data, [A.col], of_s[A.row]),
            (self.b, [], of_s),
            (self.c, [of_x], of_objective[:n]),
            (P.data, [P.row, P.col], of_objective[: P.nnz]),
        ]
        equations, sides = [], []
        for values, times, over in entries:
            used = np.isfinite(values) & (values != 0)
            terms = sum((_picks(unit[used], count) for unit in times), -_picks(over[used], count))
            equations.append(terms)
            sides.append(-np.log2(abs(values[used])))
        exponents = lsqr(scipy.sparse.vstack(equations), np.concatenate(sides), iter_lim=1000)[0]
        units = 2.0 ** np.round(exponents)
        return _Units(units[of_x], units[of_s], units[-1])

    def in_units(self, units: _Units) -> dict[str, Any]:
        columns, rows = scipy.sparse.diags_array(units.x), scipy.sparse.diags_array(1 / units.s)
        return self.data | {
            "A": (rows @ self.A @ columns).tocsc(),
            "b": self.b / units.s,
            "c": self.c * units.x / units.objective,
            "P": (columns @ self.P @ columns / units.objective).tocsc(),
        }

    def _cone_of_rows(self) -> Ints:
        dims = self.data["dims"]
        sizes = [1] * (dims.zero + dims.nonneg) + list(dims.soc)
        sizes += [side * (side + 1) // 2 for side in dims.psd] + [3] * dims.exp
        # Any cones of further kinds count as one.
        sizes.append(len(self.b) - sum(sizes))
        return np.repeat(np.arange(len(sizes)), sizes)


def _weighted(rows: Floats, z: Floats) -> Floats:
    """A row without a bound is infinite, and has the multiplier 0."""
    return np.where(z != 0, rows * z, 0)


def _picks(places: Ints, count: int) -> Any:
    """A row for each place, with a 1 there."""
    rows = np.arange(len(places))
    return scipy.sparse.csr_array((np.ones(len(places)), (rows, places)), (len(places), count))
