"""What a benchmark returns, and the measuring that they share."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"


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


def launcher(ranks: int) -> list[str]:
    beside = shutil.which("mpirun", path=os.path.dirname(sys.executable))
    return [beside or "mpirun", "-n", str(ranks)] if ranks > 1 else []


def measure(command: Sequence[str]) -> tuple[str, float]:
    """What a command prints, and the peak memory in MB of the largest of its processes."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return output, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run_case(case: str, ranks: int = 1, *overrides: str) -> dict[str, Any]:
    """The summary of `pdd run`, with its peak memory as `megabytes`."""
    with tempfile.TemporaryDirectory() as folder:
        settings = [word for each in overrides for word in ("--set", each)]
        _, memory = measure([*launcher(ranks), sys.executable, "-m", "pdd", "run", case, "-q", "-o", folder, *settings])
        return {**json.loads(Path(folder, "summary.json").read_text()), "megabytes": memory}
