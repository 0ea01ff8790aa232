"""Operators whose prox only CVXPY can find, as cone programs with auxiliary variables.

CVXPY's own canonicalisation makes them from the operators' `conic` forms. Importing this module
imports CVXPY.
"""

import warnings
from dataclasses import replace

import cvxpy
import numpy as np
from cvxpy import Constraint, Expression, Variable, settings

from mpiprox.operators.convex_set import ConvexSet
from mpiprox.operators.objective import Objective
from mpiprox.problems.cone_data import cone_program_of
from mpiprox.problems.cone_program import ConeProgram
from mpiprox.problems.program_shares import Bounds


def lifted_set(convex_set: ConvexSet, width: int) -> ConeProgram:
    """x lies in the set if some auxiliaries make it feasible. Its `width` columns come first."""
    x = cvxpy.Variable(width)
    return _compiled(x, cvxpy.Constant(0), convex_set.conic(x))


def lifted_sum(terms: list[Objective], width: int) -> ConeProgram:
    """The sum's value at x is the program's least one over the auxiliaries."""
    x = cvxpy.Variable(width)
    total = cvxpy.sum([term.conic(x) for term in terms])
    program = _compiled(x, total, [])
    return replace(program, linear=replace(program.linear, column_bounds=_domain(x, total)))


def _compiled(x: Variable, objective: Expression, constraints: list[Constraint]) -> ConeProgram:
    """Any Hessian is diagonal, since a `quad_form` is left to the cones."""
    # SCS needs a constraint, and x its columns even if nothing depends on it.
    always_met = np.zeros(x.size) @ x <= 1
    problem = cvxpy.Problem(cvxpy.Minimize(objective), [*constraints, always_met])
    options = {"use_quad_obj": cvxpy.QuadForm not in objective.atoms()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, _, inverse_data = problem.get_problem_data("SCS", solver_opts=options)
    program = cone_program_of(data)
    linear = program.linear
    of_x = data[settings.PARAM_PROB].var_id_to_col[x.id] + np.arange(x.size)
    order = np.append(of_x, np.delete(np.arange(len(linear.cost)), of_x))
    reordered = replace(
        linear,
        cost=linear.cost[order],
        offset=float(inverse_data[-1][settings.OFFSET]),
        hessian=None if linear.hessian is None else linear.hessian[order][:, order],
        matrix=linear.matrix[:, order],
    )
    return replace(program, linear=reordered, rows=program.rows[:, order])


def _domain(x: Variable, objective: Expression) -> Bounds:
    """The bounds on single coordinates outside which the objective is infinite.

    The cones imply them, but an estimate meets the cones only in the limit.
    """
    edges = [own for own in objective.domain if isinstance(own, cvxpy.constraints.Inequality)]
    linear = _compiled(x, cvxpy.Constant(0), [own for own in edges if own.expr.is_affine()]).linear
    is_single = np.diff(linear.matrix.indptr) == 1
    singles = linear.matrix[is_single]
    limits = linear.row_bounds[1][is_single] / singles.data
    is_upper = singles.data > 0
    is_lower = ~is_upper
    lower = np.full(x.size, -np.inf)
    upper = np.full(x.size, np.inf)
    np.maximum.at(lower, singles.indices[is_lower], limits[is_lower])
    np.minimum.at(upper, singles.indices[is_upper], limits[is_upper])
    return lower, upper
