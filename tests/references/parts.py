"""Parts with exact answers: layered walls, inclusions, checkerboards, a capacitor and a well, and narrow features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import erf, exp1

import pdd
from solvers.arrays import Floats

SQUARE = pdd.Box((0, 0), (1, 1))


@dataclass(frozen=True)
class Part:
    """`exact` gives u anywhere, and `size` is its range. `outputs` are the exact values of the problem's."""

    problem: pdd.Elliptic
    exact: Callable[[Floats, Floats], Floats]
    size: float
    outputs: dict[str, float] = field(default_factory=dict)

    def solve(self, tolerance: float, **options: Any) -> pdd.Result:
        """To this share of the `size`."""
        return pdd.solve(self.problem, tolerance * self.size, **options)

    def error(self, result: pdd.Result) -> float:
        """The largest outside the excluded discs, at points in every element, and so in every thin layer too."""
        solution, excluded, worst = result._data.solution, result.summary.get("excluded", {}), 0.0
        assert solution
        for surface in solution.cells(11):
            points, counted = surface.points, np.ones(len(surface.points), dtype=bool)
            for centre in excluded.get("centres", ()):
                counted &= np.hypot(*(points - centre).T) > excluded["radius"]
            errors = np.abs(surface.fields["u"][counted] - self.exact(*points[counted].T))
            worst = max(worst, np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(initial=0))
        return float(worst)


def layered_wall(thicknesses: list[float], conductivities: list[float], angle: float = 0, height: float = 0.3) -> Part:
    """Between air at 20 and at -10, with surface resistances, and turned by an `angle`. The resistances add."""
    faces, turn = np.cumsum([0, *thicknesses]), complex(math.cos(angle), math.sin(angle))
    resistances = np.cumsum([0.13, *np.divide(thicknesses, conductivities)])
    flow, depth = 30 / (resistances[-1] + 0.04), f"(x*{turn.real!r} + y*{turn.imag!r})"
    corners = np.array([0, faces[-1], faces[-1] + 1j * height, 1j * height]) * turn
    problem = pdd.Elliptic(
        pdd.Polygon(np.c_[corners.real, corners.imag]),
        materials=[
            pdd.Material(where=f"{depth} < {end}", k=k) for end, k in zip(faces[1:-1], conductivities, strict=False)
        ],
        k=conductivities[-1],
        boundary=[
            pdd.Robin(1 / 0.13, 20 / 0.13, f"{depth} < 1e-12", name="inside"),
            pdd.Robin(1 / 0.04, -10 / 0.04, f"{depth} > {faces[-1]} - 1e-12"),
            pdd.Neumann(0),
        ],
        outputs=[pdd.Output("loss", flux="inside"), pdd.Output("mean", average="u")],
    )
    values = 20 - flow * resistances
    outputs = {"loss": flow * height, "mean": np.trapezoid(values, faces) / faces[-1]}
    return Part(problem, lambda x, y: np.interp(((x + 1j * y) / turn).real, faces, values), 30, outputs)


def inclusion(contrast: float, radius: float = 0.3, centre: complex = 0.47 + 0.52j) -> Part:
    """A disc in a uniform field, which adds a dipole outside it."""
    strength, offset = (1 - contrast) / (1 + contrast), f"(x - {centre.real})"
    outside = f"{offset}*(1 + {strength * radius**2}/({offset}^2 + (y - {centre.imag})^2))"
    within = f"({offset}^2 + (y - {centre.imag})^2 < {radius}^2)"
    problem = pdd.Elliptic(
        SQUARE,
        materials=[pdd.Material(pdd.Ball((centre.real, centre.imag), radius), k=contrast)],
        boundary=[pdd.Dirichlet(outside, "x > 1 - 1e-9", name="right"), pdd.Dirichlet(outside)],
        outputs=[pdd.Output("right", flux="right"), pdd.Output("field", integral=f"{within}*ux")],
    )

    def exact(x: Floats, y: Floats) -> Floats:
        z = x + 1j * y - centre
        return z.real * (1 + strength * radius**2 / np.maximum(np.abs(z), radius) ** 2)

    # The flux through a line is the change of the conjugate function along it.
    low, high = (z + strength * radius**2 / z for z in (1 - centre, 1 + 1j - centre))
    return Part(problem, exact, 1, {"right": (high - low).imag, "field": (1 + strength) * math.pi * radius**2})


