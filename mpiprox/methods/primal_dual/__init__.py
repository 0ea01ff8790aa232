"""The primal-dual method with one random projection in an iteration."""

from mpiprox.methods.primal_dual.method import PrimalDual

__all__ = ["PrimalDual"]
