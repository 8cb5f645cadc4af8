"""Elliptic problems with known solutions, for the benchmarks and the tests.

sympy derives each source term here, so the solver is given f and boundary data, and never the solution as such.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy

import pdd
from solvers.arrays import Floats
from solvers.geometry.shapes import Shape

X, Y = sympy.symbols("x y")


@dataclass(frozen=True)
class Manufactured:
    """`size` is that of the solution, by which tolerances are scaled."""

    domain: Any
    solution: str
    coefficients: dict[str, Any] = field(default_factory=dict)
    subdomains: Any = None
    size: float = 1.0
    holes: tuple[Any, ...] = ()
    robin: dict[str, float] = field(default_factory=dict)  # the coefficient, by `where`; the rest is Dirichlet

    @cached_property
    def region(self) -> Any:
        return pdd.Elliptic(self.domain, holes=self.holes).region()

    @property
    def _diffusion(self) -> Any:
        a = sympy.sympify(self.coefficients.get("k", self.coefficients.get("a", 1)))
        return sympy.Matrix(a) if isinstance(a, list) else a * sympy.eye(2)

    def _flux(self, coefficient: float) -> Any:
        u = sympy.sympify(self.solution)
        parts = sympy.lambdify([X, Y], [*(self._diffusion * sympy.Matrix([u.diff(X), u.diff(Y)])), u])

        def value(x: Floats, y: Floats) -> Floats:
            near, (along_x, along_y, height) = self.region.nearest(np.column_stack([x, y])), parts(x, y)
            inward = self.region.edges.normals(near.edges, near.points)
            return coefficient * height - inward[:, 0] * along_x - inward[:, 1] * along_y

        return value

    @property
    def source(self) -> str:
        u, given, a = sympy.sympify(self.solution), self.coefficients, self._diffusion
        gradient = sympy.Matrix([u.diff(X), u.diff(Y)])
        total = ((a * gradient).jacobian([X, Y]) if "k" in given else a * gradient.jacobian([X, Y])).trace()
        drift = sympy.Matrix(sympy.sympify(given.get("b", [0, 0])))
        return str(total + drift.dot(gradient) + sympy.sympify(given.get("c", 0)) * u)

    @property
    def problem(self) -> pdd.Elliptic:
        boundary = [pdd.Robin(each, self._flux(each), where) for where, each in self.robin.items()]
        boundary.append(pdd.Dirichlet(self.solution))
        return pdd.Elliptic(self.domain, holes=self.holes, **self.coefficients, f=self.source, boundary=boundary)

    def exact(self, x: Floats, y: Floats) -> Floats:
        return sympy.lambdify([X, Y], sympy.sympify(self.solution))(x, y)

    def solve(self, tolerance: float, **options: Any) -> pdd.Result:
        return pdd.solve(self.problem, tolerance * self.size, **{"subdomains": self.subdomains, **options})

    def error(self, result: pdd.Result) -> float:
        """The largest on the check points. It is infinite if the solution is not finite at one."""
        x, y = check_points(self.region).T
        return float(np.nan_to_num(np.abs(result(x, y) - self.exact(x, y)), nan=np.inf, posinf=np.inf).max())


def check_points(domain: Any, count: int = 241) -> Floats:
    """A grid that holds the usual interfaces, a second one that crowds toward the sides, and the boundary."""
    domain = domain if isinstance(domain, Shape) else pdd.Elliptic(domain).region()
    low, high = domain.bounds
    near = np.geomspace(1e-9, 1e-3, 25)
    lines = (np.linspace(0, 1, count), np.r_[near, (1 - np.cos(np.linspace(0, np.pi, count // 2))) / 2, 1 - near])
    grids = [low + (high - low) * np.stack(np.meshgrid(each, each), axis=-1).reshape(-1, 2) for each in lines]
    return np.concatenate([*(each[domain.distance(each) >= 0] for each in grids), domain.sample(count)[1]])


def torsion(x: Floats, y: Floats) -> Floats:
    """Saint-Venant's series for a unit source on (-1, 1)^2, summed along whichever axis converges faster."""
    x, y = np.maximum(np.abs(x), np.abs(y)), np.minimum(np.abs(x), np.abs(y))
    total = (1 - x**2) / 2
    for n in range(1, 4000, 2):
        k = n * np.pi / 2
        decay = (np.exp(k * (y - 1)) + np.exp(-k * (y + 1))) / (1 + np.exp(-2 * k))
        total -= 2 * (-1) ** (n // 2) / k**3 * np.cos(k * x) * decay
    return total


def tiles(count: int) -> Manufactured:
    solution = "sin(2*x + 1)*cos(1.5*y) + cos(0.3*x - 0.2*y)"
    return Manufactured(pdd.Box((0, 0), (count, count)), solution, subdomains=(count, count))


_SQUARE = pdd.Box((0, 0), (1, 1))
_SMOOTH = "sin(3*x + 1)*exp(y) + cos(5*x*y)"
_PUBLISHED = "2*cos(2*(y - 2)*x) + sin(3*(x - 2)*y) + 3.1"
_DRIFT = {"b": ["cos(x + y)/(1.1 + sin(x + y))"] * 2, "c": "-(x**2 + y**2)/(1.1 + sin(x + y))"}

VARIABLE = Manufactured(pdd.Box((0, 0), (2, 2)), _PUBLISHED, _DRIFT, (4, 1))
DISC = Manufactured(pdd.Ball((1, 1), 1), _PUBLISHED, _DRIFT, (4, 1))

HARD = {
    "anisotropy 100:1, oblique": Manufactured(_SQUARE, _SMOOTH, {"a": [[50.5, 49.5], [49.5, 50.5]]}, (3, 3)),
    "anisotropy 10,000:1": Manufactured(_SQUARE, _SMOOTH, {"a": [[1, 0], [0, 1e-4]]}, (3, 3)),
    "strong drift": Manufactured(_SQUARE, _SMOOTH, {"b": [200, 100]}, (3, 3)),
    "vortex": Manufactured(_SQUARE, _SMOOTH, {"b": ["100 - 200*y", "200*x - 100"]}),
    "boundary layer": Manufactured(_SQUARE, "exp(100*(x - 1))*sin(1 + 2*y) + x*y", {"a": 0.01, "b": [-1, 0]}),
    "layer on a disc": Manufactured(pdd.Ball((0, 0), 1), "exp(16*(x**2 + y**2 - 1)) + x", {"a": 1e-3, "c": -1}),
    "sharp peak": Manufactured(_SQUARE, "exp(-((x - 0.41)**2 + (y - 0.31)**2)/0.02**2) + x"),
    "thin domain": Manufactured(pdd.Box((0, 0), (1, 0.005)), "sin(9*x)*cos(100*y) + x"),
    "far from the origin": Manufactured(
        pdd.Box((10**6, -(10**6)), (10**6 + 1, 1 - 10**6)), "sin(3*(x - 10**6))*cos(y + 10**6)"
    ),
    "0.001 wide": Manufactured(pdd.Ball((1, 1), 5e-4), "sin(3000*(x - 1))*cos(1000*(y - 1))", {"k": "500*x - 499"}),
    "size 1e6": Manufactured(_SQUARE, "1e6*(2 + sin(3*x)*exp(y))", size=1e6),
    "variable tensor k": Manufactured(
        pdd.Ball((0, 0), 1), _SMOOTH, {"k": [["2 + sin(4*x)", "x*y"], ["x*y", "1 + x**2"]], "c": "-5*y**2"}, (3, 4)
    ),
    "corner singularity": Manufactured(_SQUARE, "(x**2 + y**2)**(1/3)*sin(2*atan2(y, x)/3) + y"),
}

_PLATE = pdd.Polygon([(0, 0), (2, 0), (2.2, 0.8), (1.2, 1.3), (0, 1)])
_HOLES = (pdd.Ball((0.45, 0.5), 0.2), pdd.Polygon([(1, 0.3), (1.3, 0.4), (1.05, 0.8)]), pdd.Ball((1.7, 0.45), 0.15))
_WAVE, _MEDIUM = "sin(2*x + 1)*cos(1.5*y) + x*y/2", {"k": [["1 + x/2", 0.2], [0.2, 1]], "b": [1, "-x"]}
_IN_HOLES = "(x - 0.45)^2 + (y - 0.5)^2 < 0.05 or (0.9 < x < 1.9 and 0.25 < y < 0.85)"

WALLED = {
    "three holes, Dirichlet": Manufactured(_PLATE, _WAVE, _MEDIUM, (4, 2), holes=_HOLES),
    "Neumann in the holes": Manufactured(_PLATE, _WAVE, _MEDIUM, (4, 2), holes=_HOLES, robin={_IN_HOLES: 0}),
    "all three, changing within edges": Manufactured(
        _PLATE, _WAVE, _MEDIUM, (3, 3), holes=_HOLES, robin={"x < 0.6": 0, "x > 1.5": 3}
    ),
    "Robin alone, on a disc": Manufactured(
        pdd.Ball((0, 0), 1), _WAVE, {"a": [[2, 0.5], [0.5, 1]]}, (3, 3), robin={"1": 2}
    ),
    "Neumann alone, with c < 0": Manufactured(pdd.Box((0, 0), (3, 3)), _WAVE, {"c": -1}, (4, 4), robin={"1": 0}),
    "Dirichlet on one short side": Manufactured(pdd.Box((0, 0), (6, 1)), _WAVE, {}, (6, 2), robin={"x > 1e-9": 0}),
}


def _wall_points(shape: Shape) -> Floats:
    counts = np.maximum(65 * shape.edges.lengths / np.ptp(shape.bounds, axis=0).max(), 9).astype(int)
    return np.concatenate([shape.edges.at(np.array(k), np.linspace(1e-7, 1 - 1e-7, n)) for k, n in enumerate(counts)])


def random_problem(seed: int) -> tuple[Manufactured, float]:
    """A problem and a tolerance, with any mixture of polygon, holes, walls, drift, anisotropy and partition."""
    rng = np.random.default_rng(seed)

    def number(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 3)

    def star(centre: Floats, radius: float, count: int) -> pdd.Polygon:
        angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.45 if count < 6 else 0.9, count)) / count
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        return pdd.Polygon((centre + radius * rng.uniform(0.45, 1, (count, 1)) * directions).round(4))

    outlines = [pdd.Box((-1, -number(0.1, 1)), (1, number(0.1, 1))), pdd.Ball((0, 0), 1)]
    domain = outlines[kind] if (kind := rng.integers(6)) < 2 else star(np.zeros(2), 1, rng.integers(3, 13))
    holes: list[Any] = []
    for centre in rng.uniform(-0.6, 0.6, (rng.integers(5), 2)).round(3):
        room = pdd.Elliptic(domain, holes=holes).region().distance(centre)
        if room > 0.03:
            radius = round(float(room) * number(0.1, 0.97), 4)
            holes.append(pdd.Ball(centre, radius) if rng.random() < 0.6 else star(centre, radius, rng.integers(3, 7)))

    waves = f"sin({number(-6, 6)}*x + {number(-6, 6)}*y + 1)*cos({number(0, 4)}*y) + {number(-1, 1)}*x*y"
    peak = f"exp(-((x - {number(-0.7, 0.7)})**2 + (y - {number(-0.7, 0.7)})**2)*{10 ** number(0, 3):.3g})"
    ratio, turn = 10 ** number(0, 2.5) if rng.random() < 0.5 else 1, number(0, np.pi)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    (a11, a12), (_, a22) = (axes * [1, 1 / ratio] @ axes.T).round(6).tolist()
    varying = f"*exp({number(0, 1.5)}*sin({number(0, 4)}*x - {number(0, 4)}*y))" * (rng.random() < 0.5)
    tensor = [[f"{each}{varying}" for each in row] for row in ((a11, a12), (a12, a22))]
    speed = round(10 ** number(-1, 1.3) / ratio**0.5, 4) * (rng.random() < 0.6)
    drift = [f"{speed}*({number(-1, 1)} - {(swirl := number(-1, 1))}*y)", f"{speed}*({number(-1, 1)} + {swirl}*x)"]
    walls = {
        f"{number(-1, 1)}*x + {number(-1, 1)}*y > {number(-0.3, 0.3)}": 10 ** number(-2, 2) * (rng.random() < 0.5)
        for _ in range(rng.integers(3))
    }
    # A wall that matches nothing, or walls that leave nothing, would be refused.
    boundary, left = _wall_points(pdd.Elliptic(domain, holes=holes).region()), np.True_
    for where in list(walls):
        matches = left & sympy.lambdify([X, Y], sympy.sympify(where))(*boundary.T)
        if min(matches.mean(), (left & ~matches).mean()) < 0.02:
            del walls[where]
        else:
            left = left & ~matches
    medium = {
        str(rng.choice(["a", "k"])): tensor,
        "b": drift,
        "c": -round(10 ** number(-2, 2), 3) * (rng.random() < 0.4),
    }
    grid = tuple(rng.integers(1, 7, 2).tolist()) if rng.random() < 0.5 else None
    solution = waves + f" + {peak}" * (rng.random() < 0.4)
    return Manufactured(domain, solution, medium, grid, holes=tuple(holes), robin=walls), 10.0 ** -rng.integers(3, 8)
