"""The restarted, scaled primal-dual hybrid gradient method. Begin with method.py.

    method.py          the iteration
    restarts.py        the rules for a restart and for the primal weight
    state.py           the iterates
    layout.py          the users' vectors, as copies of x or as local variables
    canonical_form.py  the problem as the method sees it. sorting.py finds its parts, which are in
                       rows.py, cone_rows.py, quadratics.py, blocks.py, bounds.py and coupling.py
    lifting.py         rows and auxiliary variables for what would need CVXPY
    variables.py       a change of variables for fitting data
    scaling.py         the step sizes; typical_sizes.py guesses the sizes of x and y for them, and
                       agreement.py what the network needs; norms.py estimates norms
    termination.py     the residuals, which say whether a run is optimal
    certificates.py    proofs of infeasibility and unboundedness; propagation.py finds bounds
    screening.py       skipping rows whose duals cannot change
    short_rows.py      a faster step for short rows
    duals.py           the duals for a result and for a warm start
    reductions.py      network-wide sums and maxima
    memory.py          a lower bound on the memory that a run takes

The method draws nothing, so all samples are equal, and it works on one.
"""

from mpiprox.methods.pdhg.method import PDHG

__all__ = ["PDHG"]
