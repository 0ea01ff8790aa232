"""The hot array routines: compiled from C if possible, and else their twins in NumPy.

A kernel's *twin* is the NumPy function of the same name, which defines what it computes.
The environment variable MPIPROX_KERNELS overrides the choice; `VARIANT` tells what is in use.
"""

import os
from typing import TYPE_CHECKING, Any

try:
    from mpiprox.kernels import _compiled  # type: ignore[attr-defined]

    AVAILABLE = (*_compiled.variants(), "numpy")
except ImportError:
    AVAILABLE = ("numpy",)

REQUESTED = os.environ.get("MPIPROX_KERNELS") or AVAILABLE[0]
VARIANT = REQUESTED if REQUESTED in AVAILABLE else AVAILABLE[0]
#: The C module, or None. Operators use it for c/operators/, whose twins are their own methods.
compiled: Any = None if VARIANT == "numpy" else _compiled

if TYPE_CHECKING or VARIANT == "numpy":
    from mpiprox.kernels.cone_twins import *  # noqa: F403
    from mpiprox.kernels.pdhg_twins import *  # noqa: F403
    from mpiprox.kernels.twins import *  # noqa: F403
else:
    from mpiprox.kernels._compiled import *  # noqa: F403

    _compiled.choose(VARIANT)
