"""Expectations that defeat a plain multilevel estimator, path quantities, and many dimensions."""

import json
import math
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import ncx2, norm

import pdd
from benchmarks.report import measure, table

_SEEDS, _FEWER_SEEDS = 100, 30


def stock(quantity: Any, **keys: Any) -> pdd.SDE:
    return pdd.SDE({"S": 100}, drift={"S": "0.05*S"}, diffusion={"S": "0.2*S"}, quantity=quantity, **keys)


def basket(assets: int, correlation: float = 0.3) -> tuple[pdd.SDE, float]:
    """A call on the geometric mean, which is lognormal."""
    variance = 0.04 * (1 + (assets - 1) * correlation) / assets
    forward, d = 100 * math.exp(0.03 + variance / 2), 0.03 / math.sqrt(variance)
    problem = pdd.SDE(
        {"S": [100] * assets},
        drift={"S": "0.05*S"},
        diffusion={"S": "0.2*S"},
        correlation=correlation,
        quantity="exp(-0.05)*max(exp(mean(log(S))) - 100, 0)",
    )
    return problem, math.exp(-0.05) * (forward * norm.cdf(d + math.sqrt(variance)) - 100 * norm.cdf(d))


def above(strike: float) -> float:
    return float(norm.sf((math.log(strike / 100) - 0.03) / 0.2))


CALL = "exp(-0.05)*max(S - 100, 0)"
BARRIER = stock(f"{CALL}*(low > 85)", path={"low": {"minimum": "S"}})
MAXIMUM = pdd.SDE({"W": 0}, diffusion={"W": 1}, path={"top": {"maximum": "W"}}, quantity="top")
# The problem, the right value, and the keywords of `solve`.
CASES: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    "A dose of one hour in a day": (
        pdd.SDE({"X": 0}, drift={"X": "-0.02*X + 10*(8 <= t < 9)"}, diffusion={"X": 0.1}, time=24, quantity="X"),
        500 * (math.exp(-0.3) - math.exp(-0.32)),
        {"tolerance": 0.01},
    ),
    "A million calls at the strike 220": (stock("1e6*exp(-0.05)*max(S - 220, 0)"), 770.917, {"tolerance": 50}),
    "A tail of probability 1e-3": (stock("S > 191.18"), above(191.18), {"tolerance": 1e-4}),
    "A release that one walk in 6,000 meets": (
        pdd.Points(
            pdd.Box([-5] * 3, [5] * 3), a=0.5, boundary=pdd.Dirichlet(0), end=1, initial="1e4*(x^2 + y^2 + z^2 < 0.01)"
        ),
        1e4 * ncx2.cdf(0.01, 3, 1),
        {"tolerance": 0.1, "probes": [[1, 0, 0]]},
    ),
    "A barrier watched at the steps": (
        pdd.SDE(
            {"S": 100, "below": 0},
            drift={"S": "0.05*S", "below": "S < 85"},
            diffusion={"S": "0.2*S"},
            quantity=f"{CALL}*(below == 0)",
        ),
        9.949270,
        {"tolerance": 0.05},
    ),
    "The same by a path minimum": (BARRIER, 9.949270, {"tolerance": 0.05}),
    "A Brownian maximum": (MAXIMUM, math.sqrt(2 / math.pi), {"tolerance": 2e-3}),
    "A CIR bond, Feller's condition violated": (
        pdd.SDE(
            {"r": 0.04, "I": 0},
            drift={"r": "0.5*(0.04 - r)", "I": "r"},
            diffusion={"r": "0.5*sqrt(max(r, 0))"},
            time=5,
            quantity="exp(-I)",
        ),
        0.846556,
        {"tolerance": 1e-3},
    ),
    "Lorenz with noise, to t = 20": (
        pdd.SDE(
            {"x": 1, "y": 1, "z": 25},
            drift={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
            diffusion={"x": [1, 0, 0], "y": [0, 1, 0], "z": [0, 0, 1]},
            time=20,
            quantity="z",
        ),
        23.19,
        {"tolerance": 0.1},
    ),
    "A basket of 10": (*basket(10), {"tolerance": 0.05}),
    "Two tolerances": (stock(["S", "S > 120"]), [100 * math.exp(0.05), above(120)], {"tolerance": [0.05, 1e-3]}),
}
_SLOW_CASES = ("A million calls", "A release", "A CIR bond", "Lorenz")  # which get fewer seeds


