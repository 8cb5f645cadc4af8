"""What a sample of the domain shows before any walk starts: bad data, and the scales that the steps must follow."""

import math
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.models.points.boundary_cells import BoundaryCells
from solvers.models.points.equation import PointEquation

FARTHEST = 8  # deviations that a walk can go, or typical lives that it can last
_SAMPLES, _ENOUGH = 4000, 400  # points that are tried, and that should fall inside
_ON_BOUNDARY = 1e-6  # of the domain's size; nearer than this, a probe is taken to be on it
_USUAL_REACH = 3.5  # deviations within which nearly all walks stay


@dataclass(frozen=True)
class DomainSurvey:
    """Walks begin at the `starts`: the probes, moved just inside if they are on a reflecting wall. Those that are
    `settled` are on a Dirichlet one. `distances` are to the boundary, and `clearances` to its Dirichlet parts.

    `points` are a sample of the `window` (2, coordinates and time) in which walks spend their time, and `outskirts`
    add the domain's corners in it. `a`, `drift` and `c` are sampled along their last axes. `thickness` is that of the
    domain's bulk, and `lifetime` is about the time in which a walk would reach the boundary. `cells` are there if the
    boundary's parts had to be found.
    """

    starts: Floats
    settled: Mask
    distances: Floats
    clearances: Floats
    points: Floats
    outskirts: Floats
    window: Floats
    a: Floats
    drift: Floats
    c: Floats
    thickness: float
    lifetime: float
    cells: BoundaryCells | None

    @property
    def diffusion(self) -> Floats:
        """A large value of each diagonal entry of a."""
        return np.quantile(np.diagonal(self.a), 0.9, axis=0)

    @classmethod
    def of(cls, equation: PointEquation, probes: Floats) -> "DomainSurvey":
        domain, generator = equation.domain, np.random.default_rng(0)
        widths, end = np.ptp(domain.bounds, axis=0), equation.end or 0.0
        if isinstance(domain, Solid):
            domain.refuse_overlaps()
        distances = _distances(domain, probes)
        points, depths = _sample(domain, domain.bounds, generator)
        thickness = widths.min() if isinstance(domain, Box | Ball) else 3 * np.quantile(depths, 0.9)
        inner = probes[distances > _ON_BOUNDARY * widths.max()]
        a, drift, c = _checked_data(equation, np.concatenate([inner, points]), generator)
        parted = equation.reflects or (isinstance(domain, Solid) and len(equation.conditions) > 1)
        cells = BoundaryCells.of(equation, thickness) if parted and len(widths) <= 3 else None
        _check_walls(equation, points, cells, c, generator)

        feet, labels = equation.project(probes)
        fixed = equation.fixed[equation.condition_at(feet, end, labels)]
        near = distances <= _ON_BOUNDARY * (thickness if equation.reflects else widths.max())
        starts, clearances = probes.copy(), np.where(fixed, distances, np.inf)
        for k in np.flatnonzero(near & ~fixed).tolist():
            starts[k] = _just_inside(domain, feet[k], _ON_BOUNDARY * thickness, k)
        if cells is not None and not fixed.all():
            clearances = np.where(fixed, clearances, cells.clearances(equation, starts))

        diffusion, window = np.quantile(np.diagonal(a), 0.9, axis=0), domain.bounds
        lifetime = 1 / (8 * diffusion / widths**2).sum()
        lifetime = min(lifetime, thickness**2 / (8 * diffusion.min()), end or math.inf)
        if end:
            reach = _USUAL_REACH * np.sqrt(2 * diffusion * end) + np.abs(drift).mean(axis=1) * end
            window = np.clip([probes.min(axis=0) - reach, probes.max(axis=0) + reach], *domain.bounds)
            points = _sample(domain, window, generator)[0] if (window != domain.bounds).any() else points
        times = [0 if equation.reflects else max(end - FARTHEST * lifetime, 0), end]
        corners = (
            domain.points if isinstance(domain, Solid) else domain.edges.starts if isinstance(domain, Shape) else points
        )
        corners = corners[((corners >= window[0]) & (corners <= window[1])).all(axis=1)]
        outskirts = np.concatenate([points, corners[:: len(corners) // _SAMPLES + 1]])
        window = np.column_stack([window, times])
        places = starts, near & fixed, distances, clearances
        return cls(*places, points, outskirts, window, a, drift, c, float(thickness), float(lifetime), cells)


def _distances(domain: Domain | Solid, probes: Floats) -> Floats:
    """Refuses a probe that is outside, by more than the rounding of the domain's own numbers."""
    distances, (low, high) = domain.distance(np.nan_to_num(probes, nan=1e300)), domain.bounds
    solid = isinstance(domain, Solid)
    for number in np.flatnonzero(~(distances >= -(_ON_BOUNDARY if solid else 1e-8) * (high - low).max())):
        reason = f"{probes[number].tolist()} is outside the domain; move or remove it"
        if solid and np.isfinite(probes[number]).all():
            nearest = ", ".join(f"{each:.9g}" for each in domain.project(probes[[number]])[0])
            spans = " to ".join(f"[{', '.join(f'{each:.6g}' for each in corner)}]" for corner in (low, high))
            reason += f". The surface spans {spans}, and its nearest point is [{nearest}]"
        raise InputError(f"probes[{number}]", reason)
    return distances


def _sample(domain: Domain | Solid, window: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Points inside, and their distances from the boundary. If few of the window's are, more are sought beside it."""
    points, size = generator.uniform(window[0], window[1], (_SAMPLES, window.shape[1])), np.ptp(window, axis=0).max()
    if isinstance(domain, Ball) and (window == domain.bounds).all():  # a box holds next to none of a ball in 50-D
        edge = domain.project(points) - domain.center
        points = domain.center + edge * generator.random((_SAMPLES, 1)) ** (1 / min(window.shape[1], 3))
    inside = domain.contains(points) if isinstance(domain, Solid) else domain.distance(points) > 0
    if inside.sum() < _ENOUGH:
        offsets = generator.normal(size=points.shape) * size * 10 ** generator.uniform(-5, -1, (_SAMPLES, 1))
        beside = domain.project(points) + offsets
        points = np.concatenate([beside[domain.distance(beside) > 0], points[inside]])
    else:
        points = points[inside][: _SAMPLES // 4 if isinstance(domain, Solid) else None]
    if not len(points):
        raise InputError("domain", "encloses no volume that can be found; give it some thickness")
    return points, domain.distance(points)


def _just_inside(domain: Domain | Solid, foot: Floats, depth: float, number: int) -> Floats:
    """The point at this `depth` from one of the boundary that is clearest of it, even at a corner."""
    directions = np.random.default_rng(0).normal(size=(512, len(foot)))
    directions = np.concatenate([directions, [domain.bounds.mean(axis=0) - foot + 1e-9 * depth]])
    trials = foot + depth * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if (distances := domain.distance(trials)).max() <= 0:
        raise InputError(f"probes[{number}]", "is at a corner too sharp to start a walk from; move it inside")
    return trials[distances.argmax()]


def _checked_data(
    equation: PointEquation, points: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """a, the drift and c."""
    times, key = generator.uniform(0, equation.end or 0, len(points)), equation.diffusion_key
    for name, formula in {**equation.keys, "equation.f": equation.f}.items():
        if not (finite := np.isfinite(equation.evaluate(formula, points, times))).all():
            raise InputError(name, f"is not finite at {points[~finite][0].round(6).tolist()}")
    few = slice(_SAMPLES // points.shape[1])
    a = np.array([[equation.evaluate(each, points[few], times[few]) for each in row] for row in equation.a])
    if not np.allclose(a, a.transpose(1, 0, 2), rtol=1e-12, atol=0) or np.linalg.eigvalsh(a.T).min() <= 0:
        raise InputError(key, "is not symmetric and positive definite everywhere in the domain")
    operations = {step.operation for row in equation.a for each in row for step in each.program}
    if key == "equation.k" and operations & {"where", "floor", "sign", "mod", *COMPARISONS}:
        raise InputError(
            key, "may jump, as it holds a condition, and only continuous k is solved. Smooth it, for example with tanh"
        )
    c = equation.evaluate(equation.c, points, times)
    if equation.end is None and c.max() > 0:
        raise InputError("equation.c", f"reaches {c.max():.3g}, but a steady problem needs c <= 0 everywhere")
    return a, np.array([equation.evaluate(each, points, times) for each in equation.drift]), c


def _check_walls(
    equation: PointEquation, points: Floats, cells: BoundaryCells | None, c: Floats, generator: np.random.Generator
) -> None:
    feet, labels = equation.project(points) if cells is None else (cells.centres, cells.labels)
    times = generator.uniform(0, equation.end or 0, len(feet))
    numbers = equation.condition_at(feet, times, labels)
    k = equation.evaluate(equation.by_condition(lambda each: each.coefficient or 0), feet, times, labels)
    if not np.isfinite(
        [k, equation.evaluate(equation.by_condition(lambda each: each.value), feet, times, labels)]
    ).all():
        raise InputError("boundary", "its data are not finite everywhere")
    if k.min() < 0:
        reason = f"reaches {k.min():.3g}, but must not be negative: n is the outward normal, so cooling has it positive"
        raise InputError(f"boundary[{numbers[k.argmin()]}].robin.coefficient", reason)
    for number, each in enumerate(equation.conditions if cells is not None else []):
        if number not in numbers and each.applies.constant is None and "t" not in each.applies.variables:
            spans = " to ".join(str([float(f"{x:.9g}") for x in corner]) for corner in equation.domain.bounds)
            reason = f"applies nowhere on the boundary, which spans {spans}; mend its `where`, or put it earlier"
            raise InputError(f"boundary[{number}]", reason)
    if equation.end is None and not (equation.fixed[numbers].any() or k.any() or c.any()):
        raise InputError(
            "boundary",
            "with only Neumann conditions and c = 0, u is known only up to a constant, and no walk would end. Give "
            'some part a Dirichlet or a Robin condition, or use kind = "elliptic" for the solution of mean zero',
        )
