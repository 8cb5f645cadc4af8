"""Starting pdd as real processes, stopping and killing them, and comparing their results."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import pdd

_NARROW_PLUME = ["plume", "--set", "tolerance=1e-7", "--set", "parameters.width=0.02"]
JOBS = {
    "elliptic": ["disc", "--set", "method.control=pathwise", "--set", "method.nodal_tolerance=0.005"],
    "elliptic, residual rounds": _NARROW_PLUME,
    "elliptic, direct": [*_NARROW_PLUME, "--set", "method.control=direct"],
    "multilevel": ["dispersion", "--set", "tolerance=3e-5"],
    "forecast": ["forecast", "--set", "forecast.samples=[8192, 4096, 2048, 1024, 512]"],
}


def start(
    words: list[str], folder: Path, ranks: int, prefix: list[str] | None = None, **options: Any
) -> subprocess.Popen[str]:
    line = [
        *(prefix or launcher(ranks)),
        sys.executable,
        "-m",
        "pdd",
        "run",
        *words,
        "-o",
        str(folder),
        "-q",
        "--no-plots",
    ]
    return subprocess.Popen(
        [*line, "--checkpoint-every", "0.02"], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


def descendants(process: int) -> list[int]:
    lines = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True).splitlines()
    pairs, found = [tuple(map(int, line.split())) for line in lines], [process]
    for parent in found:
        found += [child for child, its in pairs if its == parent]
    return found


def wait_for_progress(process: subprocess.Popen[str], folder: Path) -> None:
    """Until it has written a new checkpoint, or ended."""

    def stamp() -> int:
        with contextlib.suppress(FileNotFoundError):
            return (folder / "checkpoint.npz").stat().st_mtime_ns
        return 0

    before = stamp()
    while stamp() in (before, 0) and process.poll() is None:
        time.sleep(0.002)


def bits(folder: Path) -> Any:
    """All of a result that is no measure of time or of traffic."""
    result = pdd.load(folder)
    summary = {
        key: each for key, each in result.summary.items() if key not in ("seconds", "ranks", "traffic", "prediction")
    }
    return json.dumps(summary), {
        name: each.tobytes() for name, each in result.arrays.items() if name != "ledger_totals"
    }


def kill_and_resume(words: list[str], folder: Path, kills: int) -> tuple[int, int]:
    """Returns how many kills landed, and how many of those in the middle of a write."""
    rng, landed, torn = np.random.default_rng(0), 0, 0
    for number in range(kills):
        process = start(words, folder, 1 + number % 3)
        wait_for_progress(process, folder)
        family = descendants(process.pid)
        time.sleep(rng.uniform(0, 0.03))
        while number % 2 and process.poll() is None and not any(folder.glob(".draft-*")):
            pass
        for each in reversed(family):
            with contextlib.suppress(ProcessLookupError):
                os.kill(each, signal.SIGKILL)
        process.communicate()
        landed, torn = landed + (process.returncode != 0), torn + any(folder.glob(".draft-*"))
    last = start(words, folder, 2)
    if (message := last.communicate()[1]) or last.returncode:
        raise RuntimeError(message)
    return landed, torn


def launcher(ranks: int) -> list[str]:
    beside = shutil.which("mpirun", path=os.path.dirname(sys.executable))
    return [beside or "mpirun", "-n", str(ranks)] if ranks > 1 else []