def checkerboard(contrast: float) -> Part:
    """Kellogg's solution: k is `contrast` in the first and third quadrants, and u goes as a power of the radius."""
    power = 4 / math.pi * math.atan(1 / math.sqrt(contrast))
    quarter = power * math.pi / 4
    angle = "(mod(atan2(y, x), pi) - pi/4)"
    across = f"where({angle} < pi/4, sin({quarter})*cos({power}*{angle}), cos({quarter})*sin({power}*(pi/2 - {angle})))"
    data = f"where(mod(atan2(y, x), 2*pi) < pi, 1, -1)*(x^2 + y^2)^{power / 2}*{across}/sin({quarter})"
    problem = pdd.Elliptic(pdd.Box((-1, -1), (1, 1)), k=f"where(x*y > 0, {contrast}, 1)", boundary=pdd.Dirichlet(data))

    def exact(x: Floats, y: Floats) -> Floats:
        half, turned = np.divmod(np.arctan2(y, x), math.pi)
        shape = np.where(
            turned < math.pi / 2,
            np.cos(power * (turned - math.pi / 4)),
            np.sin(power * (3 * math.pi / 4 - turned)) / math.tan(quarter),
        )
        return np.hypot(x, y) ** power * shape * (1 - 2 * (half % 2))

    return Part(problem, exact, 2)


def chequered_plate(contrast: float) -> Part:
    """Two by two squares between two electrodes. By duality it conducts as the geometric mean of the two k."""
    problem = pdd.Elliptic(
        SQUARE,
        k=f"where(mod(floor(2*x) + floor(2*y), 2) == 0, {contrast}, 1)",
        boundary=[pdd.Dirichlet(0, "x < 1e-9"), pdd.Dirichlet(1, "x > 1 - 1e-9", name="anode"), pdd.Neumann(0)],
        outputs=[pdd.Output("current", flux="anode"), pdd.Output("mean", average="u")],
    )
    return Part(problem, lambda x, y: np.nan * x, 1, {"current": math.sqrt(contrast), "mean": 0.5})


def coaxial(radii: list[float], permittivities: list[float]) -> Part:
    """A core at 1000 volts, layers of insulation, and an earthed screen, in SI units."""
    drops = np.cumsum([0, *np.diff(np.log(radii)) / permittivities])
    layers = list(zip(radii[1:], permittivities, strict=True))
    capacitance = 2 * math.pi * 8.854e-12 / drops[-1]
    k = "".join(f"where(sqrt(x^2 + y^2) < {radius}, {each}, " for radius, each in layers[:-1])
    k = f"8.854e-12*{k}{permittivities[-1]}{')' * len(layers[:-1])}"
    problem = pdd.Elliptic(
        pdd.Ball((0, 0), radii[-1]),
        holes=[pdd.Ball((0, 0), radii[0])],
        k=k,
        boundary=[pdd.Dirichlet(1000, f"x^2 + y^2 < {radii[0] * radii[-1]}", name="core"), pdd.Dirichlet(0)],
        outputs=[pdd.Output("charge", flux="core"), pdd.Output("energy", integral=f"{k}*(ux^2 + uy^2)/2")],
    )

    def exact(x: Floats, y: Floats) -> Floats:
        return np.interp(np.log(np.hypot(x, y)), np.log(radii), 1000 - 1000 * drops / drops[-1])

    return Part(problem, exact, 1000, {"charge": 1000 * capacitance, "energy": 1000**2 * capacitance / 2})


def _green(x: Floats, y: Floats, source: complex, radius: float) -> Floats:
    """Of a disc about the origin, without the logarithm at the source: the part that its image adds."""
    return np.log(np.abs(radius - (x + 1j * y) * source.conjugate() / radius)) / (2 * math.pi)


