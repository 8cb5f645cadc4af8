"""Dispersion and forecast calibration, against the published findings."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import pdd
from benchmarks.report import run_case, table
from solvers.models.dispersion.schemes import SCHEMES
from tests.references.atmosphere import BOX, SCENARIOS, expected_pit, observed, scenario, variance_decay


def references() -> str:
    rows = []
    for scheme, adaptive in ((scheme, adaptive) for scheme in SCHEMES for adaptive in (False, True)):
        keys = {"scheme": scheme, "adaptive": adaptive}
        height, fraction = (
            pdd.solve(pdd.Dispersion(**keys, **more), tolerance).estimate[0]
            for more, tolerance in (({}, 5e-5), (BOX, 3e-4))
        )
        mixed = pdd.solve(pdd.Dispersion(**keys, release_height="uniform", quantity="profile", bins=10), 1e-3).estimate
        betas = [
            variance_decay(100_000, **keys, **more)
            for more in ({}, {"signed": False}, BOX | {"smoothing": "none"}, BOX)
        ]
        figures = (
            f"{height:.5f}",
            f"{fraction:.4f}",
            f"{np.abs(mixed - 0.1).max():.4f}",
            *(f"{each:.2f}" for each in betas),
        )
        rows.append([scheme + ", adaptive" * adaptive, *figures])
    return table(["Scheme", "Mean height", "Fraction", "Unmixing", "beta", "unsigned", "raw box", "smoothed box"], rows)


def costs() -> str:
    settings: dict[str, tuple[float, dict[str, Any]]] = {
        f"tolerance {each:g}": (each, {}) for each in (1e-3, 3e-4, 1e-4)
    }
    settings |= {f"release at {each}": (3e-4, {"release_height": each}) for each in (0.01, 0.3)}
    settings |= {f"regularisation {each}": (3e-4, {"regularisation": each}) for each in (0.05, 0.004)}
    settings["adaptive"] = (3e-4, {"adaptive": True})
    rows = []
    for name, (tolerance, keys) in settings.items():
        runs = (
            pdd.solve(pdd.Dispersion(scheme=scheme, **keys), tolerance, estimator=each)
            for scheme in SCHEMES
            for each in ("mc", "mlmc")
        )
        rows.append([name, *(f"{run.summary['steps'] / 1e6:,.0f}" for run in runs)])
    return table(
        [
            "Millions of steps",
            *(f"{scheme}: {each}" for scheme in ("Langevin", "Euler", "BAOAB") for each in ("mc", "mlmc")),
        ],
        rows,
    )


def calibration() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "observed.csv")
        np.savetxt(path, np.column_stack([np.arange(1, 40_001), observed(40_000)]), delimiter=",", header="time,value")
        for name in SCENARIOS:
            found = run_case(
                "forecast", 2, f"observations.file={path}", *(f"{key}={each}" for key, each in scenario(name).items())
            )
            gap = np.abs(found["pit"] - expected_pit(name)).max()
            figures = (
                f"{gap:.3f}",
                f"{found['crps']:.3f}",
                f"{found['crps_finest']:.3f}",
                f"{found['seconds']['solve']:.1f}",
                f"{found['megabytes']:.0f}",
            )
            rows.append([name, found["verdict"], *figures])
    return table(
        ["Forecast", "Verdict", "Worst PIT bin, off by", "CRPS", "Finest level alone", "Seconds", "MB a rank"], rows
    )