def _cells(problem: Any, exact: Any, options: dict[str, Any], estimator: str, seeds: int) -> list[str]:
    if estimator == "mlqmc" and isinstance(problem, pdd.Points):
        return ["", ""]
    results = [pdd.solve(problem, seed=seed, estimator=estimator, **options) for seed in range(seeds)]
    errors = np.array([(np.array(each.estimate) - exact) / options["tolerance"] for each in results])
    short = sum(not each.converged for each in results)
    return [
        f"{np.sqrt((errors**2).mean(axis=0)).max():.2f}" + f" ({short} short)" * bool(short),
        f"{np.median([each.summary['seconds']['solve'] for each in results]):.2f}",
    ]


def hard_cases() -> str:
    rows = []
    for name, case in CASES.items():
        seeds = _FEWER_SEEDS if name.startswith(_SLOW_CASES) else _SEEDS
        rows.append([name, seeds, *_cells(*case, "mlmc", seeds), *_cells(*case, "mlqmc", seeds)])
    return table(["Case", "Seeds", "mlmc: error", "Seconds", "mlqmc: error", "Seconds"], rows)


def path_rates() -> str:
    problems = {
        "Barrier call": BARRIER,
        "Lookback call": stock("exp(-0.05)*(S - low)", path={"low": {"minimum": "S"}}),
        "Asian call": stock("exp(-0.05)*max(area - 100, 0)", path={"area": {"integral": "S"}}),
        "First time, up to the end": stock("min(hit, 1)", path={"hit": {"first_time": "S < 85"}}),
    }
    rates = {name: pdd.diagnose(each, levels=8, samples=10**6).summary["rates"] for name, each in problems.items()}
    return table(["Quantity", "beta"], [[name, f"{each['beta']:.2f}"] for name, each in rates.items()])


_BASKET = """kind = "sde"
tolerance = 0.05
model = {{state.S = {state}, drift.S = "0.05*S", diffusion.S = "0.2*S", correlation = 0.3}}
quantity.expression = "exp(-0.05)*max(exp(mean(log(S))) - 100, 0)"
"""


def baskets() -> str:
    rows = []
    for assets in (2, 10, 50, 200):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "case.toml").write_text(_BASKET.format(state=[100] * assets))
            command = [sys.executable, "-m", "pdd", "run", f"{folder}/case.toml", "-q", "-o", f"{folder}/out"]
            begun = time.perf_counter()
            measure(["env", f"PDD_CACHE_DIR={os.path.join(folder, 'cache')}", *command])
            wall, summary = time.perf_counter() - begun, json.loads(Path(folder, "out", "summary.json").read_text())
        error = abs(summary["estimate"][0] - basket(assets)[1]) / 0.05
        seconds = (wall, summary["seconds"]["compile"], summary["seconds"]["solve"])
        rows.append([assets, *(f"{each:.1f}" for each in seconds), f"{error:.2f}"])
    return table(["Assets", "Whole command, s", "Compiling", "Solving", "Error, in tolerances"], rows)


def dear_model() -> str:
    calls: Counter[int] = Counter()

    def growth(level: int, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
        calls[level] += count
        rate, steps = rng.random(count), 2 ** (level + 3)
        return (1 + rate / steps) ** steps, (1 + 2 * rate / steps) ** (steps // 2)

    model, rows = pdd.Model(growth, cost="4^level"), []
    for name, job in {
        "`solve` to 0.1": lambda: pdd.solve(model, 0.1),
        "`plan` for 0.1": lambda: pdd.plan(model, 0.1),
        "`diagnose`": lambda: pdd.diagnose(model),
    }.items():
        calls.clear()
        job()
        rows.append([name, ", ".join(str(calls[k]) for k in sorted(calls)), sum(n * 4**k for k, n in calls.items())])
    return table(["Job", "Samples on each level", "Cost, in samples of level 0"], rows)
