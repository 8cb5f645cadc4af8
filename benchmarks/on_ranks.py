"""`mpirun python -m benchmarks.on_ranks CASE KEY=VALUE...` prints the summary, with each rank's peak memory in MB."""

import gc
import json
import resource
import sys

from mpi4py import MPI

import pdd
from pdd.cases.reading import parse_override

if __name__ == "__main__":
    gc.set_threshold(50_000)  # as the command does
    summary = pdd.solve(sys.argv[1], overrides=dict(map(parse_override, sys.argv[2:]))).summary
    if memory := MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10):
        print(json.dumps({**summary, "megabytes": memory}))
