"""What a sample of the domain shows before any walk starts: where the walks begin, and the scales of their steps.

A *probe* is a point at which u is wanted. A Dirichlet wall stops a walk, and any other wall reflects it. The equation
has the diffusion matrix a, a drift, and the term c u. A *deviation* is the standard deviation of how far a walk has
moved.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.models.points.boundary_cells import BoundaryCells
from solvers.models.points.data_checks import check_surveyed_walls, checked_coefficients
from solvers.models.points.equation import PointEquation

# A walk is taken never to go further than so many deviations, whose chance is 1e-15, nor to last more lifetimes.
FARTHEST = 8
_USUAL_REACH = 3.5  # a walk ends within so many deviations along an axis, but for a chance of 5e-4
_SLAB = 8  # a walk from the middle of a slab of width w leaves it in the mean time w^2 / (8 a)
_FAR_OUTSIDE = 1e300  # stands in for a coordinate that is not a number


@dataclass(frozen=True)
class SurveyTuning:
    """How the domain is sampled, and what is made of the sample. Those without a reason were chosen by trial."""

    samples: int = 4000  # the random points that are tried
    enough_inside: int = 400  # if fewer of them are in the domain, more are sought beside its boundary
    beside_powers: tuple[int, int] = (-5, -1)  # and those lie between these powers of ten of its size from it
    most_in_a_solid: int = 1000  # that are kept, as their exact distances from a surface are dear
    large: float = 0.9  # the quantile that counts as a large value, and yet ignores a peak
    thickness_over_depth: float = 3  # times a large depth, this is 1.35 of a slab's width and 0.8 of a ball's
    on_boundary: float = 1e-6  # a probe within this share of the domain's size is on its boundary
    outside: float = 1e-8  # a probe may be outside by this share; by `on_boundary`, outside a surface
    directions: int = 512  # that are tried, to move a probe off a reflecting wall
    nudge: float = 1e-9  # of the way moved; it keeps the direction toward the domain's middle from being zero


TUNING = SurveyTuning()


@dataclass(frozen=True)
class DomainSurvey:
    """What is known of a problem before any walk starts.

    Each probe has an entry in these:
        starts: where its walks begin. That is the probe, moved just inside if it is on a reflecting wall.
        settled: whether it is on a Dirichlet wall, and so needs no walks.
        distances: its distance from the boundary.
        clearances: about its distance from the Dirichlet walls; infinite if that is not known.

    These describe the domain:
        window: the corners (2, dimension + 1) of the box in space and time in which walks spend their time.
        points: a random sample (n, dimension) of the domain within the window.
        outskirts: those points, and the domain's corners within the window.
        a, drift, c: samples of the coefficients, which run along their last axes.
        thickness: about the width of the domain's bulk.
        lifetime: about the time that a walk takes to reach the boundary, or the end of its time if that is sooner.
        cells: the boundary, cut finely where its conditions change; None if that was not needed, or beyond 3D.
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
        return _large_diffusion(self.a)

    @classmethod
    def of(cls, equation: PointEquation, probes: Floats) -> "DomainSurvey":
        """Survey the problem for these `probes` (n, dimension). Raises InputError for bad probes or bad data."""
        domain = equation.domain
        widths = np.ptp(domain.bounds, axis=0)
        end = equation.end or 0.0
        generator = np.random.default_rng(0)
        if isinstance(domain, Solid):
            domain.refuse_overlaps()
        distances = _probe_distances(domain, probes)
        points = _sample(domain, domain.bounds, generator)
        thickness = _thickness(domain, points)

        inner_probes = probes[distances > TUNING.on_boundary * widths.max()]
        data = checked_coefficients(equation, np.concatenate([inner_probes, points]), generator)
        has_parts = equation.reflects or (isinstance(domain, Solid) and len(equation.conditions) > 1)
        cells = BoundaryCells.of(equation, thickness) if has_parts and len(widths) <= 3 else None
        check_surveyed_walls(equation, points, cells, data.c, generator)
        placed = _place_probes(equation, probes, distances, thickness, cells)

        diffusion = _large_diffusion(data.a)
        time_in_bounds = 1 / (_SLAB * diffusion / widths**2).sum()
        time_in_bulk = thickness**2 / (_SLAB * diffusion.min())
        lifetime = min(time_in_bounds, time_in_bulk, end or math.inf)

        region = domain.bounds
        if end:
            reach = _USUAL_REACH * np.sqrt(2 * diffusion * end) + np.abs(data.drift).mean(axis=1) * end
            region = np.clip([probes.min(axis=0) - reach, probes.max(axis=0) + reach], *domain.bounds)
            if (region != domain.bounds).any():
                points = _sample(domain, region, generator)
        earliest = 0 if equation.reflects else max(end - FARTHEST * lifetime, 0)
        return cls(
            starts=placed.starts,
            settled=placed.settled,
            distances=distances,
            clearances=placed.clearances,
            points=points,
            outskirts=np.concatenate([points, _corners_within(domain, region, points)]),
            window=np.column_stack([region, [earliest, end]]),
            a=data.a,
            drift=data.drift,
            c=data.c,
            thickness=thickness,
            lifetime=float(lifetime),
            cells=cells,
        )


def _large_diffusion(a: Floats) -> Floats:
    """Return a high quantile of each diagonal entry, (dimension,), from samples (dimension, dimension, m) of a."""
    return np.quantile(np.diagonal(a), TUNING.large, axis=0)


