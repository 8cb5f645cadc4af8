"""The multilevel estimators: their true errors, their costs, and their speed beside QMCPy's."""

import importlib.util
import json
import sys

import numpy as np

import pdd
from benchmarks.report import measure, run_case, table
from tests.references.expectations import (
    ANSWERS,
    ESTIMATORS,
    PROBE,
    applies,
    cost_slope,
    poisson_variance,
    rms_over_tolerance,
)


def errors() -> str:
    rows = [
        [
            f"`{name}`",
            f"{tolerance:g}",
            *(f"{rms_over_tolerance(name, each, 50):.2f}" if applies(name, each) else "" for each in ESTIMATORS),
        ]
        for name, (_, tolerance) in ANSWERS.items()
    ]
    return table(["Case", "Tolerance", *ESTIMATORS], rows)


def _spectral_beta() -> float:
    """The formula's own slope over levels 3 to 6. It tends to 6.5."""
    variances = [poisson_variance(level) for level in range(3, 7)]
    return round(-float(np.polyfit(range(4), np.log2(variances), 1)[0]), 1)


RATES = [
    ("european", {"model.scheme": "euler"}, (1, 1, 1)),
    ("european", {}, (1, 2, 1)),
    ("digital", {}, (1, 1, 1)),
    ("rod", {}, (2, 4, 1)),
    ("random-poisson", {}, (None, _spectral_beta(), 2)),
]


def rates() -> str:
    rows = []
    for name, overrides, expected in RATES:
        samples = 3000 if name == "random-poisson" else 10**6 if name == "rod" else 4 * 10**6
        found = (
            pdd.diagnose(name, overrides=overrides, levels=7 if samples < 2e6 else 9, samples=samples)
            .summary["rates"]
            .values()
        )
        cells = [f"{each:.2f} ({wanted})" if wanted else "" for each, wanted in zip(found, expected, strict=True)]
        rows.append([" ".join([f"`{name}`", *overrides.values()]), *cells])
    return table(["Case", "alpha (theory)", "beta", "gamma"], rows)


def costs() -> str:
    tolerances, rows = 0.08 * 0.5 ** np.arange(5), []
    for estimator in ("mc", "mlmc", "mlqmc"):
        slope, steps = cost_slope(estimator, tolerances, 2)
        rows.append([estimator, *(f"{each:.1e}" for each in steps), f"{slope:.2f}"])
    return table(["Steps at tolerance", *(f"{each:g}" for each in tolerances), "Slope"], rows)


def points() -> str:
    tolerances, rows = 4e-3 * 0.5 ** np.arange(4), []
    for estimator in ("mc", "mlmc"):
        slope, steps = cost_slope(estimator, tolerances, 6, "exit-time")
        rows.append([estimator, *(f"{each:.1e}" for each in steps), f"{slope:.2f}"])
    return table(["Steps at tolerance", *(f"{each:g}" for each in tolerances), "Slope"], rows)


def poisson() -> str:
    sampled = pdd.diagnose("random-poisson", levels=6, samples=5000).summary["levels"]
    rows = []
    for level, row in enumerate(sampled):
        steps = (
            pdd.solve(pdd.RandomPoisson(), 2e-3, probes=[PROBE], levels=level + 1, estimator=each).summary["steps"]
            for each in ("mc", "mlmc")
        )
        variances = (row["variance"], poisson_variance(level))
        rows.append([level, *(f"{each:.3e}" for each in variances), *(f"{each:.1e}" for each in steps)])
    return table(["Level L", "Sampled V_L", "Formula", "Cost up to L at error 0.002: mc", "mlmc"], rows)


def against_qmcpy() -> str:
    if not importlib.util.find_spec("qmcpy"):
        return "QMCPy is not installed: it is in the `rivals` extra.\n"
    rows = []
    for estimator in ("mlmc", "mlqmc"):
        ours, theirs = [], []
        for seed in range(5):
            ours.append(run_case("european", 1, f"method.estimator={estimator}", f"seed={seed}"))
            text, memory = measure([sys.executable, "-m", "benchmarks.with_qmcpy", estimator, str(seed)])
            theirs.append((json.loads(text.splitlines()[-1])["seconds"], memory))
        (their_time, their_memory), our_time = (
            np.median(theirs, axis=0),
            np.median([each["seconds"]["solve"] for each in ours]),
        )
        rows.append(
            [
                estimator,
                f"{our_time:.3f}",
                f"{their_time:.3f}",
                f"{their_time / our_time:.1f}",
                f"{ours[0]['megabytes']:.0f}",
                f"{their_memory:.0f}",
            ]
        )
    return table(["Estimator", "pdd, s", "QMCPy, s", "Ratio", "pdd, MB", "QMCPy, MB"], rows)
