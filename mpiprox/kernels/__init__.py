"""The hot array routines: compiled if possible, else their NumPy twins, which define them."""

from mpiprox.kernels.twins import *  # noqa: F403
