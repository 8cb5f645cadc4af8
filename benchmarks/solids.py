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
_FAMILIES = ("Variable k and c", "Anisotropy", "Drift", "Neumann and Robin walls", "Materials")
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
    for family in _FAMILIES:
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


def _edge(opening: int, insulated: bool, waves: float = 0) -> pdd.Elliptic:
    """Return the problem for u = r^alpha sin(alpha theta) at an edge whose walls are `opening` right angles apart.

    u is zero on the wall theta = 0, through which the flux is -1. It is zero on the other wall too, unless that is
    `insulated`. A wave of this wavenumber may be added, whose Legendre terms could hide those of the edge.
    """
    power = (1 if insulated else 2) / opening
    u = f"(x^2 + y^2)^({power}/2)*sin({power}*mod(atan2(y, x), 2*pi))"
    if waves:
        u += f" + (sin({waves}*x)*sin({waves}*y))^2"  # this and its gradient vanish on both walls
    other_wall = "x == 0 and y < 0" if opening == 3 else "y == 0 and x < 0"
    walls = [pdd.Neumann(0, "z*(1 - z) == 0"), pdd.Dirichlet(0, "y == 0 and x > 0", name="wall")]
    if insulated:
        walls.append(pdd.Neumann(0, other_wall))
    return pdd.Elliptic(
        pdd.Box((-1, -1 if opening == 3 else 0, 0), (1, 1, 1)),
        holes=[pdd.Box((0, -1, 0), (1, 0, 1))] if opening == 3 else [],
        f=_laplacian_of_waves(waves),
        exact=u,
        boundary=walls,
        outputs=[pdd.Output("flux", flux="wall")],
    )


def _laplacian_of_waves(wavenumber: float) -> str:
    x, y, _ = _X
    waves = (sympy.sin(wavenumber * x) * sympy.sin(wavenumber * y)) ** 2
    return _text(waves.diff(x, 2) + waves.diff(y, 2))


def _checkerboard(contrast: float) -> pdd.Elliptic:
    """Return the problem for the singular solution where four blocks meet, of which two opposite ones conduct well."""
    power = 4 / math.pi * math.atan(contrast**-0.5)
    phase = f"{power}*(atan2(abs(y), abs(x)) - pi/4)"
    good, poor = f"cos({phase})", f"{contrast**0.5}*sin({phase})"
    return pdd.Elliptic(
        pdd.Box((-1, -1, 0), (1, 1, 1)),
        k=f"where(x*y > 0, {contrast}, 1)",
        f=0,
        exact=f"(x^2 + y^2)^({power}/2)*where(x > 0, where(y > 0, {good}, -{poor}), where(y > 0, {poor}, -{good}))",
        boundary=pdd.Neumann(0, "z*(1 - z) == 0"),
    )


def _checkerboard_flow(contrast: float) -> pdd.Elliptic:
    """Return the problem of a unit drop across a checkerboard of four blocks. The flux is the root of the contrast."""
    return pdd.Elliptic(
        pdd.Box((0, 0, 0), (1, 1, 1)),
        k=f"where((x - 0.5)*(y - 0.5) > 0, {contrast}, 1)",
        boundary=[pdd.Dirichlet(0, "x == 0"), pdd.Dirichlet(1, "x == 1", name="wall"), pdd.Neumann(0)],
        outputs=[pdd.Output("flux", flux="wall")],
    )


def _calibration_row(name: str, runs: list[tuple[pdd.Elliptic, float]], flux: float | None = None) -> list[object]:
    """Solve each problem to its tolerance, and return the ranges of the estimated over the true errors."""
    of_u, of_flux, of_tolerance = [], [], []
    for problem, tolerance in runs:
        result = pdd.solve(problem, tolerance, control="direct")
        if problem.exact is not None:
            of_u.append(result.error / result.summary["true_error"])
            of_tolerance.append(result.summary["true_error"] / tolerance)
        if flux is not None:
            of_flux.append(result.outputs["flux"]["error"] / abs(result.outputs["flux"]["value"] - flux))
    ranges = [f"{min(ratios):.3g} to {max(ratios):.3g}" if ratios else "" for ratios in (of_u, of_flux)]
    return [name, len(runs), *ranges, f"{max(of_tolerance):.2f}" if of_tolerance else ""]


def calibration() -> str:
    """Measure the estimated error over the true one, for each kind of solution that the estimate tells apart."""

    def ladder(problem: pdd.Elliptic, loosest: float, tightest: float) -> list[tuple[pdd.Elliptic, float]]:
        return [(problem, tolerance) for tolerance in np.geomspace(loosest, tightest, 4)]

    cube = pdd.Box((0, 0, 0), (1, 1, 1))
    source = pdd.Elliptic(
        cube,
        f=0,
        sources=[pdd.Source((0.3, 0.4, 0.6), -1)],
        exact="1/(4*pi*sqrt((x - 0.3)^2 + (y - 0.4)^2 + (z - 0.6)^2))",
    )
    sides = [pdd.Dirichlet(1, "x == 0"), pdd.Dirichlet(0, "y == 0"), pdd.Neumann(0, "z*(1 - z) == 0")]
    jump = pdd.Elliptic(cube, f=0, exact="2/pi*atan2(y, x)", boundary=sides)
    smooth = [
        (_manufactured(family, seed), tolerance)
        for family in _FAMILIES
        for seed, tolerance in enumerate(np.geomspace(1e-2, 1e-6, 4))
    ]
    rows = [
        _calibration_row("Edge, power 2/3", ladder(_edge(3, insulated=False), 0.1, 1e-3), flux=-1),
        _calibration_row("Edge, power 1/2", ladder(_edge(2, insulated=True), 0.3, 1e-3), flux=-1),
        _calibration_row("Edge, power 1/3", ladder(_edge(3, insulated=True), 0.5, 1e-2), flux=-1),
    ]
    for power, insulated, tolerances in (("2/3", False, (0.1, 1e-3)), ("1/3", True, (0.5, 1e-2))):
        runs = [run for waves in (2, 6) for run in ladder(_edge(3, insulated, waves), *tolerances)]
        rows.append(_calibration_row(f"Edge among waves, power {power}", runs, flux=-1))
    for contrast, tightest in ((10, 0.02), (100, 0.2)):
        rows.append(
            _calibration_row(f"Checkerboard, contrast {contrast}", ladder(_checkerboard(contrast), 2, tightest))
        )
        flows = ladder(_checkerboard_flow(contrast), 1, tightest)
        rows.append(_calibration_row(f"Flow across a checkerboard, contrast {contrast}", flows, flux=contrast**0.5))
    rows.append(_calibration_row("Jump in the Dirichlet data", ladder(jump, 0.1, 1e-4)))
    rows.append(_calibration_row("Point source", ladder(source, 3, 0.1)))
    rows.append(_calibration_row("Smooth: the five families above", smooth))
    ratios = ["Estimate over true error of u", "Estimate over true error of a flux"]
    return table(["Solution", "Runs", *ratios, "Largest error of u over the tolerance"], rows)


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
