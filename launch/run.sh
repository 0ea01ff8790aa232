#!/usr/bin/env bash
# Set everything up, and run the paper's experiment or the one in the arguments.
# RANKS is the number of ranks (default: the cores, up to 48).
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up
cores=$(python -c 'from mpiprox.parallel.world import usable_cores; print(min(48, len(usable_cores())))')
source "$checkout/launch/mpi.sh"
# A launcher dies if its reader does, as in `| head`, and takes the ranks with it.
[ ! -p /dev/stdout ] || exec > >(trap '' INT TERM USR1; tee -p /dev/null)
[ ! -p /dev/stderr ] || exec 2> >(trap '' INT TERM USR1; tee -p /dev/null >&2)
exec "$launcher" -n "${RANKS:-$cores}" python -m mpiprox.run "$@"
