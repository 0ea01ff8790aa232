"""CVXPY constraints as our own sets, as far as we have them."""

from collections.abc import Sequence
from typing import Any

import cvxpy
import numpy as np
from cvxpy import Constraint, Expression, Variable, atoms, constraints

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError
from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.slabs import Slabs
from mpiprox.problems.cvxpy_models import level_sets
from mpiprox.problems.cvxpy_models.affine import (
    Affine,
    AffineCache,
    affine_of,
    rounding_of,
    stacked,
)
from mpiprox.problems.cvxpy_models.bounds import Bounds
from mpiprox.problems.cvxpy_models.decomposition import Decomposition
from mpiprox.problems.cvxpy_models.leftovers import LeftoverSet
from mpiprox.problems.cvxpy_models.mentions import is_symmetric
from mpiprox.problems.cvxpy_models.nans import refuse_nan
from mpiprox.problems.cvxpy_models.unknowns import Unknowns
from mpiprox.problems.cvxpy_variables import Constraints


def checked_constraints(unknowns: Unknowns, listed: Sequence[Constraint]) -> Constraints:
    for number, constraint in enumerate(listed):
        if not isinstance(constraint, cvxpy.Constraint):
            raise InputError(f"a constraint must be CVXPY's, not {type(constraint).__name__}")
        refuse_nan(constraint, f"constraint {number}")
        if not constraint.is_dcp():
            raise InputError(f"by CVXPY's rules, this constraint is not convex: {constraint}")
    implied = _of_attributes(unknowns)
    for constraint in implied:
        refuse_nan(constraint, "a variable's bound")
    given = [unknowns.restated(constraint) for constraint in listed]
    return Constraints(unknowns.d, given, [unknowns.restated(own) for own in implied])


def sets_of(unknowns: Unknowns, restated: Constraints) -> list[ConvexSet]:
    builder = _SetBuilder(unknowns.x)
    for constraint in restated.given + restated.implied:
        builder.take(constraint)
    leftovers = [unknowns.symmetrised(constraint) for constraint in builder.leftovers]
    return builder.sets() + ([LeftoverSet(leftovers, unknowns.d)] if leftovers else [])


def _of_attributes(unknowns: Unknowns) -> list[Constraint]:
    found = []
    for variable in unknowns.variables:
        has = variable.attributes
        if has["nonneg"] or has["pos"]:
            found.append(variable >= 0)
        if has["nonpos"] or has["neg"]:
            found.append(variable <= 0)
        if variable.bounds is not None:
            lower, upper = variable.bounds
            found += [variable >= lower, variable <= upper]
        if is_symmetric(variable) and variable.size > 1:
            rows, columns = np.triu_indices(variable.shape[0], 1)
            found.append(variable[rows, columns] == variable[columns, rows])
        if has["PSD"] or has["NSD"]:
            found.append(variable >> 0 if has["PSD"] else variable << 0)
    return found


class _SetBuilder:
    """All bounds become one box, and all other linear constraints one family of slabs."""

    def __init__(self, x: Variable) -> None:
        self._x = x
        self._bounds = Bounds(x.size)
        #: Rows with rows x + offset ≤ 0, and with rows x + offset = 0.
        self._inequalities: list[Affine] = []
        self._equations: list[Affine] = []
        self._sets: list[ConvexSet] = []
        self.leftovers: list[Constraint] = []

    def take(self, constraint: Any) -> None:
        if isinstance(constraint, constraints.Equality | constraints.Zero):
            self._take_rows(constraint.expr, is_equation=True)
        elif isinstance(constraint, constraints.Inequality):
            self._take_inequality(*constraint.args)
        elif isinstance(constraint, constraints.NonNeg):
            self._take_inequality(cvxpy.Constant(0), constraint.expr)
        elif isinstance(constraint, constraints.SOC):
            height, points = constraint.args
            axis = constraint.axis if points.ndim == 2 else None
            self._take_inequality(cvxpy.norm(points, 2, axis=axis), height)
        elif cone := self._semidefinite(constraint):
            self._sets.append(cone)
        else:
            self.leftovers.append(constraint)

    def _semidefinite(self, constraint: Any) -> ConvexSet | None:
        if not isinstance(constraint, constraints.PSD) or constraint.expr.ndim != 2:
            return None
        inner = affine_of(constraint.expr, self._x)
        return level_sets.semidefinite(inner, constraint.expr.shape[0], self._x.size)

    def _take_inequality(self, small: Expression, large: Expression) -> None:
        """small ≤ large. max(a, b) ≤ c is split into a ≤ c and b ≤ c, and so is c ≤ min(a, b)."""
        if smaller := _largest_of(small, large.size == 1):
            for part in smaller:
                self._take_inequality(part, large)
        elif larger := _smallest_of(large, small.size == 1):
            for part in larger:
                self._take_inequality(small, part)
        elif (excess := small - large).is_affine():
            self._take_rows(excess, is_equation=False)
        elif sets := self._level_sets(excess):
            self._sets += sets
        else:
            self.leftovers.append(small <= large)

    def _level_sets(self, excess: Expression) -> list[ConvexSet] | None:
        """A set for each entry of excess ≤ 0; None unless we have an operator for every entry."""
        found = []
        cache = AffineCache(self._x)
        for entry, rounding in enumerate(rounding_of(excess)):
            only_this: Floats = np.eye(1, excess.size, entry)[0]
            own = level_sets.below_zero(Decomposition(excess, only_this, cache), rounding)
            if not own:
                return None
            found.append(own)
        return found

    def _take_rows(self, expression: Expression, is_equation: bool) -> None:
        inner = affine_of(expression, self._x)
        rounding = rounding_of(expression)
        entries = np.diff(inner.rows.indptr)
        is_bound = entries == 1
        if selection := inner[is_bound].selection():
            self._bounds.add(selection, rounding[is_bound], is_equation)
        # A row without x holds or fails by its constants alone.
        inner.offset[(entries == 0) & (np.abs(inner.offset) <= rounding)] = 0
        if not is_bound.all():
            (self._equations if is_equation else self._inequalities).append(inner[~is_bound])

    def sets(self) -> list[ConvexSet]:
        found = self._bounds.sets()
        if self._inequalities or self._equations:
            inner = stacked(self._inequalities + self._equations)
            lower = -inner.offset
            lower[: sum(len(part.offset) for part in self._inequalities)] = -np.inf
            found.append(Slabs(inner.matrix(), lower, -inner.offset))
        return found + self._sets


def _largest_of(expression: Any, against_one_number: bool) -> list[Expression] | None:
    """If the expression is a maximum, those of which it is the largest."""
    of_all_entries = against_one_number and expression.size == 1
    if isinstance(expression, atoms.maximum):
        return expression.args
    if isinstance(expression, atoms.max) and of_all_entries:
        return expression.args
    is_norm = isinstance(expression, atoms.norm_inf) and of_all_entries
    if (is_norm or isinstance(expression, atoms.abs)) and expression.args[0].is_affine():
        return [expression.args[0], -expression.args[0]]
    return None


def _smallest_of(expression: Any, against_one_number: bool) -> list[Expression] | None:
    is_least = isinstance(expression, atoms.min) and against_one_number and expression.size == 1
    return expression.args if is_least or isinstance(expression, atoms.minimum) else None
