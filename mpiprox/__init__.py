"""Distributed nonsmooth convex optimisation over real MPI messages.

Names load when they are first used, so that ranks start light and importing starts no MPI.
"""

from typing import TYPE_CHECKING

from mpiprox.parallel import leaving as _leaving
from mpiprox.parallel import world as _world

__version__ = "0.3.0"

if _world.launcher()[1] > 1:
    _leaving.end_job_on_uncaught_exception()

if TYPE_CHECKING:
    from mpiprox._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        import importlib.util

        # `from mpiprox import kernels` asks here first.
        if (name.startswith("_") and name != "__all__") or importlib.util.find_spec(
            f"{__name__}.{name}"
        ):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        # It is kept, since the search above reads the disk, and `user(i)` may ask many times.
        globals()[name] = getattr(importlib.import_module("mpiprox._public"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
