"""Many subdomains and several ranks, and the race against one global finite element solve."""

import importlib.util
import json
import math
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.global_fem import named, with_scikit_fem
from benchmarks.report import DOCS, best_times, measure, run_case, table

_ORDERS = {"scikit-fem": (2, 3, 4), "NGSolve": (10, 12, 14, 16)}
_DIRECT = "method.control=direct"
_DRIFT = (
    "equation.k=2 + sin(x/3)*cos(y/2)",
    'equation.b=["2*cos(y/4)", "1 + sin(x/5)"]',
    "equation.c=-0.1*cos(x*y/50)^2",
)


def _tiles(count: int, ranks: int = 2, *more: str) -> dict[str, Any]:
    return run_case("tiles", ranks, f"parameters.K={count}", f"domain.subdomains={count**2}", *more)


def _default_tiles(*more: str) -> dict[str, Any]:
    """K = 64, with the partition left to pdd."""
    return run_case("tiles", 2, "parameters.K=64", "domain={box = [[0, 0], [64, 64]]}", *more)


def _seconds(summary: dict[str, Any]) -> float:
    return summary["seconds"]["solve"]


@cache
def _best(name: str, *more: str) -> dict[str, Any]:
    """Our quickest of three runs on two ranks."""
    runs = {"variable": partial(run_case, "variable", 2), "64": _default_tiles}
    return min(((runs.get(name) or partial(_tiles, int(name), 2))(*more) for _ in range(3)), key=_seconds)


def subdomains() -> str:
    runs = {f"{count**2:,}": _best(str(count)) for count in (4, 10, 16, 32)}
    runs["1,024, `direct`"] = _best("32", _DIRECT)
    runs["256, variable k, drift and c"] = _tiles(16, 2, *_DRIFT)
    runs[f"K = 64, the default {_best('64')['subdomains']}"] = _best("64")
    runs["K = 64, the default, variable k, drift and c"] = _default_tiles(*_DRIFT)
    rows = [
        [
            name,
            len(each["rounds"]),
            f"{each['steps'] / each['subdomains']:.1e}",
            f"{each['true_error']:.1e}",
            f"{_seconds(each):.1f}",
            f"{each['megabytes']:.0f}",
        ]
        for name, each in runs.items()
    ]
    return table(["Subdomains", "Rounds", "Steps for each", "True error", "Seconds", "MB a rank"], rows)


def _global(tool: str, name: str, order: int, cells: int) -> dict[str, Any]:
    text, memory = measure([sys.executable, "-m", "benchmarks.global_fem", tool, name, str(order), str(cells)])
    return {**json.loads(text.splitlines()[-1]), "megabytes": memory, "order": order, "cells": cells}


def _coarsest(tool: str, name: str, order: int, error: float) -> dict[str, Any]:
    """The coarsest mesh within `error`, to 3%, by extrapolating with the order of convergence from a small problem."""
    small, cells = ("variable", 16) if name == "variable" else ("4", 64 // order)
    share, tried = _global(tool, small, order, cells)["error"] / error, dict[int, dict[str, Any]]()
    cells = math.ceil(cells * share ** (1 / (order + 1)) * (1 if name == "variable" else 1.01 * int(name) / 4))
    while cells not in tried:
        tried[cells] = _global(tool, name, order, cells)
        share = tried[cells]["error"] / error
        if 0.97 ** (order + 1) < share <= 1:
            break
        cells = max(math.ceil(cells * share ** (1 / (order + 1))), 1 + cells * (share > 1))
    return tried[min(cells for cells, each in tried.items() if each["error"] <= error)]


@cache
def _best_order(tool: str) -> int:
    if tool == "scikit-fem":  # the lower orders would not fit in memory on the large problems
        return min(_ORDERS[tool], key=lambda order: _extrapolated_unknowns(order))
    return min(_ORDERS[tool], key=lambda order: _coarsest(tool, "64", order, 1e-6)["seconds"])


def _extrapolated_unknowns(order: int) -> float:
    _, error, unknowns = with_scikit_fem(named("4"), order, 16)
    return unknowns * (error / 1e-6) ** (2 / (order + 1))


def against_global() -> str:
    tools = [tool for tool in _ORDERS if tool == "scikit-fem" or importlib.util.find_spec("ngsolve")]
    rows, ratios = [], {}
    for name, label in (
        ("variable", "`variable`"),
        ("16", "`tiles`, K = 16, 256 subdomains"),
        ("64", "`tiles`, K = 64"),
    ):
        ours = _best(name)
        for first, solver, each in ((label, "pdd", ours), ("", "pdd, `direct`", _best(name, _DIRECT))):
            rows.append(
                [first, solver, f"{each['true_error']:.1e}", f"{_seconds(each):.2f}", f"{each['megabytes']:.0f}", ""]
            )
        for tool in tools if name != "64" else tools[1:]:  # scikit-fem would need about 15 GB
            found = _coarsest(tool, name, order := _best_order(tool), 1e-6)
            seconds = min(found["seconds"], *(_global(tool, name, order, found["cells"])["seconds"] for _ in range(2)))
            ratio = ratios.setdefault(tool, {})[label] = _seconds(ours) / seconds
            figures = (f"{found['error']:.1e}", f"{seconds:.2f}", f"{found['megabytes']:.0f}", f"{ratio:.2f}")
            rows.append(["", f"{tool}, order {order}", *figures])
    _plot(ratios)
    return table(["Problem", "Solver", "True error", "Seconds", "MB a process", "pdd's time over its"], rows)


def _plot(ratios: dict[str, dict[str, float]]) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot()
    for name, found in ratios.items():
        axes.semilogy([label.replace("`", "") for label in found], list(found.values()), "o-", label=name)
    axes.axhline(1, color="black", linewidth=1)
    axes.set(ylabel="pdd's time over the global solve's", title="Below the line, pdd is faster")
    axes.legend()
    figure.savefig(DOCS / "figures" / "against-global.png", dpi=110)


def ranks() -> str:
    """Two separate runs side by side show how much of a second core the machine really gives."""
    alone, together, side_by_side = [], [], []
    for _ in range(4):
        alone.append(_seconds(_tiles(32, 1)))
        together.append(_seconds(_tiles(32, 2)))
        with ThreadPoolExecutor(2) as pool:
            side_by_side.append(max(map(_seconds, pool.map(_tiles, (32, 32), (1, 1)))))
    one, two, pair = (float(np.median(each)) for each in (alone, together, side_by_side))
    row = [f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", f"{2 * one / pair:.2f}"]
    return table(["Seconds on one rank", "On two", "Speed-up", "The machine's own, for two separate runs"], [row])


def start_up() -> str:
    def python(*words: str, **variables: str) -> None:
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
        subprocess.run([sys.executable, *words], check=True, env=environment | variables)

    with tempfile.TemporaryDirectory() as folder:
        run = partial(python, "-m", "pdd", "run", "torsion", "-q", "--overwrite", "-o", f"{folder}/out")
        imports = partial(python, "-c", "import numba, scipy.sparse.linalg, skfem, matplotlib.figure")
        times = best_times([run, partial(run, "--no-plots"), imports], 6)
        times += best_times([partial(run, PDD_CACHE_DIR=f"{folder}/cache")], 1)
    header = [
        "Whole command",
        "With `--no-plots`",
        "Importing numba, scipy, scikit-fem and matplotlib",
        "On an empty compile cache",
    ]
    return table(header, [[f"{each:.2f}" for each in times]])
