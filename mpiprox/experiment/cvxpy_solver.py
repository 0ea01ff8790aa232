"""mpiprox as a solver for CVXPY. A function stands for the class, which would import CVXPY."""

from typing import TYPE_CHECKING, Any

from mpiprox.operators.conic import load_cvxpy

if TYPE_CHECKING:
    from cvxpy.reductions.solvers.solver import Solver


def CvxpySolver(users: int | None = None, comm: Any = None) -> "Solver":
    """A solver for any convex CVXPY problem without integers.

    CVXPY's `solve` passes its further arguments on as the keys of an `Experiment`, with the
    defaults of `mpiprox solve`. Under `mpirun`, all ranks must solve the same problem, and all get
    the answer. `solver_stats.extra_stats` has the run's "message", and on rank 0 the "run".

    The duals of an `infeasible` problem are a Farkas certificate, unless the message says that a
    `Cones` is empty. CVXPY drops them before its version 1.9.

    After a `Parameter` has changed, the run starts from the last optimal answer, which is kept in a
    temporary file. It starts cold with `warm_start=False`, with an `output`, or if the ranks do not
    share the folder `TMPDIR`.

    With `qcp=True`, CVXPY passes no keys on.

    Args:
        users: Among how many users the rows are dealt out. Ranks beyond that number only wait. The
            default is 4, or one for each rank if there are more.
        comm: An mpi4py communicator, as for `Experiment.run`.

    Returns:
        What CVXPY's `solve` takes as its `solver`.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2, nonneg=True)
    >>> problem = cp.Problem(cp.Maximize(3 * x[0] + 5 * x[1]), [x[0] + 2 * x[1] <= 14])
    >>> print(round(problem.solve(solver=CvxpySolver(users=2), tolerance=1e-8), 4))
    42.0
    """
    load_cvxpy("CvxpySolver")
    from mpiprox.experiment.cvxpy_interface import Interface

    return Interface(users, comm)