def well(place: complex = 200 + 100j, radius: float = 0) -> Part:
    """It draws 500 from an aquifer of radius 1000 whose rim is at the head 50: at a point, or over a small disc."""
    square = f"((x - {place.real})^2 + (y - {place.imag})^2)"
    problem = pdd.Elliptic(
        pdd.Ball((0, 0), 1000),
        k=100,
        f=f"where({square} < {radius}^2, 500/(pi*{radius}^2), 0)" if radius else 0,
        sources=[] if radius else [pdd.Source((place.real, place.imag), 500)],
        boundary=pdd.Dirichlet(50, name="rim"),
        outputs=[pdd.Output("inflow", flux="rim"), pdd.Output("mean", average="u")],
    )

    def exact(x: Floats, y: Floats) -> Floats:
        distance = np.abs(x + 1j * y - place)
        inside = np.minimum(distance / radius, 1) ** 2 - 1 if radius else 0
        return 50 - 5 * (
            _green(x, y, place, 1000) - (np.log(np.maximum(distance, radius)) + inside / 2) / (2 * math.pi)
        )

    mean = 50 - 5 * (1000**2 - abs(place) ** 2 - radius**2 / 2) / 4 / (math.pi * 1000**2)
    return Part(problem, exact, 5, {"inflow": 500, "mean": mean})


def spot(place: complex, width: float, smooth: bool) -> Part:
    """A heater of unit power in the unit disc, on top of a uniform load: a Gaussian, or a disc."""
    square = f"((x - {place.real})^2 + (y - {place.imag})^2)/{width}^2"
    heater = f"exp(-{square})" if smooth else f"({square} < 1)"

    def exact(x: Floats, y: Floats) -> Floats:
        t = np.maximum(np.abs(x + 1j * y - place) / width, 1e-8) ** 2
        own = np.log(t) + exp1(t) if smooth else np.where(t < 1, t - 1, np.log(t))
        return (1 - x**2 - y**2) / 4 + _green(x, y, place, 1) - (own + 2 * math.log(width)) / (4 * math.pi)

    return Part(
        pdd.Elliptic(pdd.Ball((0, 0), 1), f=f"-1 - {heater}/(pi*{width}^2)", boundary=pdd.Dirichlet(0)), exact, 1
    )


def film(place: float, width: float, angle: float, kind: str) -> Part:
    """A layer across the unit square, at this `angle`: one that resists as much as all the rest, or a source."""
    normal = math.cos(angle), math.sin(angle)
    depth = f"((x - 0.5)*{normal[0]!r} + (y - 0.5)*{normal[1]!r} - {place})"
    s, within = f"({depth}/{width})", f"abs({depth}) < {width}/2"
    keys, data = {
        "resistance": ({"k": f"where({within}, {width}, 1)"}, f"{depth} + (1 - {width})*min(max({s}, -0.5), 0.5)"),
        "source": ({"f": f"where({within}, 1/{width}, 0)"}, f"where({within}, {width}*({s}^2 + 0.25), abs({depth}))/2"),
        "smooth source": (
            {"f": f"exp(-{s}^2)/sqrt(pi)/{width}"},
            f"({depth}*erf({s}) + {width}*exp(-{s}^2)/sqrt(pi))/2",
        ),
        "smooth resistance": ({"k": f"1/(1 + exp(-{s}^2)/sqrt(pi)/{width})"}, f"{depth} + erf({s})/2"),
    }[kind]

    def exact(x: Floats, y: Floats) -> Floats:
        t = ((x - 0.5) * normal[0] + (y - 0.5) * normal[1] - place) / width
        if kind.endswith("resistance"):
            return width * t + (erf(t) / 2 if "smooth" in kind else (1 - width) * np.clip(t, -0.5, 0.5))
        smooth = t * erf(t) + np.exp(-(t**2)) / math.sqrt(math.pi)
        return width / 2 * (smooth if "smooth" in kind else np.where(np.abs(t) < 0.5, t**2 + 0.25, np.abs(t)))

    return Part(pdd.Elliptic(SQUARE, **keys, boundary=pdd.Dirichlet(data)), exact, 1)  # type: ignore[arg-type]


def shell(radius: float, width: float, centre: complex) -> Part:
    """A thin ring in the unit square that resists as much as a factor of e in the radius, round a uniform source."""
    distance = f"sqrt((x - {centre.real})^2 + (y - {centre.imag})^2)"
    outer, k = radius + width, math.log(1 + width / radius)
    problem = pdd.Elliptic(
        SQUARE,
        k=f"where({radius} < {distance} < {outer}, {k}, 1)",
        f=f"where({distance} < {radius}, 2/{radius}^2, 0)",
        boundary=pdd.Dirichlet(f"1 + log({distance}/{outer})"),
    )

    def exact(x: Floats, y: Floats) -> Floats:
        r = np.abs(x + 1j * y - centre)
        crossed = np.log(np.clip(r, radius, outer) / radius) / k + np.log(np.maximum(r, outer) / outer)
        return crossed + (np.minimum(r / radius, 1) ** 2 - 1) / 2

    return Part(problem, exact, 2)


