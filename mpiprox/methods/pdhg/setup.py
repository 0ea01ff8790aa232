"""What follows from the rows: their steps, their termination check and their order in memory."""

import copy

import numpy as np

from mpiprox.methods.pdhg.canonical_form import CanonicalForm
from mpiprox.methods.pdhg.reductions import maxima
from mpiprox.methods.pdhg.scaling import Scaling
from mpiprox.methods.pdhg.screening import worth_screening
from mpiprox.methods.pdhg.short_rows import short_rows
from mpiprox.methods.pdhg.state import State
from mpiprox.methods.pdhg.termination import TerminationCheck
from mpiprox.runtime.residuals import Residuals
from mpiprox.runtime.users import Users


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

    def residuals(self, users: Users, state: State) -> Residuals:
        # A stretch that suited an earlier point must not hide a violation at this one.
        is_stretched = self.form is not self._given_form
        as_given = self._check_as_given.primal_residual(users, state) if is_stretched else 0.0
        return self._check.residuals(users, state, as_given)
