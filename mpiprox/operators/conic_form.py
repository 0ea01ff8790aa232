"""A program as the conic solver gets it: min ½ xᵀPx + cᵀx, where s = b − Ax lies in a cone.

The solver's own tests suit numbers near 1. With tiny ones it calls almost any point optimal, and
with huge ones it finds a bounded program unbounded. So here are a test and a scaling that do not
depend on the units of the variables, of the rows or of the objective.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from mpiprox.common.arrays import Floats, Ints
from mpiprox.common.status import Status

#: A relative error that needs no second solve.
_PRECISE = 1e-8
#: The largest relative error with which an answer is kept.
_ROUGH = 1e-5
#: An error that counts as none in a scaled program.
_ZERO = 1e-9
_EPSILON = float(np.finfo(np.float64).eps)


class Solution(SimpleNamespace):
    """A changeable copy of Clarabel's result, which CVXPY accepts in its place."""

    #: The variables, the slacks and the dual variables; or a certificate, if there is no optimum.
    x: Floats
    s: Floats
    z: Floats
    obj_val: float
    outcome: Status
    #: How far `obj_val` may be from the optimal value.
    error: float


#: The data of a program that CVXPY has compiled.
Data = dict[str, Any]
#: One call of the solver.
Attempt = Callable[[Data], Solution | None]


def checked_answer(data: Data, attempt: Attempt, size: float) -> Solution | None:
    """None if there is no reliable one. `size` is a scale of the objective, or 0 if unknown."""
    form = _ConicForm(data, size)
    found = _most_reliable(form, attempt)
    if found and found.outcome == Status.SOLVED_CENTRALLY:
        found.error = form.error(found)
    return found


def corrected(data: Data, found: Solution, attempt: Attempt, size: float) -> Solution | None:
    """The optimum again, from the same program with its origin at the one found; or None."""
    form = _ConicForm(data, size)
    moved = data | {"b": form.b - form.A @ found.x, "c": form.c + form.P @ found.x}
    again = checked_answer(moved, attempt, size + found.error)
    if not again or again.outcome != Status.SOLVED_CENTRALLY:
        return None
    again.x += found.x
    again.error += _EPSILON * form.gap_scale(again)
    return again


def _most_reliable(form: "_ConicForm", attempt: Attempt) -> Solution | None:
    """The answer to the program as it is, or if that is not precise, perhaps to the scaled one."""
    first = attempt(form.data)
    if form.is_optimal(first, _PRECISE):
        return first
    units = form.equilibration()
    second = units.unscaled(attempt(form.scaled(units)))
    if sound := [found for found in (first, second) if found and form.is_optimal(found, _ROUGH)]:
        return min(sound, key=form.error)
    if second and second.outcome == Status.SOLVED_CENTRALLY:
        # If all terms of the duality gap vanish at the optimum, no relative test can pass.
        has_objective = form.c.any() or form.P.count_nonzero()
        if not has_objective or form.error(second) <= _ZERO * units.objective:
            return second
    if form.is_refuted(second, first):
        return None
    return next((found for found in (second, first) if form.is_certificate(found, units)), None)


class _Scaling(NamedTuple):
    """The factors that take a solution of the scaled program to one of the given program."""

    x: Floats
    s: Floats
    objective: float

    def unscaled(self, found: Solution | None) -> Solution | None:
        """The solution in the units of the given program. It is changed in place."""
        if found:
            found.x = found.x * self.x
            found.s = found.s * self.s
            found.z = found.z * self.objective / self.s
            found.obj_val *= self.objective
        return found


