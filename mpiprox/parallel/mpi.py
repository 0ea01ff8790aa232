"""mpi4py's `MPI`, loaded when it is first used.

Importing it starts MPI, which under a launcher waits for all ranks. Code that only reads a result
or defines a method must not do that.
"""

import importlib
import sys
from typing import TYPE_CHECKING

from mpiprox.parallel.world import world


class _OnFirstUse:
    """Stands for the module `mpi4py.MPI`, and keeps each name once it has been looked up."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # Tools that inspect modules ask for such names.
            raise AttributeError(name)
        if "mpi4py.MPI" not in sys.modules:
            world()
        value = vars(self)[name] = getattr(importlib.import_module("mpi4py.MPI"), name)
        return value


if TYPE_CHECKING:
    from mpi4py import MPI
else:
    MPI = _OnFirstUse()

__all__ = ["MPI"]
