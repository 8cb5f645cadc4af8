#!/usr/bin/env bash
# One case on 1, 2, 4, ... ranks, up to all of the allocation. The estimates should agree to the last bit.
#     sbatch jobs/scaling.sbatch CASE [OPTIONS OF pdd run]
#SBATCH --job-name=pdd-scaling
#SBATCH --ntasks=32
#SBATCH --exclusive
#SBATCH --time=02:00:00
set -euo pipefail
# shellcheck source=jobs/common.sh
source "${PDD_JOBS:-jobs}/common.sh"

report='import json, sys; s = json.load(sys.stdin); print(s["ranks"], round(s["seconds"]["solve"], 2), s["estimate"][:1])'
echo "ranks seconds estimate"
for ((ranks = 1; ranks <= ${SLURM_NTASKS:?}; ranks *= 2)); do
    folder="scaling-${SLURM_JOB_ID:?}/$ranks"
    "${LAUNCHER[@]}" -n "$ranks" "$PDD" run "$@" -o "$folder" --quiet
    python3 -c "$report" <"$folder/summary.json"
done
