"""Objectives and constraint sets.

`Objective` and `ConvexSet` define them. A built-in operator has NumPy methods, which are its
definition; a binding, through which the kernels do the same work (binding.py); and a `conic` form
for the central solver. A run applies several users' operators at once, through an `ObjectiveStack`
and a `SetStack`.
"""

from mpiprox.operators import arithmetic  # noqa: F401
