"""`python -m mpiprox` is `mpiprox`."""

import sys

from mpiprox.cli import main

sys.exit(main())
