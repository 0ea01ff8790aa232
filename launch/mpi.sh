# Sourced once the environment is active. It tells which MPI's launcher is on the PATH, and sets:
#   launcher  the command that starts ranks, and passes USR1 on to them
#   binding   its flags for binding consecutive ranks to consecutive cores
# shellcheck shell=bash disable=SC2034
launcher=mpirun binding=(--bind-to core --map-by core) is_intel_mpi=""
if [[ $(mpirun --version 2>/dev/null) == *"Intel(R) MPI"* ]]; then
    # Its mpirun is a shell script, which dies of USR1 and leaves the ranks running.
    launcher=mpiexec.hydra is_intel_mpi=yes
    binding=(-genv I_MPI_PIN_DOMAIN core -genv I_MPI_PIN_ORDER compact)
fi

# Under srun, Intel MPI speaks PMI-2 only through Slurm's own library.
let_intel_mpi_find_slurm() {
    [ -n "$is_intel_mpi" ] && [ -z "${I_MPI_PMI_LIBRARY:-}" ] || return 0
    local prefix library
    prefix=$(dirname "$(dirname "$(readlink -f "$(command -v srun)")")")
    for library in "$prefix"/lib{64,,/*-linux-gnu}/libpmi2.so*; do
        if [ -e "$library" ]; then
            export I_MPI_PMI_LIBRARY=$library
            return
        fi
    done
    echo "set I_MPI_PMI_LIBRARY to Slurm's libpmi2.so, which was not found under $prefix" >&2
    return 2
}
