"""Real processes, really killed."""

import os
import tempfile
from pathlib import Path

import numpy as np

import pdd
from benchmarks.report import table
from tests.processes import JOBS, bits, kill_and_resume, start


def kills() -> str:
    rows = []
    for name, words in JOBS.items():
        with tempfile.TemporaryDirectory() as place:
            whole, broken = Path(place, "whole"), Path(place, "broken")
            start(words, whole, 2).communicate()
            rows.append([name, *kill_and_resume(words, broken, 20), "yes" if bits(whole) == bits(broken) else "NO"])
    return table(["Job", "Kills", "During a write", "The bits of an unbroken run"], rows)


def cold_starts() -> str:
    """The cases differ in their generated kernels, and each start finds the cache empty."""
    drifts, right = ["S/20", "0.05*abs(S)", "0.05*sqrt(S^2)", "max(S, 0)*0.05", "S - 0.95*S"], 0
    for number in range(20):
        drift = f"{drifts[number % 5]} + {number}*sin(t)^{1 + number // 5}"
        with tempfile.TemporaryDirectory() as place:
            words = ["european", "--set", f"model.drift.S={drift}", "--set", "tolerance=0.05"]
            start(words, Path(place, "out"), 8, env={**os.environ, "PDD_CACHE_DIR": place}).communicate()
            right += (
                pdd.load(Path(place, "out")).estimate
                == pdd.solve("european", 0.05, overrides={"model.drift.S": drift}).estimate
            )
    return table(["Cold starts on eight ranks", "With the bits of one process"], [[20, int(np.sum(right))]])
