#!/usr/bin/env bash
# Scaling on a whole node, whatever its size:  sbatch launch/slurm-benchmarks.sbatch [flags]
# It leaves speed-up.png and efficiency.png in benchmarks/output/JOB. --only picks other sections.
#SBATCH --job-name=mpiprox-benchmarks
#SBATCH --nodes=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -eu
checkout=${MPIPROX_HOME:-$SLURM_SUBMIT_DIR}
source "$checkout/launch/job.sh"
cd "$checkout"
# One node needs no help from Slurm to start its ranks.
MPIRUN=$launcher BINDING="${binding[*]}" HYDRA_LAUNCHER=fork I_MPI_HYDRA_BOOTSTRAP=fork \
    python -m benchmarks --only scaling ranks --output "benchmarks/output/$SLURM_JOB_ID" "$@"
