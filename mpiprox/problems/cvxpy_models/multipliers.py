"""The multipliers of a model's own constraints, from those of the sets that these have become.

The sets' multipliers add up to one normal n at the estimate x. The projection of x + n onto the
constraints is x again, and its multipliers are those that give n. CVXPY solves that projection, so
they have its signs and shapes, however the constraints were merged, split or lifted.
"""

import cvxpy
import numpy as np
from cvxpy import Constraint

from mpiprox.common.arrays import Floats
from mpiprox.common.errors import InputError, RunError
from mpiprox.common.status import Status
from mpiprox.operators.conic import solve
from mpiprox.operators.slabs import Slabs
from mpiprox.problems.cvxpy_models.unknowns import substituted
from mpiprox.problems.cvxpy_variables import Constraints, DualValue
from mpiprox.problems.user import User


def dual_values(user: User, x: Floats, multipliers: list[float | Floats]) -> list[DualValue]:
    """x and the multipliers are the user's own in a run."""
    constraints = user._constraints
    assert constraints
    if len(multipliers) != user.count or len(x) < constraints.width:
        raise InputError("the run is of another problem")
    own = slice(constraints.width)  # It may hold more, on which its model does not depend.
    return _of_projection(constraints, x[own], _normal(user, multipliers, len(x))[own])


def _normal(user: User, multipliers: list[float | Floats], width: int) -> Floats:
    normal = np.zeros(width)
    first = 0
    for part in user.sets:
        own = np.array(multipliers[first : first + part.count])
        normal += own @ part.as_given()[0] if isinstance(part, Slabs) else own.sum(axis=0)
        first += part.count
    return normal


def _of_projection(constraints: Constraints, x: Floats, normal: Floats) -> list[DualValue]:
    # In these units the solver sees a point and a normal of about length 1.
    length = 1 + float(np.linalg.norm(x))
    force = float(np.linalg.norm(normal))
    move = cvxpy.Variable(len(x))
    given = [substituted(own, lambda _: x + length * move) for own in constraints.given]
    implied = [substituted(own, lambda _: x + length * move) for own in constraints.implied]
    cost = cvxpy.sum_squares(move) / 2 - normal / (force or 1) @ move
    projection = cvxpy.Problem(cvxpy.Minimize(cost), given + implied)
    if solve(projection, size=1) != Status.SOLVED_CENTRALLY:
        raise RunError("CVXPY found no multipliers for the user's constraints")
    return [_scaled_dual(own, force * length) for own in given]


def _scaled_dual(constraint: Constraint, factor: float) -> DualValue:
    """A cone has a list, with a part for each of its arguments."""
    dual = constraint.dual_value
    return [factor * part for part in dual] if isinstance(dual, list) else factor * dual
