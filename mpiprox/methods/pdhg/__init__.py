"""The restarted, scaled primal-dual hybrid gradient method. Begin with method.py.

    method.py          the iteration and its restarts
    state.py           the iterates
    canonical_form.py  the problem as the method sees it; its parts are in rows.py, blocks.py and
                       bounds.py, and variables.py may change its variables
    scaling.py         the step sizes; typical_sizes.py guesses the sizes of x and y for them
    termination.py     the residuals, which say whether a run is optimal
    certificates.py    proofs of infeasibility and unboundedness
    screening.py       skipping rows whose duals cannot change
    duals.py           the duals for a result and for a warm start
    reductions.py      network-wide sums and maxima
    memory.py          a lower bound on the memory that a run takes

The method draws nothing, so all samples are equal, and it works on one. An array "by user" has one
entry for each of this rank's users, as in (users, d); one that all users share has shape (d,).
"""

from mpiprox.methods.pdhg.method import PDHG

__all__ = ["PDHG"]
