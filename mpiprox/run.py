"""`python -m mpiprox.run` is `mpiprox run`."""

import sys

from mpiprox.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
