#!/usr/bin/env bash
# Several nodes:  sbatch launch/slurm-nodes.sbatch [EXPERIMENT.toml] [flags]
#SBATCH --job-name=mpiprox
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=48
#SBATCH --cpus-per-task=1
#SBATCH --hint=nomultithread
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
checkout=${MPIPROX_HOME:-$SLURM_SUBMIT_DIR}
source "$checkout/launch/job.sh"
run_in_slurm --output "mpiprox-$SLURM_JOB_ID.h5" "$@"
