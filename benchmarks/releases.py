"""Every example, solved by this checkout and by the last release in turns: its answer, its error and its time."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.report import DOCS, table
from pdd import examples

RELEASE = "7062a50"
_LEAST_TURNS = 3
_MOST_TURNS = 15
_SECONDS_EACH = 3.0  # of solving, after which an example gets no more turns than the least

# Solves each example whose name it reads, with the pdd of the folder that it runs in.
_SOLVER = """
import json, sys, time
import pdd
for name in sys.stdin:
    begun = time.perf_counter()
    result = pdd.solve(name.strip())
    seconds = time.perf_counter() - begun
    found = {"seconds": seconds, "estimate": list(result.estimate), "error": result.error, "met": result.converged}
    print(json.dumps(found), flush=True)
"""


@contextmanager
def _solver_in(folder: Path) -> Iterator[subprocess.Popen[str]]:
    line = [sys.executable, "-c", _SOLVER]
    with subprocess.Popen(line, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process


def _solve(solver: subprocess.Popen[str], name: str) -> dict[str, Any]:
    print(name, file=solver.stdin, flush=True)
    return json.loads(solver.stdout.readline())


def _row(name: str, before: subprocess.Popen[str], after: subprocess.Popen[str]) -> list[str]:
    old = _solve(before, name)  # these first two compile, and are not timed
    new = _solve(after, name)
    old_times = []
    new_times = []
    while len(old_times) < _LEAST_TURNS or (sum(old_times) < _SECONDS_EACH and len(old_times) < _MOST_TURNS):
        old_times.append(_solve(before, name)["seconds"])
        new_times.append(_solve(after, name)["seconds"])
    change = max(abs(one - other) for one, other in zip(old["estimate"], new["estimate"], strict=True))
    return [
        f"`{name}`",
        f"{new['estimate'][0]:.7g}",
        f"{new['error']:.1e}" if new["met"] else "not met",
        f"{change:.0e}" if change else "0",
        f"{min(new_times):.2f}",
        f"{min(new_times) / min(old_times):.2f}",
    ]


def every_example() -> str:
    root = DOCS.parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "pdd", "solvers"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        with _solver_in(Path(folder)) as before, _solver_in(root) as after:
            rows = [_row(name, before, after) for name in examples.names()]
    header = ["Example", "First estimate", "Reported error", "Largest change", "Seconds", "Over the release's"]
    return table(header, rows)
