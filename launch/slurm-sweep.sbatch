#!/usr/bin/env bash
# A sweep over seeds, one job each:  sbatch launch/slurm-sweep.sbatch [EXPERIMENT.toml] [flags]
#SBATCH --job-name=mpiprox-sweep
#SBATCH --array=0-9
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --hint=nomultithread
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
checkout=${MPIPROX_HOME:-$SLURM_SUBMIT_DIR}
source "$checkout/launch/job.sh"
run_in_slurm --output "mpiprox-$SLURM_ARRAY_JOB_ID-$SLURM_ARRAY_TASK_ID.h5" \
    --seed "$SLURM_ARRAY_TASK_ID" "$@"
