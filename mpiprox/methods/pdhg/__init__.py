"""The restarted, scaled primal-dual hybrid gradient method.

It draws nothing, so all samples are equal, and it works on one. Its arrays by user have shape
(users, d), and those that all users share have shape (d,).
"""

from mpiprox.methods.pdhg.method import PDHG

__all__ = ["PDHG"]
