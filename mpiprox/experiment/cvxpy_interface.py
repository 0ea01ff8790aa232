"""CVXPY's interface for solvers. Importing this module imports CVXPY."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from mpiprox import __version__
from mpiprox.common.arrays import Floats
from mpiprox.common.status import Status
from mpiprox.experiment.cone_solving import Answer, solve_cone_program
from mpiprox.problems.cone_data import cone_program_of
from mpiprox.problems.program_shares import Program

#: Any other run is unfinished. CVXPY calls that `user_limit`, and warns of it.
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
}


@dataclass(frozen=True)
class Interface(SCS):
    """It takes only the layout of the data from SCS's interface, since `Cones` has the same.

    The data say that b − A x lies in zero, nonnegative and other cones, in this order. Solvers with
    equal fields are equal, or CVXPY would forget its last answer whenever one is made anew.
    """

    users: int | None
    comm: Any

    # Bounds come as rows. A solver that takes them apart also gets bounds on CVXPY's auxiliaries,
    # and CVXPY 1.9 makes those of |Ax/3| both 0.
    BOUNDED_VARIABLES = False
    REQUIRES_CONSTR = False

    def name(self) -> str:
        return "MPIPROX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: dict[str, Any]) -> str:
        return f"@misc{{mpiprox, title = {{mpiprox}}, note = {{Version {__version__}}}}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Answer] | None = None,
    ) -> tuple[Answer, Program]:
        keys = {"users": self.users} | solver_opts
        keys.pop("use_quad_obj", None)  # CVXPY has acted on it.
        cache = {} if solver_cache is None else solver_cache
        earlier = cache.get(self.name()) if warm_start else None
        program = cone_program_of(data)
        answer = solve_cone_program(program, keys, self.comm, earlier, verbose)
        if answer.status == Status.OPTIMAL:
            cache[self.name()] = answer
        return answer, program.linear

    def invert(self, solution: tuple[Answer, Program], inverse_data: dict[str, Any]) -> Solution:
        answer, program = solution
        status = _STATUSES.get(answer.status, settings.USER_LIMIT)
        statistics = {
            settings.NUM_ITERS: answer.iterations,
            settings.SOLVE_TIME: answer.seconds,
            settings.SETUP_TIME: answer.setup_seconds,
            settings.EXTRA_STATS: {"message": answer.message, "run": answer.run},
        }
        duals = self._duals(answer.multipliers, len(program.row_bounds[0]), inverse_data)
        x = answer.x
        if x is None:
            failure = failure_solution(status, statistics)
            failure.dual_vars = duals
            return failure
        value = program.cost @ x + inverse_data[settings.OFFSET]
        if program.hessian is not None:
            value += x @ (program.hessian @ x) / 2
        return Solution(status, value, {inverse_data[self.VAR_ID]: x}, duals, statistics)

    def _duals(
        self, multipliers: Floats | None, slabs: int, inverse_data: dict[str, Any]
    ) -> dict[int, Floats]:
        """By constraint. CVXPY's duals lie in the dual cones, and ours in the polar ones."""
        if multipliers is None:
            return {}
        y = np.append(multipliers[:slabs], -multipliers[slabs:])
        # Earlier versions of CVXPY leave it to the interface to unpack a semidefinite dual.
        extract = getattr(self, "extract_dual_value", utilities.extract_dual_value)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return utilities.get_dual_values(y, extract, constraints)
