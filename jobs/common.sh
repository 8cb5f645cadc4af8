# shellcheck shell=bash
# Shared by the job scripts. Edit the set-up for your site, or export these variables before sbatch.

# module load python openmpi
PDD=${PDD:-pdd}
# srun must speak the MPI library's protocol: --mpi=pmix for Open MPI, --mpi=pmi2 for MPICH. `pdd doctor` checks it.
read -r -a LAUNCHER <<<"${PDD_LAUNCHER:-srun}"

# Run `pdd run ARGUMENTS...` so that the queue's warning signal makes it checkpoint, and then requeue the job.
run_and_requeue() {
    # SLURM signals only this shell, and a shell runs no trap while a command is in the foreground.
    "${LAUNCHER[@]}" "$PDD" run "$@" &
    local child=$! status=0
    trap 'kill -USR1 "$child" 2>/dev/null' USR1
    # A signal ends the wait early, with a status above 128.
    while kill -0 "$child" 2>/dev/null; do
        wait "$child" || true
    done
    wait "$child" || status=$?
    # 75 means stopped, and worth resuming. A run that makes no progress within its time ends with 1.
    if [[ $status -eq 75 ]]; then
        # The last task of an array has the array's own id, which would requeue every task.
        local job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID:?}}
        scontrol requeue "${job:-${SLURM_JOB_ID:?}}"
    fi
    return "$status"
}
