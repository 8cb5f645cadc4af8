#!/usr/bin/env bash
# One node.
#     sbatch jobs/one-node.sbatch CASE [OPTIONS OF pdd run]
#SBATCH --job-name=pdd
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
set -euo pipefail
# shellcheck source=jobs/common.sh
source "${PDD_JOBS:-jobs}/common.sh"

"${LAUNCHER[@]}" "$PDD" run "$@"
