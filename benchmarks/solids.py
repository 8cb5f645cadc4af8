"""Fields in three dimensions: how often they are within their tolerance, and their speed beside NGSolve."""

import importlib.util
import json
import math
import sys
from functools import cache
from typing import Any

import numpy as np
import sympy

import pdd
from benchmarks.report import measure, run_case, table

_X = sympy.symbols("x y z")
_RUNS = 20  # of each family
# NGSolve's best at K = 8 among hexahedra of order 6 to 12 and tetrahedra of order 10 and 12: the order, the widest
# element that meets the tolerance, and the solver.
_RIVALS = ((7, 1.48, "BDDC"), (8, 1.95, "BDDC"), (8, 1.95, "direct"))


def _text(formula: Any) -> str:
    return str(formula).replace("**", "^")


def _manufactured(family: str, seed: int) -> pdd.Elliptic:
    """On a box of any size, with a wave and a bump for u."""
    rng = np.random.default_rng(seed)
    sides = 10 ** rng.uniform(-2, 2) * rng.uniform(0.3, 1, 3)
    x, y, z = (each / side for each, side in zip(_X, sides, strict=True))
    size, k, keys = sides.max(), sympy.eye(3), dict[str, Any]()

    def wave(fastest: float, first: Any = x) -> Any:
        return sympy.sin(rng.uniform(-fastest, fastest, 3) @ [first, y, z] + rng.uniform(0, 6))

    centre = rng.uniform(0, 1, 3)
    u = wave(9) * wave(4) + sympy.exp(
        -sum((each - place) ** 2 for each, place in zip((x, y, z), centre, strict=True)) * rng.uniform(1, 100)
    )
    if family == "Materials":
        plane, contrast = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-3, 3)
        inside = f"x < {plane * sides[0]}"
        across = f"(x/{sides[0]} - {plane})*where({inside}, {1 / contrast}, 1)*{min(contrast, 1)}"
        exact = f"sin(5*{across})*{_text(wave(5, 0))} + {_text(wave(5, 0))}"
        return pdd.Elliptic(pdd.Box((0, 0, 0), sides), materials=[pdd.Material(where=inside, k=contrast)], exact=exact)
    if family == "Variable k and c":
        k, keys = k * sympy.exp(2 * wave(4)), {"c": _text(-(1 + wave(5)) * 10 / size**2)}
    if family == "Anisotropy":
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        k = sympy.Matrix(turn * 10 ** rng.uniform(0, 1.5, 3) @ turn.T)
        k = (k + k.T) * (2 + wave(3))
    if family == "Drift":
        keys = {"b": [_text(rng.uniform(0, 30) * wave(3) / size) for _ in range(3)]}
    if family == "Neumann and Robin walls":
        k, kappa = k * (2 + wave(3)), (2 + wave(3)) / size
        fluxes = k * sympy.Matrix([u.diff(each) for each in _X])
        keys["boundary"] = [
            pdd.Neumann(_text(-fluxes[0]), "x == 0"),
            pdd.Neumann(_text(fluxes[1]), f"y == {sides[1]}"),
            pdd.Robin(_text(kappa), _text(kappa * u - fluxes[2]), "z == 0"),
        ]
    matrix = [[_text(each) for each in row] for row in k.tolist()]
    return pdd.Elliptic(pdd.Box((0, 0, 0), sides), k=matrix, exact=_text(u), **keys)


def accuracy() -> str:
    rows = []
    for family in ("Variable k and c", "Anisotropy", "Drift", "Neumann and Robin walls", "Materials"):
        tolerances = np.geomspace(1e-2, 1e-7, _RUNS)
        runs = [pdd.solve(_manufactured(family, seed), each).summary for seed, each in enumerate(tolerances)]
        shares = np.array([each["true_error"] for each in runs]) / tolerances
        within = sum(each["converged"] and share <= 1 for each, share in zip(runs, shares, strict=True))
        rows.append(
            [
                family,
                f"{within} of {_RUNS}",
                f"{shares.max():.2f}",
                f"{np.median([each['seconds']['solve'] for each in runs]):.1f}",
            ]
        )
    return table(["Family", "Within the tolerance", "Largest error over it", "Median seconds, one rank"], rows)


@cache
def _ours(side: int, control: str) -> dict[str, Any]:
    """The quicker of two runs on two ranks."""
    runs = (run_case("cubes", 2, f"parameters.K={side}", f"method.control={control}") for _ in range(2))
    return min(runs, key=lambda each: each["seconds"]["solve"])


def _ngsolve(side: int, order: int, widest: float, solver: str) -> dict[str, Any]:
    cells, found = math.ceil(side / widest), {"error": math.inf}
    while found["error"] > 1e-5:
        words = map(str, (side, "hexahedra", order, cells, solver))
        text, memory = measure([sys.executable, "-m", "benchmarks.global_solid", *words])
        found, cells = json.loads(text.splitlines()[-1]), cells + 1
    return {**found, "megabytes": memory, "rival": (order, widest, solver)}


def against_global() -> str:
    rows, rivals = [], _RIVALS * bool(importlib.util.find_spec("ngsolve"))
    for side in (8, 12, 20):
        for label, each in ((f"{side}", _ours(side, "residual")), ("", _ours(side, "direct"))):
            figures = f"{each['true_error']:.1e}", f"{each['seconds']['solve']:.2f}", f"{each['megabytes']:.0f}"
            rows.append([label, "pdd, walks" if label else "pdd, `direct`", *figures, ""])
        if found := sorted((_ngsolve(side, *each) for each in rivals), key=lambda each: each["seconds"]):
            best, rivals = found[0], tuple(each["rival"] for each in found[: 3 if side == 8 else 1])
            figures = f"{best['error']:.1e}", f"{best['seconds']:.2f}", f"{best['megabytes']:.0f}"
            ratio = _ours(side, "residual")["seconds"]["solve"] / best["seconds"]
            rows.append(["", f"NGSolve, order {best['rival'][0]}, {best['rival'][2]}", *figures, f"{ratio:.3f}"])
    return table(["K", "Solver", "True error", "Seconds", "MB a process", "The walks' time over its"], rows)


def growth() -> str:
    first, rows = _ours(10, "residual"), []
    for side, each in ((side, _ours(side, "residual")) for side in (10, 22, 44)):
        seconds, memory = each["seconds"]["solve"], each["megabytes"]
        costs = (
            f"{seconds:.2f} ({seconds / first['seconds']['solve']:.1f})",
            f"{memory:.0f} ({memory / first['megabytes']:.1f})",
        )
        rows.append(
            [side, f"{(side / 10) ** 3:.1f}", each["subdomains"], f"{each['unknowns']:,}", len(each["rounds"]), *costs]
        )
    return table(
        ["K", "Volume over the first's", "Subdomains", "Unknowns", "Rounds", "Seconds (ratio)", "MB a rank (ratio)"],
        rows,
    )
