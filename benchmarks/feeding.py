"""`mpirun python -m benchmarks.feeding` prints what a multilevel job costs a rank 0 that only hands batches out."""

import json
from typing import Any
from unittest import mock

import pdd
from pdd.multilevel.statistics import LevelStatistics
from pdd.sampling import pool

if __name__ == "__main__":
    batches, merge = [0], LevelStatistics._merge

    def counting(*arguments: Any) -> None:
        batches[0] += 1
        merge(*arguments)

    only_dealing = pool._Dealing(most_ranks_to_share=0)
    with mock.patch.object(pool, "_DEALING", only_dealing), mock.patch.object(LevelStatistics, "_merge", counting):
        summary = pdd.solve("european", overrides={"tolerance": 4e-4}).summary
    if batches[0]:
        print(json.dumps({**summary, "batches": batches[0]}))
