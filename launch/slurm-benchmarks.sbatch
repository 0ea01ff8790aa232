#!/usr/bin/env bash
# The benchmarks on a whole node:  sbatch launch/slurm-benchmarks.sbatch [flags]
# First install their extra:  pip install -e '.[benchmarks]'
#SBATCH --job-name=mpiprox-benchmarks
#SBATCH --nodes=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -eu
checkout=${MPIPROX_HOME:-$SLURM_SUBMIT_DIR}
source "$checkout/launch/job.sh"
cd "$checkout"
# One node needs no help from Slurm to start its ranks.
MPIRUN="$launcher ${binding[*]}" HYDRA_LAUNCHER=fork I_MPI_HYDRA_BOOTSTRAP=fork \
    python -m benchmarks --output "benchmarks/output/$SLURM_JOB_ID" "$@"
