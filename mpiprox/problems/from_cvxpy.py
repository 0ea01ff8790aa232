"""A user from a CVXPY model."""

from collections.abc import Sequence
from typing import Any

from mpiprox.operators.conic import load_cvxpy
from mpiprox.problems.problem import User


def from_cvxpy(variable: Any, objective: Any = None, constraints: Sequence[Any] = ()) -> User:
    """The user whose objective and sets are those of a CVXPY model.

    Linear and quadratic pieces, bounds, and the atoms that mpiprox has become its own operators.
    Anything else gets its prox or projection from CVXPY, and a run warns that this is slow.

    Args:
        variable: The `cvxpy.Variable` that all users share, of any shape. Or a list of variables:
            x then holds them one after another, each by rows. Attributes such as `nonneg`,
            `bounds`, `symmetric` and `PSD` become sets.
        objective: A convex scalar expression, a `Minimize` or a `Maximize`, or None for zero.
            The objective of a `Maximize` is negated. Parameters count with their present values.
        constraints: A list of CVXPY constraints.

    Returns:
        A `User`. Its sets need not be in the order of the constraints.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> users = [from_cvxpy(x, cp.sum_squares(x - c), [x <= 2]) for c in ([0, 3], [2, 5])]
    >>> result = mp.Experiment(mp.Problem(users), algorithm="pdhg", tolerance=1e-6).run()
    >>> result["pdhg"].solution.round(4)
    array([1., 2.])
    """
    load_cvxpy("from_cvxpy")
    from mpiprox.problems.cvxpy_models.objectives import objective_of
    from mpiprox.problems.cvxpy_models.sets import sets_of
    from mpiprox.problems.cvxpy_models.unknowns import Unknowns

    unknowns = Unknowns(variable)
    user = User(objective_of(unknowns, objective), sets_of(unknowns, constraints))
    user.shape = unknowns.shape
    user._variables = unknowns.variables
    return user
