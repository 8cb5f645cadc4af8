"""The eleven scalar problems of Mitchell's collection for adaptive refinement, NISTIR 7668.

The report was not at hand, so the parameters are from memory, and may differ from it in places.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import sympy

import pdd
from benchmarks.report import table
from solvers.arrays import Floats
from tests.references.everyday import several_difficulties
from tests.references.manufactured import Manufactured, X, Y
from tests.references.parts import SQUARE, Part, checkerboard
from tests.references.tensor_fem import tensor_solve

_CENTRED = pdd.Box((-1, -1), (1, 1))
# The battery's regions as boxes, each with its k along x and along y, and its heat. The first that holds applies.
_BATTERY = [
    ((0, 1.6, 6.1, 3.6), 7, 0.8, 1),
    ((0, 18.8, 6.1, 21.2), 7, 0.8, 1),
    ((0, 3.6, 6.1, 18.8), 5, 1e-4, 1),
    ((6.1, 0.8, 6.5, 21.2), 0.2, 0.2, 0),
    ((0, 0.8, 8, 23.2), 0.05, 0.05, 0),
    ((0, 0, 8.4, 24), 25, 25, 0),
]


def _smooth(solution: str, domain: Any = SQUARE, **coefficients: Any) -> Part:
    known = Manufactured(domain, solution, coefficients)
    return Part(known.problem, sympy.lambdify([X, Y], sympy.sympify(solution)), 1)


def _corner(angle: float) -> Part:
    power, points = math.pi / angle, [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]
    outline = pdd.Polygon([*points, (0, -1)] if angle < 6 else [*points, (1, -1), (1, 0)])
    data = pdd.Dirichlet(f"(x^2 + y^2)^{power / 2}*sin({power}*mod(atan2(y, x), 2*pi))")

    def exact(x: Floats, y: Floats) -> Floats:
        return np.hypot(x, y) ** power * np.sin(power * (np.arctan2(y + 1e-15, x) % math.tau))

    return Part(pdd.Elliptic(outline, boundary=data), exact, 1)


def _front(steepness: float, centre: tuple[float, float], radius: float) -> Part:
    return _smooth(f"atan({steepness}*(sqrt((x - {centre[0]})**2 + (y - {centre[1]})**2) - {radius}))")


def _line(power: float, slope: float) -> Part:
    beyond = f"(x - {slope}*(y + 1))"
    kink = f"{power * (power - 1) * (1 + slope**2)}*{beyond}^{power - 2}"
    data = pdd.Dirichlet(f"cos(pi*y/2) + max({beyond}, 0)^{power}")
    problem = pdd.Elliptic(_CENTRED, f=f"-pi^2/4*cos(pi*y/2) + where({beyond} > 0, {kink}, 0)", boundary=data)
    return Part(problem, lambda x, y: np.cos(np.pi * y / 2) + np.maximum(x - slope * (y + 1), 0) ** power, 1)


def _layers(width: float, x: Floats, y: Floats) -> Floats:
    return np.expm1((x - 1) / width) * np.expm1((y - 1) / width) * np.cos(np.pi * (x + y))


def _problems() -> Iterator[tuple[str, Part]]:
    yield "1 Analytic, degree 40", _smooth("2**40*(x*(1 - x)*y*(1 - y))**10")
    yield "2 Re-entrant corner, L", _corner(1.5 * math.pi)
    yield "2 Re-entrant corner, slit", _corner(math.tau)
    yield "4 Peak, 1e3", _smooth("exp(-1000*((x - 0.5)**2 + (y - 0.5)**2))")
    yield "4 Peak, 1e5", _smooth("exp(-100000*((x - 0.51)**2 + (y - 0.117)**2))")
    for width in (1e-1, 1e-3):
        layers = f"(1 - exp((x - 1)/{width}))*(1 - exp((y - 1)/{width}))*cos(pi*(x + y))"
        problem = pdd.Elliptic(_CENTRED, a=width, b=[-2, -1], exact=layers)  # sympy's f would overflow
        yield f"6 Boundary layer, {width:g}", Part(problem, partial(_layers, width), 1)
    singular = pdd.Elliptic(SQUARE, f="-0.24/x^1.4", boundary=pdd.Dirichlet("x^0.6"))
    yield "7 Boundary line singularity", Part(singular, lambda x, y: x**0.6, 1)
    for waves in (10, 50):
        depth = f"({1 / (waves * math.pi)} + sqrt(x**2 + y**2))"
        yield f"8 Oscillatory, {waves} waves", _smooth(f"sin(1/{depth})", c=f"1/{depth}**4")
    yield "9 Wave front, mild", _front(20, (-0.05, -0.05), 0.7)
    yield "9 Wave front, steep", _front(1000, (-0.05, -0.05), 0.7)
    yield "9 Wave front, asymmetric", _front(1000, (1.5, 0.25), 0.92)
    yield "9 Wave front, well", _front(50, (0.5, 0.5), 0.25)
    for power, slope in ((2.5, 0), (1.1, 0), (1.5, 0.6)):
        yield f"10 Interior line, power {power}, slope {slope}", _line(power, slope)
    kellogg = checkerboard(161.4476387975881)
    yield "11 Intersecting interfaces", Part(kellogg.problem, kellogg.exact, 1)
    several = several_difficulties()
    yield "12 Multiple difficulties", Part(several.problem, several.exact, 1)


def battery() -> pdd.Elliptic:
    materials = [
        pdd.Material(pdd.Box(box[:2], box[2:]), k=[[across, 0], [0, along]], f=-heat)
        for box, across, along, heat in _BATTERY
    ]
    walls = [pdd.Robin(1, 3, "y > 24 - 1e-9"), pdd.Robin(2, 2, "x > 8.4 - 1e-9"), pdd.Robin(3, 1, "y < 1e-9")]
    return pdd.Elliptic(pdd.Box((0, 0), (8.4, 24)), materials=materials, boundary=[*walls, pdd.Neumann(0)])


def battery_reference(order: int, levels: int) -> tuple[Floats, Floats]:
    def data(x: Floats, y: Floats) -> Any:
        inside = [(x > a) & (y > b) & (x < c) & (y < d) for (a, b, c, d), *_ in _BATTERY]
        across, along, heat = (np.select(inside, [each[k] for each in _BATTERY]) for k in (1, 2, 3))
        return across, along, -heat

    def walls(x: Floats, y: Floats) -> Any:
        sides = [y > 24 - 1e-12, x > 8.4 - 1e-12, y < 1e-12]
        return np.select(sides, [1, 2, 3]), np.select(sides, [3, 2, 1])

    return tensor_solve(([0, 6.1, 6.5, 8, 8.4], [0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24]), data, walls, order, levels)[
        :2
    ]


def collection() -> str:
    rows, misses, tolerances = [], [], (1e-3, 1e-6)
    pdd.solve("torsion")  # loads the kernels

    def cells(name: str, result: pdd.Result, error: float) -> list[str]:
        tolerance = result.summary["tolerance"]
        if not result.converged or error > tolerance:
            misses.append(f"- {name}, at {tolerance:g}: {result.cause or 'WRONG with status 0'}.")
        mark = "" if result.converged else "**"
        return [
            f"{mark}{error:.0e}{mark}",
            f"{mark}{result.error:.0e}{mark}",
            f"{result.summary['seconds']['solve']:.1f}",
        ]

    for name, part in _problems():
        try:
            results = [part.solve(each) for each in tolerances]
        except pdd.InputError as error:
            rows.append([name, *["**refused**", "", ""] * 2])
            misses.append(f"- {name}: {error}.")
            continue
        rows.append([name, *(cell for each in results for cell in cells(name, each, part.error(each)))])
    # It has no exact solution, and the reference is good only for the first tolerance.
    (points, values), name = battery_reference(4, 9), "5 Battery, at 1e-3 and 1e-6 of 100"
    loose, tight = (pdd.solve(battery(), 100 * each) for each in tolerances)
    rows.append(
        [name, *cells(name, loose, np.abs(loose(*points) - values).max()), "unknown", *cells(name, tight, 0)[1:]]
    )
    rows.sort(key=lambda row: int(row[0].split()[0]))
    header = ["Problem", "1e-3: true error", "Estimate", "Seconds", "1e-6: true error", "Estimate", "Seconds"]
    return table(header, rows) + "\n" + ("Missed:\n\n" + "\n".join(misses) if misses else "None is missed.") + "\n"
