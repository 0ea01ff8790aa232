"""The primal-dual method with one random projection in an iteration. Begin with method.py.

method.py          the iteration
state.py           what it keeps for each tile
set_duals.py       the duals of the sets, and their steps
favoured_draws.py  which set is drawn
step_rules.py      the heuristics for τ and σ
termination.py     the residuals, which say whether a run is optimal
duals.py           the duals for a result and for a warm start
"""

from mpiprox.methods.primal_dual.method import PrimalDual

__all__ = ["PrimalDual"]
