"""Everyday problems: thin walls, narrow gaps, rough data and real units. Each has an answer from elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from scipy.integrate import quad

import pdd
from solvers.arrays import Floats
from tests.references.manufactured import X, Y, check_points


@dataclass(frozen=True)
class Everyday:
    """`exact` gives u at the `points`, or everywhere if there are none."""

    problem: pdd.Elliptic
    tolerance: float
    exact: Callable[[Floats, Floats], Any]
    points: list[tuple[float, float]] | None = None

    def solve(self, **options: Any) -> pdd.Result:
        return pdd.solve(self.problem, self.tolerance, **options)

    def error(self, result: pdd.Result) -> float:
        x, y = (check_points(self.problem.region()) if self.points is None else np.array(self.points, float)).T
        return float(np.abs(result(x, y) - self.exact(x, y)).max())


def _eccentric(centre: float, radius: float) -> Everyday:
    """1 on a hole in the unit disc, and 0 outside. A Moebius map makes the two circles concentric."""
    middle = (1 + centre**2 - radius**2) / (2 * centre)
    pole = middle - np.sqrt(middle**2 - 1)

    def potential(z: Any) -> Floats:
        return np.log(np.abs((z - pole) / (1 - pole * z)))

    boundary = [pdd.Dirichlet(1, f"x^2 + y^2 < {(1 + centre + radius) / 2}^2"), pdd.Dirichlet(0)]
    problem = pdd.Elliptic(pdd.Ball((0, 0), 1), holes=[pdd.Ball((centre, 0), radius)], boundary=boundary)
    return Everyday(problem, 1e-3, lambda x, y: potential(x + 1j * y) / potential(centre - radius))


def _regular(sides: int, radius: float) -> pdd.Polygon:
    angles = 2 * np.pi * np.arange(sides) / sides
    return pdd.Polygon(radius * np.column_stack([np.cos(angles), np.sin(angles)]))


def several_difficulties() -> Everyday:
    """Problem 12 of NIST's set for adaptive refinement: a corner, a wave front, a peak and a layer at once."""
    front = sympy.atan(200 * sympy.sqrt(X**2 + (Y + 0.75) ** 2) - 150)
    smooth = front + sympy.exp(-1000 * ((X + 5**0.5 / 4) ** 2 + (Y + 0.25) ** 2)) + sympy.exp(-100 * (Y + 1))
    angle = "where(atan2(y, x) < 0, atan2(y, x) + 2*pi, atan2(y, x))"
    outline = pdd.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    data = pdd.Dirichlet(f"(x^2 + y^2)^(1/3)*sin(2/3*{angle}) + {smooth}")
    problem = pdd.Elliptic(outline, f=str(smooth.diff(X, 2) + smooth.diff(Y, 2)), boundary=data)
    rest = sympy.lambdify([X, Y], smooth)
    return Everyday(
        problem,
        1e-3,
        lambda x, y: rest(x, y) + np.hypot(x, y) ** (2 / 3) * np.sin(np.arctan2(y + 1e-15, x) % (2 * np.pi) / 1.5),
    )


def _through_wall(x: Floats, _: Floats) -> Floats:
    resistances = [quad(lambda t: 1 / (3 + 2 * np.tanh((t - 0.37) / 0.01)), each, 1, limit=200)[0] for each in (0, *x)]
    return np.array(resistances[1:]) / resistances[0]


_SQUARE = pdd.Box((0, 0), (1, 1))
_PILE = pdd.Polygon([(-20, 0), (20, 0), (20, 10), (0.01, 10), (0.01, 5), (-0.01, 5), (-0.01, 10), (-20, 10)])
_HEADS = [pdd.Dirichlet(4, "y > 10 - 1e-9 and x < 0"), pdd.Dirichlet(0, "y > 10 - 1e-9"), pdd.Neumann(0)]


def _ends(left: float) -> list[Any]:
    return [pdd.Dirichlet(left, "x < 1e-9"), pdd.Dirichlet(0, "x > 1 - 1e-9"), pdd.Neumann(0)]


EVERYDAY = {
    "hole 0.003 from the wall": _eccentric(0.697, 0.3),
    "hole 0.0001 from the wall": _eccentric(0.6999, 0.3),
    # The values of these two are from solves with NGSolve, at orders 7 and 6.
    "faceted annulus": Everyday(
        pdd.Elliptic(_regular(15, 0.5), holes=[_regular(7, 0.1)], f=-1, boundary=pdd.Dirichlet(0)),
        2.1e-5,
        lambda x, y: 0.02063421,
        [(0.3, 0)],
    ),
    "sheet pile": Everyday(pdd.Elliptic(_PILE, k=1e-6, boundary=_HEADS), 0.01, lambda x, y: 2.392944, [(-1, 4)]),
    "NIST 12": several_difficulties(),
    "rod in still air": Everyday(
        pdd.Elliptic(pdd.Ball((0, 0), 0.005), k=200, f=-1e5, boundary=pdd.Robin(5, 100)),
        0.01,
        lambda x, y: 70 + 125 * (0.005**2 - x**2 - y**2),
    ),
    "steep change in k": Everyday(
        pdd.Elliptic(_SQUARE, k="3 + 2*tanh((x - 0.37)/0.01)", boundary=_ends(1)),
        1e-3,
        _through_wall,
        [(x, 0.41) for x in np.linspace(0, 1, 101)],
    ),
    "source in a strip": Everyday(
        pdd.Elliptic(_SQUARE, f="where(0.3 < x < 0.5, -5, 0)", boundary=_ends(0)),
        1e-3,
        lambda x, y: np.where(x < 0.5, 0.6 * x - 2.5 * np.maximum(x - 0.3, 0) ** 2, 0.4 * (1 - x)),
    ),
}
