#!/usr/bin/env bash
# The checks that need root on Debian, or take long: Slurm, two hosts, a full disk, 350 kills,
# Open MPI and Intel MPI, the newest Python, and other ways to install. Arguments go to pytest.
set -euo pipefail
[ "$(id -u)" = 0 ] || { echo "these checks need root" >&2; exit 2; }
if ! hash slurmctld slurmd sbatch munged ip git 2>/dev/null || [[ $(ldconfig -p) != *libpmi2* ]]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurmctld slurmd slurm-client munge libpmi2-0 iproute2 git
fi
exec "$(dirname "$0")/test.sh" --all -n 0 tests/cluster --timeout 1800 "$@"
