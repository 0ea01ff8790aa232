#!/usr/bin/env bash
# An array of jobs:  sbatch launch/slurm-sweep.sbatch [EXPERIMENT.toml] [flags]
# They share out the combinations of the file's [sweep] table. Without one, each takes a seed.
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
if [[ ${1:-} == *.toml ]] && grep -Eq '^\s*(\[\s*sweep|sweep\s*[.=])' "$1"; then
    mpiprox_command=sweep run_in_slurm "$@"
else
    run_in_slurm --output "mpiprox-$SLURM_ARRAY_JOB_ID-$SLURM_ARRAY_TASK_ID.h5" \
        --seed "$SLURM_ARRAY_TASK_ID" "$@"
fi
