"""What a benchmark returns, and the measuring that they share."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tests.processes import launcher

DOCS = Path(__file__).parent.parent / "docs"


def pages() -> dict[str, Path]:
    """Each benchmark's name, and the page that asks for it. The README is last, as it quotes the others."""
    every = [*sorted(DOCS.glob("*.md")), DOCS.parent / "README.md"]
    return {name: page for page in every for name in re.findall(r"<!-- begin (\S+) -->", page.read_text())}


def written(name: str) -> list[dict[str, str]]:
    """The rows of the table that a benchmark last wrote, by their headings."""
    block = pages()[name].read_text().partition(f"<!-- begin {name} -->")[2].partition("<!-- end -->")[0]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines() if line.startswith("|")]
    return [dict(zip(rows[0], row, strict=True)) for row in rows[2:]]


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def best_times(functions: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell of the machine falls on all alike."""
    times = [float("inf")] * len(functions)
    for _ in range(repeats):
        for number, function in enumerate(functions):
            start = time.perf_counter()
            function()
            times[number] = min(times[number], time.perf_counter() - start)
    return times


# A child starts with its parent's memory on its account, so a small process stands in between.
_METER = (
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
)
_LONGEST = 1200  # seconds, after which mpirun ends a job as hung


def measure(command: Sequence[str]) -> tuple[str, float]:
    """What a command prints, and the peak memory in MB of the largest of its processes. BLAS gets one thread."""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": str(_LONGEST)}
    output = subprocess.check_output([sys.executable, "-c", _METER, *command], text=True, env=environment)
    text, _, memory = output.rstrip().rpartition("\n")
    return text, int(memory) / (2**20 if sys.platform == "darwin" else 2**10)


def run_case(case: str, ranks: int = 1, *overrides: str) -> dict[str, Any]:
    """The summary of `pdd run`, with its peak memory as `megabytes`."""
    with tempfile.TemporaryDirectory() as folder:
        settings = [word for each in overrides for word in ("--set", each)]
        _, memory = measure([*launcher(ranks), sys.executable, "-m", "pdd", "run", case, "-q", "-o", folder, *settings])
        return {**json.loads(Path(folder, "summary.json").read_text()), "megabytes": memory}