def _thickness(domain: Domain | Solid, points: Floats) -> float:
    """Estimate the width of the domain's bulk, from the depths of a random sample of its `points`."""
    if isinstance(domain, Box | Ball):
        return float(np.ptp(domain.bounds, axis=0).min())
    return float(TUNING.thickness_over_depth * np.quantile(domain.distance(points), TUNING.large))


def _corners_within(domain: Domain | Solid, region: Floats, points: Floats) -> Floats:
    """Return at most TUNING.samples of the domain's corners in the box `region`.

    A ball has no corners and a box may have too many, so for those the random `points` stand in.
    """
    if isinstance(domain, Solid):
        corners = domain.points
    elif isinstance(domain, Shape):
        corners = domain.edges.starts
    else:
        corners = points
    low, high = region
    corners = corners[((corners >= low) & (corners <= high)).all(axis=1)]
    return corners[:: len(corners) // TUNING.samples + 1]


def _probe_distances(domain: Domain | Solid, probes: Floats) -> Floats:
    """Return each probe's distance from the boundary, and refuse one that is outside by more than rounding."""
    distances = domain.distance(np.nan_to_num(probes, nan=_FAR_OUTSIDE))
    low, high = domain.bounds
    allowed = TUNING.on_boundary if isinstance(domain, Solid) else TUNING.outside
    inside = distances >= -allowed * (high - low).max()
    if inside.all():
        return distances

    number = int(np.argmin(inside))
    reason = f"{probes[number].tolist()} is outside the domain; move or remove it"
    if isinstance(domain, Solid) and np.isfinite(probes[number]).all():
        nearest = domain.project(probes[[number]])[0]
        reason += f". The surface spans {_written(low, 6)} to {_written(high, 6)}"
        reason += f", and its nearest point is {_written(nearest, 9)}"
    raise InputError(f"probes[{number}]", reason)


def _written(point: Floats, digits: int) -> str:
    return "[" + ", ".join(f"{x:.{digits}g}" for x in point) + "]"


def _sample(domain: Domain | Solid, region: Floats, generator: np.random.Generator) -> Floats:
    """Return random points (n, dimension) of the domain, from the box with the corners `region`."""
    low, high = region
    dimension = len(low)
    points = generator.uniform(low, high, (TUNING.samples, dimension))
    if isinstance(domain, Ball) and (region == domain.bounds).all():
        # In many dimensions a ball fills next to none of its box. The radii are spread as in at most three.
        spokes = domain.project(points) - domain.center
        points = domain.center + spokes * generator.random((TUNING.samples, 1)) ** (1 / min(dimension, 3))
    inside = domain.contains(points) if isinstance(domain, Solid) else domain.distance(points) > 0

    if inside.sum() < TUNING.enough_inside:  # the domain is thin, so look beside its boundary
        directions = generator.normal(size=points.shape)
        powers = generator.uniform(*TUNING.beside_powers, (TUNING.samples, 1))
        beside = domain.project(points) + directions * (high - low).max() * 10**powers
        points = np.concatenate([beside[domain.distance(beside) > 0], points[inside]])
    elif isinstance(domain, Solid):
        points = points[inside][: TUNING.most_in_a_solid]
    else:
        points = points[inside]
    if not len(points):
        raise InputError("domain", "encloses no volume that can be found; give it some thickness")
    return points


class _PlacedProbes(NamedTuple):
    """Each probe's start, whether it is on a Dirichlet wall, and about how far it is from one; see DomainSurvey."""

    starts: Floats
    settled: Mask
    clearances: Floats


def _place_probes(
    equation: PointEquation, probes: Floats, distances: Floats, thickness: float, cells: BoundaryCells | None
) -> _PlacedProbes:
    """Find where each probe's walks start, and how far the Dirichlet walls are. `distances` are to any wall."""
    domain = equation.domain
    feet, labels = equation.project(probes)
    nearest_is_dirichlet = equation.fixed[equation.condition_at(feet, equation.end or 0.0, labels)]
    size = thickness if equation.reflects else np.ptp(domain.bounds, axis=0).max()
    on_boundary = distances <= TUNING.on_boundary * size

    starts = probes.copy()
    for number in np.flatnonzero(on_boundary & ~nearest_is_dirichlet).tolist():
        starts[number] = _just_inside(domain, feet[number], TUNING.on_boundary * thickness, number)
    clearances = np.where(nearest_is_dirichlet, distances, np.inf)
    if cells is not None and not nearest_is_dirichlet.all():
        clearances = np.where(nearest_is_dirichlet, distances, cells.clearances(equation, starts))
    return _PlacedProbes(starts, on_boundary & nearest_is_dirichlet, clearances)


def _just_inside(domain: Domain | Solid, foot: Floats, depth: float, number: int) -> Floats:
    """Return the point at the distance `depth` from `foot`, on the boundary, that lies deepest in the domain.

    Random directions are tried, as a corner has no normal. `number` is that of the probe, for the message.
    """
    random_directions = np.random.default_rng(0).normal(size=(TUNING.directions, len(foot)))
    toward_middle = domain.bounds.mean(axis=0) - foot + TUNING.nudge * depth
    directions = np.vstack([random_directions, toward_middle])
    trials = foot + depth * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    distances = domain.distance(trials)
    if distances.max() <= 0:
        raise InputError(f"probes[{number}]", "is at a corner too sharp to start a walk from; move it inside")
    return trials[distances.argmax()]
