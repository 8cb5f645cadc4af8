"""The power of the distance that u goes as, at corners and where materials meet.

Walls and seams leave such a *vertex* along *rays*, and cut its surroundings into *wedges*. Near the vertex the equation
is div(k grad u) = 0, with a constant k in each wedge. In a wedge with k = L L^T, and with L^-1 x as a complex number,

    u + i psi / sqrt(det k) = C (L^-1 x)^power,

for the stream function psi. Both u and psi are continuous across a seam. On a wall u = 0 (Dirichlet) or psi = 0 (any
other). Only some powers allow that. Points are local, and directions are complex numbers of modulus 1.

A *wall* is a part of the domain's boundary. A *seam* is a curve along which the data change their formula.
*Local* coordinates put the domain into the unit square.
A ray is *fixed* if it is a Dirichlet wall. A mask `is_fixed` has an entry for every ray.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.crossings import merged
from solvers.geometry.edges import Edges
from solvers.geometry.meshing.arrangement import SEAM
from solvers.problems.plane.equation import PlaneEquation

# A local length or an angle below this is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class SingularityTuning:
    """Which vertices are examined, and how their powers are found. All were chosen by trial."""

    # A curve that turns by less, in radians, goes straight on.
    straight: float = 0.03
    # A wall's piece that is shorter is one of the many that draw a curve. Its slight turn to the next is no corner.
    short_piece: float = 0.02
    # A wedge's k is taken at this distance from the vertex, or at this share of the shortest ray if that is less.
    inside: float = 1e-6
    share_of_ray: float = 0.3
    # A wedge of a smaller angle is passed over.
    least_angle: float = 1e-9
    # The range of the powers that are tried. A vertex with none in it gets the greatest, as its data may be singular.
    least_power: float = 1e-7
    greatest_power: float = 1.3
    # So many powers are tried at first, each 9% above the last. The first bracket of a root is then cut into so many
    # parts, so many times, which leaves about 1e-8 of the power.
    first_trials: int = 200
    parts: int = 8
    rounds: int = 8


_TUNING = SingularityTuning()


class Singularities(NamedTuple):
    """The `points` (n, 2) at which u may be singular, and the least of the `powers` that it can go as at each."""

    points: Floats
    powers: Floats


@dataclass(frozen=True)
class _Rays:
    """The ends of some curves. Each attribute has an entry for every ray.

    Attributes:
        origins: The vertex that the ray leaves, (n, 2). One on a periodic side is taken on the lower side.
        directions: The curve's tangent there, pointing away from the vertex.
        labels: For a wall, the number of the domain's edge; for a seam, SEAM, which is negative.
        lengths: The length of the curve.
        is_start: Whether the curve starts at the vertex. Walls run with the domain on their left.
    """

    origins: Floats
    directions: Floats
    labels: Integers
    lengths: Floats
    is_start: Mask

    @property
    def is_wall(self) -> Mask:
        return self.labels >= 0

    def with_seams(self, origins: Floats, direction: complex) -> "_Rays":
        """Return these rays, and one more along a seam of unit length from each of the `origins`."""
        count = len(origins)
        return _Rays(
            origins=np.vstack([self.origins, origins]),
            directions=np.append(self.directions, np.full(count, direction)),
            labels=np.append(self.labels, np.full(count, SEAM)),
            lengths=np.append(self.lengths, np.ones(count)),
            is_start=np.append(self.is_start, np.ones(count, dtype=bool)),
        )


class _Wedges(NamedTuple):
    """The wedges round some vertices, anticlockwise. Both arrays are (vertices, wedges).

    `conductances` are sqrt(det k). `logarithms` are those of the complex ratio of a wedge's last side to its first,
    after the map L^-1 that makes k isotropic: the imaginary part is the mapped angle.
    """

    conductances: Floats
    logarithms: Floats


def singular_powers(equation: PlaneEquation, curves: Edges) -> Singularities:
    """Find the vertices at which the walls and seams among the `curves` meet or turn, and the least power at each.

    The label of each curve is SEAM, or for a wall the number of its edge in the domain.
    """
    rays = _rays_of(curves, equation)
    edge_is_fixed = equation.boundary.dirichlet[equation.boundary.of_edges]
    is_fixed = rays.is_wall & edge_is_fixed[rays.labels]

    _, vertex_of_ray = np.unique(merged(rays.origins), return_inverse=True)
    by_vertex = np.argsort(vertex_of_ray, kind="stable")
    counts = np.bincount(vertex_of_ray)
    firsts = np.cumsum(counts) - counts  # the place in `by_vertex` of each vertex's first ray
    first_rays = by_vertex[firsts]
    second_rays = by_vertex[np.minimum(firsts + 1, len(by_vertex) - 1)]
    is_regular = (counts == 2) & _go_straight_on(rays, first_rays, second_rays, is_fixed)

    points = [np.empty((0, 2))]
    powers = [np.empty(0)]
    for count in np.unique(counts[~is_regular]).tolist():
        fans = by_vertex[firsts[~is_regular & (counts == count), None] + np.arange(count)]
        singularities = _powers_of_fans(equation, rays, fans, is_fixed)
        points.append(singularities.points)
        powers.append(singularities.powers)
    return Singularities(np.concatenate(points), np.concatenate(powers))


def _periods(equation: PlaneEquation) -> Floats:
    """Return the period along x and y, which is 0 along an axis that is not periodic."""
    return np.where(np.isin([0, 1], equation.periodic), equation.domain.bounds[1], 0.0)


def _rays_of(curves: Edges, equation: PlaneEquation) -> _Rays:
    """Return the rays from both ends of each curve, and those along the periodic sides, across which k may jump too."""
    numbers = np.tile(np.arange(len(curves)), 2)
    origins = np.vstack([curves.starts, curves.ends])
    signs = np.repeat([1, -1], len(curves))
    left_normals = curves.normals(numbers, origins) @ [1, 1j]
    rays = _Rays(
        origins=np.where(np.abs(origins - _periods(equation)) < _ROUNDING, 0, origins),
        directions=-1j * signs * left_normals,
        labels=curves.labels[numbers],
        lengths=curves.lengths[numbers],
        is_start=signs > 0,
    )
    extent = equation.domain.bounds[1]
    for axis, sign in itertools.product(equation.periodic, (1, -1)):
        along = 1 - axis
        end_of_side = extent[along] if sign > 0 else 0
        has_room = (rays.origins[:, along] != end_of_side) | (along in equation.periodic)
        on_side = rays.origins[:, axis] == 0
        rays = rays.with_seams(rays.origins[on_side & has_room], direction=sign * (1j if along == 1 else 1))
    return rays


def _go_straight_on(rays: _Rays, ones: Integers, others: Integers, is_fixed: Mask) -> Mask:
    """Mark the pairs of rays that make one smooth curve, with the same kind of condition on both."""
    is_straight = np.abs(rays.directions[ones] + rays.directions[others]) < _TUNING.straight
    labels = rays.labels[ones]
    is_one_curve = (labels == SEAM) | (labels == rays.labels[others]) | (rays.lengths[ones] < _TUNING.short_piece)
    return is_straight & is_one_curve & (is_fixed[ones] == is_fixed[others])


def _powers_of_fans(equation: PlaneEquation, rays: _Rays, fans: Integers, is_fixed: Mask) -> Singularities:
    """Find the least power at some vertices that have equally many rays.

    Each row of `fans`, (vertices, rays), has the numbers of the rays that leave one vertex.
    """
    # The wedges run anticlockwise, from the wall that starts at the vertex if there is one.
    starts_wall = rays.is_wall[fans] & rays.is_start[fans]
    first = np.take_along_axis(fans, starts_wall.argmax(axis=1)[:, None], axis=1)
    angles = np.angle(rays.directions[fans] / rays.directions[first]) % (2 * np.pi)
    closes_slit = (angles < _ROUNDING) & rays.is_wall[fans]
    angles = np.where(fans == first, 0, np.where(closes_slit, 2 * np.pi, angles))
    order = angles.argsort(axis=1)
    fans = np.take_along_axis(fans, order, axis=1)
    angles = np.take_along_axis(angles, order, axis=1)

    # Inside the domain a last wedge closes the circle. On the boundary that wedge is empty.
    on_boundary = rays.is_wall[fans[:, 0]]
    angles = np.column_stack([angles, np.where(on_boundary, angles[:, -1], 2 * np.pi)])
    openings = np.diff(angles)
    sides = rays.directions[first] * np.exp(1j * angles)
    bisectors = rays.directions[first] * np.exp(1j * (angles[:, :-1] + openings / 2))

    reach = np.minimum(_TUNING.inside, _TUNING.share_of_ray * rays.lengths[fans].min(axis=1, keepdims=True))
    inner_points = rays.origins[first] + reach[..., None] * np.stack([bisectors.real, bisectors.imag], axis=-1)
    for axis in equation.periodic:
        inner_points[..., axis] %= equation.domain.bounds[1, axis]
    wedges = _wedges(equation, inner_points, sides, openings)
    powers = _least_powers(wedges, on_boundary, first_fixed=is_fixed[fans[:, 0]], last_fixed=is_fixed[fans[:, -1]])
    return Singularities(rays.origins[fans[:, 0]], powers)


def _wedges(equation: PlaneEquation, inner_points: Floats, sides: Floats, openings: Floats) -> _Wedges:
    """Describe n wedges at each vertex, from a point in each, the n + 1 directions of their `sides`, and their angles.

    An empty wedge, or one without diffusion, is given numbers that change nothing.
    """
    physical = equation.frame.physical(inner_points)
    a11, a12 = (entry(physical) for entry in equation.a[0])
    a22 = equation.a[1][1](physical)
    with np.errstate(all="ignore"):
        conductances = np.broadcast_to(np.sqrt(a11 * a22 - a12**2), openings.shape)

        def mapped(directions: Floats) -> Floats:
            """Apply L^-1, up to a positive factor."""
            return conductances * directions.real + 1j * (a11 * directions.imag - a12 * directions.real)

        ratios = mapped(sides[:, 1:]) / mapped(sides[:, :-1])
        # The map changes an angle by less than pi, which picks the branch of the logarithm.
        mapped_openings = openings + np.angle(ratios * np.exp(-1j * openings))
        logarithms = np.log(np.abs(ratios)) + 1j * mapped_openings
        is_real = (openings > _TUNING.least_angle) & (conductances > 0)
    return _Wedges(np.where(is_real, conductances, 1), np.where(is_real, logarithms, 0))


def _transfer(wedges: _Wedges, powers: Floats) -> Floats:
    """Return the matrices that take (u, psi) through all the wedges of a vertex: (vertices, trials, 2, 2).

    `powers` are (vertices, trials). psi is in units of the first wedge's conductance.
    """
    relative = wedges.conductances / wedges.conductances[:, :1]
    transfer = np.eye(2)
    for conductance, logarithm in zip(relative.T[..., None], wedges.logarithms.T[..., None], strict=True):
        factor = np.exp(powers * logarithm)
        entries = [factor.real, -factor.imag / conductance, factor.imag * conductance, factor.real]
        transfer = np.stack(entries, axis=-1).reshape(*factor.shape, 2, 2) @ transfer
    return transfer


def _least_powers(wedges: _Wedges, on_boundary: Mask, first_fixed: Mask, last_fixed: Mask) -> Floats:
    """Return for each vertex the least power at which (u, psi) comes back to itself round the vertex.

    At a vertex `on_boundary` it must instead meet the conditions on the first and the last wall. Each of those is
    Dirichlet's if it is marked as fixed.
    """
    vertices = np.arange(len(on_boundary))
    # Of (u, psi), one component is free on the first wall, and one must vanish on the last.
    free = np.where(first_fixed, 1, 0)
    vanishing = np.where(last_fixed, 0, 1)

    def mismatch(powers: Floats) -> Floats:
        transfer = _transfer(wedges, powers)
        return np.where(
            on_boundary[:, None], transfer[vertices, :, vanishing, free], np.linalg.det(transfer - np.eye(2))
        )

    first_trials = np.geomspace(_TUNING.least_power, _TUNING.greatest_power, _TUNING.first_trials)
    trials = np.tile(first_trials, (len(vertices), 1))
    has_root = np.ones(len(vertices), dtype=bool)
    for _ in range(_TUNING.rounds):
        is_positive = mismatch(trials) > 0
        is_past_root = is_positive[:, 1:] != is_positive[:, :1]
        has_root &= is_past_root.any(axis=1)
        before_root = is_past_root.argmax(axis=1)
        low = trials[vertices, before_root]
        high = trials[vertices, before_root + 1]
        trials = np.linspace(low, high, _TUNING.parts + 1, axis=1)
    return np.where(has_root, trials[:, _TUNING.parts // 2], _TUNING.greatest_power)
