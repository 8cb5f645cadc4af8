#!/usr/bin/env bash
# One task of a job array for each value of a key. The results go to sweep/KEY=VALUE.
#     sbatch --array=0-2 jobs/array.sbatch CASE KEY VALUE0 VALUE1 VALUE2
#SBATCH --job-name=pdd-sweep
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
# shellcheck source=jobs/common.sh
source "${PDD_JOBS:-jobs}/common.sh"

case_file=$1 key=$2 values=("${@:3}")
value=${values[${SLURM_ARRAY_TASK_ID:?submit this with --array}]}
run_and_requeue "$case_file" --set "$key=$value" -o "sweep/$key=$value"
