"""An affine CVXPY expression as a user's contribution to the coupling."""

import numpy as np
from cvxpy import Expression

from mpiprox.common.errors import InputError
from mpiprox.problems.coupling import Contribution
from mpiprox.problems.cvxpy_models.affine import affine_of
from mpiprox.problems.cvxpy_models.nans import refuse_nan
from mpiprox.problems.cvxpy_models.unknowns import Unknowns


def contribution_of(unknowns: Unknowns, given: object) -> Contribution:
    """It has a row for each entry of the expression, by rows."""
    if not isinstance(given, Expression):
        raise InputError(
            f"the contribution must be one CVXPY expression, not {type(given).__name__}; "
            "cvxpy.hstack joins several, and cvxpy.Constant makes one of numbers"
        )
    refuse_nan(given, "the contribution")
    if not given.is_affine():
        raise InputError(
            f"the contribution is not affine: {given}; bound it by a further variable, and "
            "contribute that"
        )
    found = affine_of(unknowns.restated(given), unknowns.x)
    if not np.isfinite(found.offset).all():
        raise InputError("the contribution holds an infinite constant")
    return Contribution.of(found.rows, found.offset)
