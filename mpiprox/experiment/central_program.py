"""All users' objectives and sets, and the coupling, as one CVXPY program."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mpiprox.common.arrays import Bools, Floats, offsets
from mpiprox.experiment.merging import MergedUsers
from mpiprox.operators.conic import constraints_of, load_cvxpy
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import batched_objective
from mpiprox.operators.quadratics import sparse_conic
from mpiprox.operators.terms import RowTerms, Terms, terms_of
from mpiprox.problems.gathered import GatheredProblem

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

#: Each mention of a variable costs CVXPY work in proportion to its length. So operators that could
#: not be merged take a copy of a short part of z, which this many users share.
_USERS_IN_A_COPY = 50


class CentralProgram:
    """`program` is the CVXPY problem, and `z` an expression for x and the auxiliaries.

    z is the program's variable, or with `axes`, that matrix times the variable.
    """

    def __init__(self, problem: GatheredProblem, axes: Floats | None = None) -> None:
        cvxpy = load_cvxpy()
        self._problem = problem
        self._merged = MergedUsers(problem) if problem.is_local else None
        variable = cvxpy.Variable(problem.size)
        self.z: Expression = variable if axes is None else axes @ variable
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CVXPY warns of a sum with many terms.
            if self._merged:
                objectives, constraints = _of_merged(self._merged, self.z)
            else:
                objectives = [user.objective.conic(self.z) for user in problem.users]
                constraints = constraints_of(self.sets(), self.z)
            self._coupling = self._coupling_constraints()
            constraints += [constraint for _, _, constraint in self._coupling]
            # The zero term keeps z in the program, even if no user's objective or set mentions it.
            objective = cvxpy.sum(objectives) + 0 * self.z.sum()
            self.program = cvxpy.Problem(cvxpy.Minimize(objective), constraints)

    def terms(self) -> Iterator[Terms]:
        """Functions of z that add up to the objective."""
        if self._merged:
            yield self._merged.all_terms()
        else:
            yield from (terms_of(user.objective, self.z.size) for user in self._problem.users)

    def sets(self) -> list[ConvexSet]:
        """All users' sets, as sets of z."""
        if self._merged:
            return self._merged.all_sets()
        return [part for user in self._problem.users for part in user.sets]

    def value_at(self, z: Floats) -> float:
        """The objective. It needs a program without `axes`."""
        with np.errstate(all="ignore"):
            if not self._merged:
                self.z.value = z  # type: ignore[misc]
                return float(self.program.objective.value)
            # Merging expands (x − c)², which would lose the value to cancellation if c is large.
            values = [
                batched_objective(user.objective).value(z[None, self._problem.places(index)])
                for index, user in enumerate(self._problem.users)
            ]
            return float(np.sum(values))

    def prices(self) -> Floats | None:
        """The coupling's multipliers in the solver's latest answer."""
        if self._problem.coupled_rows is None:
            return None
        prices = np.zeros(len(self._problem.coupled_rows.lower))
        for rows, sign, constraint in self._coupling:
            prices[rows] += sign * constraint.dual_value
        return prices

    def _coupling_constraints(self) -> "list[tuple[Bools, int, Constraint]]":
        """Each with its rows, and the sign with which its multipliers count as prices."""
        if self._problem.coupled_rows is None:
            return []
        matrix, lower, upper = self._problem.coupled_rows
        is_equation = lower == upper
        found = []
        if is_equation.any():
            found.append((is_equation, 1, matrix[is_equation] @ self.z == upper[is_equation]))
        for sign, bound in (-1, lower), (1, upper):
            if (rows := ~is_equation & np.isfinite(bound)).any():
                found.append((rows, sign, sign * matrix[rows] @ self.z <= sign * bound[rows]))
        return found


def _of_merged(merged: MergedUsers, z: "Expression") -> "tuple[list[Expression], list[Constraint]]":
    import cvxpy

    objectives = [g.conic(z) for g in merged.terms.separable]
    objectives += [loss for rows in merged.terms.rows for loss in _losses(rows, z)]
    objectives += [sparse_conic(matrix, z) for matrix in merged.terms.quadratics]
    constraints = constraints_of(merged.sets, z)
    for balls in merged.balls.values():
        places = np.array([own for _, own in balls])
        points = cvxpy.reshape(z[places.ravel()], places.shape, order="C")
        centres = np.concatenate([ball.centres for ball, _ in balls])
        radii = np.concatenate([ball.radii for ball, _ in balls])
        constraints.append(cvxpy.norm(points - centres, axis=1) <= radii)
    for first in range(0, len(merged.unmerged), _USERS_IN_A_COPY):
        users = merged.unmerged[first : first + _USERS_IN_A_COPY]
        ends = offsets([len(user.places) for user in users]).tolist()
        copy = cvxpy.Variable(ends[-1])
        constraints.append(copy == z[np.concatenate([user.places for user in users])])
        for user, start, end in zip(users, ends, ends[1:], strict=False):
            objectives += [f.conic(copy[start:end]) for f in user.objectives]
            constraints += constraints_of(user.sets, copy[start:end])
    return objectives, constraints


def _losses(rows: RowTerms, z: "Expression") -> "Iterator[Expression]":
    """An expression for each kind of loss among the rows."""
    import cvxpy

    def residuals(chosen: Bools, factors: Floats) -> "Expression":
        return cvxpy.multiply(factors[chosen], rows.matrix[chosen] @ z - rows.lower[chosen])

    low = rows.dual_lower
    high = rows.dual_upper
    curvature = rows.conjugate_curvature
    if rows.logistic:
        # One dual bound is 0, and the other is the row's weight with the sign of its slope.
        yield (high - low) @ cvxpy.logistic(residuals(np.full(len(low), True), np.sign(low + high)))
        return
    if (kinked := curvature == 0).any():
        t = residuals(kinked, np.ones(len(low)))
        yield low[kinked] @ t + (high - low)[kinked] @ cvxpy.pos(t)
    with np.errstate(all="ignore"):
        if (squared := ~kinked & np.isinf(high)).any():
            yield cvxpy.sum_squares(residuals(squared, curvature**-0.5)) / 2
        if (huber := ~kinked & ~squared & (high > 0)).any():
            # CVXPY's has one width for all rows, so each residual is measured in its own width.
            widths = high * curvature
            yield (high * widths / 2)[huber] @ cvxpy.huber(residuals(huber, 1 / widths))
