"""`pdd verify` on large NetCDF files, beside the script that a forecaster would write."""

import json
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from benchmarks.report import measure, table

_MEMBERS = 50
_SCRIPT = (
    "import sys, scoringrules, xarray; data = xarray.open_dataset(sys.argv[1]);"
    "print(scoringrules.crps_ensemble(data.observed.values, data.t2m.values, estimator='qd').mean(dtype=float))"
)


def _write(path: Path, times: int) -> None:
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", times)
        file.createDimension("member", _MEMBERS)
        clock = file.createVariable("time", "i4", ["time"])
        clock[:], clock.units = np.arange(times), "hours since 1900-01-01"
        file.createVariable("t2m", "f4", ["time", "member"])[:] = rng.standard_normal((times, _MEMBERS), "f4")
        file.createVariable("observed", "f4", ["time"])[:] = rng.standard_normal(times, "f4")


def _timed(*words: object) -> tuple[str, float, float]:
    start = time.perf_counter()
    text, memory = measure([sys.executable, *map(str, words)])
    return text, time.perf_counter() - start, memory


def large_files() -> str:
    rows = []
    for times in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            _write(path := Path(folder, "ensemble.nc"), times)
            _, seconds, memory = _timed("-m", "pdd", "verify", path, "-q", "-o", Path(folder, "out"))
            ours = json.loads(Path(folder, "out", "summary.json").read_text())["crps"]
            theirs, baseline, needed = _timed("-c", _SCRIPT, path)
        figures = f"{seconds:.1f}", f"{memory:.0f}", f"{baseline:.1f}", f"{needed:.0f}", f"{seconds / baseline:.2f}"
        rows.append([f"{times:,}", *figures, f"{abs(ours - float(theirs)):.0e}"])
    return table(["Times", "Seconds", "MB", "Script: seconds", "MB", "Ratio of times", "CRPS differs by"], rows)
