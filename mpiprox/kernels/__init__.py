"""The hot array routines: compiled if possible, else their NumPy twins, which define them.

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
#: For the operators in c/operators, whose twins are the methods of their own classes.
compiled: Any = None if VARIANT == "numpy" else _compiled

if TYPE_CHECKING or VARIANT == "numpy":
    from mpiprox.kernels.pdhg_twins import *  # noqa: F403
    from mpiprox.kernels.twins import *  # noqa: F403
else:
    from mpiprox.kernels._compiled import *  # noqa: F403

    _compiled.choose(VARIANT)