class _ConicForm:
    """The conic form's matrices, with tests of a solution that do not depend on units."""

    def __init__(self, data: Data, size: float) -> None:
        self.data = data
        self.b = data["b"]
        self.c = data["c"]
        self._size = size
        self.A = scipy.sparse.csc_array(data["A"])
        self.P = scipy.sparse.csc_array(data.get("P", (len(self.c), len(self.c))))

    def error(self, found: Solution) -> float:
        """How far the primal and dual residuals and the duality gap may move the objective."""
        x = found.x
        z = found.z
        Px = self.P @ found.x
        primal = self.A @ x + found.s - self.b
        dual = Px + self.A.T @ z + self.c
        gap = x @ Px + self.c @ x + _weighted(self.b, z).sum()
        return float(abs(_weighted(primal, z)).sum() + abs(x) @ abs(dual) + abs(gap))

    def is_optimal(self, found: Solution | None, tolerance: float) -> bool:
        """Whether it is an optimum whose error is small beside the terms of the duality gap."""
        if not found or found.outcome != Status.SOLVED_CENTRALLY:
            return False
        return bool(self.error(found) <= tolerance * (self.gap_scale(found) + self._size))

    def gap_scale(self, found: Solution) -> float:
        """The sum of the absolute values of the terms in the duality gap."""
        x = found.x
        return float(
            x @ (self.P @ x) + abs(self.c) @ abs(x) + abs(_weighted(self.b, found.z)).sum()
        )

    def is_certificate(self, found: Solution | None, units: _Scaling) -> bool:
        """Whether it is a ray that certifies infeasibility or unboundedness, after scaling."""
        if not found or found.outcome == Status.SOLVED_CENTRALLY:
            return False
        if found.outcome == Status.INFEASIBLE:
            direction = found.z * units.s
            residual = self.A.T @ found.z * units.x
        else:
            primal = np.where(np.isfinite(self.b), self.A @ found.x + found.s, 0) / units.s
            Px = self.P @ found.x * units.x / units.objective
            direction = found.x / units.x
            residual = np.append(primal, Px)
        return bool(abs(residual).max() <= _ROUGH * abs(direction).max())

    def is_refuted(self, ray: Solution | None, point: Solution | None) -> bool:
        """Whether a certificate of infeasibility is too rough to rule out a point that was found.

        For a feasible x, (Aᵀz)ᵀx ≤ bᵀz. The certificate has bᵀz < 0, and should have Aᵀz = 0.
        """
        if not ray or ray.outcome != Status.INFEASIBLE:
            return False
        if not point or point.outcome != Status.SOLVED_CENTRALLY:
            return False
        return bool((self.A.T @ ray.z) @ point.x <= _weighted(self.b, ray.z).sum() / 2)

    def equilibration(self) -> _Scaling:
        """The factors that bring the logarithms of all entries nearest to 0, by least squares.

        That is Curtis and Reid's scaling. The rows of one cone share their unit.
        """
        cone = self._cone_of_rows()
        n = len(self.c)
        # The unknowns are an exponent for each variable, one for each cone, and the objective's.
        count = n + cone.max(initial=-1) + 2
        of_x = np.arange(n)
        of_s = n + cone
        of_objective = np.full(max(n, self.P.nnz), count - 1)
        A = self.A.tocoo()
        P = self.P.tocoo()
        # Each entry, with the units that multiply it, and the one that divides it.
        entries = [
            (A.data, [A.col], of_s[A.row]),
            (self.b, [], of_s),
            (self.c, [of_x], of_objective[:n]),
            (P.data, [P.row, P.col], of_objective[: P.nnz]),
        ]
        equations = []
        sides = []
        for values, times, over in entries:
            used = np.isfinite(values) & (values != 0)
            multiplying = (_selection(unit[used], count) for unit in times)
            equations.append(sum(multiplying, -_selection(over[used], count)))
            sides.append(-np.log2(abs(values[used])))
        exponents = lsqr(scipy.sparse.vstack(equations), np.concatenate(sides), iter_lim=1000)[0]
        units = 2.0 ** np.round(exponents)
        return _Scaling(units[of_x], units[of_s], units[-1])

    def scaled(self, units: _Scaling) -> Data:
        """The scaled program."""
        columns = scipy.sparse.diags_array(units.x)
        rows = scipy.sparse.diags_array(1 / units.s)
        return self.data | {
            "A": (rows @ self.A @ columns).tocsc(),
            "b": self.b / units.s,
            "c": self.c * units.x / units.objective,
            "P": (columns @ self.P @ columns / units.objective).tocsc(),
        }

    def _cone_of_rows(self) -> Ints:
        """The number of each row's cone. An equation or inequality is a cone of its own."""
        dims = self.data["dims"]
        sizes = [1] * (dims.zero + dims.nonneg) + list(dims.soc)
        sizes += [side * (side + 1) // 2 for side in dims.psd] + [3] * dims.exp
        # Any cones of further kinds count as one.
        sizes.append(len(self.b) - sum(sizes))
        return np.repeat(np.arange(len(sizes)), sizes)


def _weighted(rows: Floats, z: Floats) -> Floats:
    """rows × z, where an infinite row with the dual 0 gives 0 and not NaN."""
    return np.where(z != 0, rows * z, 0)


def _selection(places: Ints, count: int) -> scipy.sparse.csr_array:
    """A row for each place, with a 1 there."""
    rows = np.arange(len(places))
    return scipy.sparse.csr_array((np.ones(len(places)), (rows, places)), (len(places), count))
