"""What follows from the rows: their steps, their termination check and their order in memory."""

import copy
import math

import numpy as np

from mpiprox.methods.pdhg import restarts
from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.reductions import maxima, totals
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.screening import worth_screening
from mpiprox.methods.pdhg.short_rows import short_rows
from mpiprox.methods.pdhg.state import IMAGE, KernelArguments, State, X, array_of
from mpiprox.methods.pdhg.termination import TerminationCheck
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.users import Users

#: New steps cost as much as a hundred iterations. So cones are stretched only at this iteration and
#: at the later powers of two.
_FIRST_STRETCH = 128


class Setup:
    """It changes only with the stretches of the cones, so no checkpoint needs to hold it. All ranks
    must call it together."""

    def __init__(self, users: Users, form: CanonicalForm) -> None:
        self._given_form = form
        self._follow(users, form)
        self._check_as_given = self._check

    def follow_stretches(self, users: Users) -> None:
        """To be called once they have changed or have been restored."""
        form = self._given_form
        if stretches := form.stretches:
            if maxima(users, form.rows.max_by_user(np.abs(stretches.logarithms)))[0]:
                form = copy.copy(form)
                form.rows = stretches.rows()
            if form is not self.form:
                self._follow(users, form)

    def _follow(self, users: Users, form: CanonicalForm) -> None:
        self.form = form
        self.scaling = Scaling(form)
        self._check = TerminationCheck(users, form, self.scaling)
        is_screened = form.can_screen and worth_screening(form.rows)
        self.short_rows = None if is_screened else short_rows(form.rows, not form.can_screen)

    def make_kernel_arguments(self, state: State) -> KernelArguments:
        """The steps at the present ω, and the coefficients of the two proxes at those steps."""
        form = self.form
        rows = form.rows
        active = array_of(state.active_blocks) if state.active_blocks else None
        steps = self.scaling.steps_at(
            state.primal_weight,
            state.quadratic_step or 1,
            form.count_active_blocks() if active is None else active,
        )
        tau = 1 / steps.inverse_tau
        # Once a ray is known, only a feasible point is still sought, so the cost is dropped.
        of_g = [tau, 0 * form.linear if state.ray_found_at else form.linear]
        if not form.is_linear:
            shrink = 1 / (1 + tau * form.square)
            of_g += [shrink, tau * form.l1_weight * shrink, form.kink]
        of_rows = [steps.rows, rows.lower, rows.upper]
        if rows.has_losses:
            damping = 1 / (1 + steps.rows * rows.conjugate_curvature)
            of_rows += [rows.dual_lower, rows.dual_upper, damping, rows.is_logistic * 1.0]
        state.kernel_arguments = KernelArguments(steps, np.stack(of_g), np.stack(of_rows, axis=1))
        return state.kernel_arguments

    def stretch_cones(self, users: Users, state: State, k: int) -> bool:
        """Whether it has, which calls for a restart. ω keeps its ratio to ‖y‖/‖x‖."""
        stretches = self.form.stretches
        if not stretches or k < _FIRST_STRETCH or k.bit_count() > 1:
            return False
        y = state.rows.y[:, IMAGE]
        change = stretches.wanted_change(users, self.form.rows, state.vectors[IMAGE, X], y)
        if change is None:
            return False
        before = self._squared_norms(users, state)
        y[...] = stretches.duals_after(change, y)
        stretches.logarithms += change
        self.follow_stretches(users)
        after = self._squared_norms(users, state)
        if before.dual and before.primal:
            growth = (after.dual / before.dual) / (after.primal / before.primal)
            state.primal_weight *= math.sqrt(growth)
        return True

    def _squared_norms(self, users: Users, state: State) -> restarts.SquaredNorms:
        steps = self.make_kernel_arguments(state).steps
        (norms,) = totals(users, restarts.squared_norms(self.form, state, steps))
        return restarts.SquaredNorms(*norms)

    def residuals(self, users: Users, state: State) -> Residuals:
        # A stretch that suited an earlier point must not hide a violation at this one.
        is_stretched = self.form is not self._given_form
        as_given = self._check_as_given.primal_residual(users, state) if is_stretched else 0.0
        return self._check.residuals(users, state, as_given)
