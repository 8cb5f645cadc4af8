#!/usr/bin/env bash
# Many nodes, for longer than the queue allows: it checkpoints before the limit and requeues itself.
#     sbatch jobs/many-nodes.sbatch CASE [OPTIONS OF pdd run]
#SBATCH --job-name=pdd
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
# shellcheck source=jobs/common.sh
source "${PDD_JOBS:-jobs}/common.sh"

run_and_requeue "$@"
