# Sourced by the batch scripts: the environment, and running mpiprox so that nothing is lost.
#   MPIPROX_HOME  the checkout (default: the folder the job was submitted from)
#   VENV          the virtual environment (default: .venv there)
#   PMI           for srun --mpi: pmi2 for MPICH and Intel MPI (default), pmix for Open MPI

# Load your site's MPI here, if you installed against it: module load ...
# shellcheck source=/dev/null
source "${VENV:-$checkout/.venv}/bin/activate"
source "$checkout/launch/mpi.sh"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# Consecutive ranks are neighbours, so fill one socket before the next.
slurm_launcher=(srun --mpi="${PMI:-pmi2}" --cpu-bind=cores --mem-bind=local
                --distribution=block:block --kill-on-bad-exit=1)

# Run under Slurm; if stopped early with a checkpoint, go back into the queue.
run_in_slurm() {
    local status=0 warned="" step
    let_intel_mpi_find_slurm
    "${slurm_launcher[@]}" python -m mpiprox "${mpiprox_command:-run}" --resume "$@" &
    step=$!
    trap 'warned=yes; kill -USR1 "$step"' USR1
    while :; do
        wait "$step" && status=0 || status=$?
        kill -0 "$step" 2>/dev/null || break
    done
    # srun may kill the last ranks as the first exits with 75, and then reports that signal.
    if [ "$status" = 75 ] || { [ -n "$warned" ] && [ "$status" -gt 128 ]; }; then
        # The last task of an array has the array's own job id, which stands for all its tasks.
        local task=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        scontrol requeue "${task:-$SLURM_JOB_ID}"
    fi
    return "$status"
}