def pad(place: float, width: float, kind: str) -> Part:
    """On the lower side of the unit square: a potential or a flux, so strong that it matters at any `width`."""
    ends, within = (place, place + width), f"{place} < x < {place + width}"

    def exact(x: Any, y: Any) -> Floats:
        first, last = (x - end + 1j * np.maximum(y, 1e-300) for end in ends)
        if kind == "flux":
            return (last * np.log(last) - first * np.log(first)).real / (math.pi * width)
        return (np.angle(last) - np.angle(first)) / math.pi * 0.01 / width

    first, last = (f"(x - {end})" for end in ends)
    if kind == "flux":
        terms = [f"({z}*log({z}^2 + y^2)/2 - y*atan2(y, {z}))" for z in (last, first)]
        lower = [pdd.Neumann(1 / width, f"y < 1e-9 and {within}"), pdd.Neumann(0, "y < 1e-9")]
        rest = pdd.Dirichlet(f"({terms[0]} - {terms[1]})/(pi*{width})")
        return Part(pdd.Elliptic(SQUARE, boundary=[*lower, rest]), exact, 1)
    rest = pdd.Dirichlet(f"(atan2(y, {last}) - atan2(y, {first}))/pi*0.01/{width}")
    held = [pdd.Dirichlet(0.01 / width, f"y < 1e-9 and {within}"), pdd.Dirichlet(0, "y < 1e-9")]
    typed = [pdd.Dirichlet(f"where({within}, 0.01/{width}, 0)", "y < 1e-9")]
    return Part(pdd.Elliptic(SQUARE, boundary=[*(held if kind == "entry" else typed), rest]), exact, 1)


NARROW_KINDS = (
    "disc",
    "Gaussian",
    *(f"{each} layer" for each in ("resistance", "source", "smooth resistance", "smooth source")),
    "shell",
    *(f"{each} pad" for each in ("entry", "expression", "flux")),
)


def narrow(kind: str, seed: int) -> Part:
    """One of NARROW_KINDS at a random place, with a width from 1e-5 to 1e-2 of the domain."""
    rng = np.random.default_rng([seed, NARROW_KINDS.index(kind)])
    width, (first, second) = 10 ** max(rng.uniform(-6, -2), -5), rng.uniform(-0.4, 0.4, 2).tolist()
    if kind.endswith("layer"):
        return film(
            first, width, float(rng.choice([0, math.pi / 2, *rng.uniform(0, math.pi, 2)])), kind.removesuffix(" layer")
        )
    if kind.endswith("pad"):
        return pad(0.5 + first, width, kind.split()[0])
    if kind == "shell":
        return shell(rng.uniform(0.02, 0.3), width, complex(0.5 + first / 3, 0.5 + second / 3))
    return spot(complex(2 * first, second), width, kind == "Gaussian")


def random_part(seed: int) -> Part:
    """One with outputs, of random sizes and contrasts."""
    rng = np.random.default_rng(seed)

    def spread(low: float, high: float, count: int) -> list[float]:
        return (10 ** rng.uniform(low, high, count)).tolist()

    count = int(rng.integers(2, 6))
    match seed % 5:
        case 0:
            return layered_wall(
                [*spread(-5, -0.7, count - 1), 0.1], spread(-3, 2.5, count), float(rng.choice([0, rng.random()]))
            )
        case 1:
            return inclusion(*spread(-6, 6, 1), *spread(-2, -0.5, 1), complex(*rng.uniform(0.35, 0.65, 2)))
        case 2:
            return chequered_plate(*spread(-2, 2, 1))
        case 3:
            radii = np.cumprod([1e-4, *(1 + each for each in spread(-2, 1, count))]).tolist()
            return coaxial(radii, spread(0, 3, count))
    return well(complex(*rng.uniform(-600, 600, 2)), float(rng.choice([0, *spread(-1, 1, 1)])))
