"""Check the outline and the holes that the user gives, and turn them into a `Shape`.

An *outline* is a box, a disc or a polygon. It becomes a *loop* of edges with the domain on its left, so the outer
loop runs anticlockwise and that of a hole clockwise. The *size* of an outline is the longer side of its bounds.

A *slit* is where a loop runs along a line and back. It is *opened* by moving its two faces a little apart.
A *tag* is a name that the user gives to some sides, and an edge's *label* numbers its set of tags.
A *key* is the name of a setting in a case file, which an error quotes.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import numpy as np
import shapely

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.boxes import box_corners
from solvers.geometry.crossings import TOUCHING
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import Edges
from solvers.geometry.shapes import Shape
from solvers.geometry.slits import OPENING, open_slits
from solvers.geometry.surfaces.solid import Surface
from solvers.geometry.vectors import cross, length_of, signed_area

MOST_EDGES = 100_000  # of one polygon
FOR_POINTS = (
    'For u at chosen places in a solid of any shape, use kind = "points"; in Python, pdd.Points and pdd.read_surface'
)
_LIST_IN_ORDER = "list its corners in order round it"

# The label of each distinct set of tags that some edge has. Label 0 is for edges with no tag.
TagLabels: TypeAlias = dict[tuple[str, ...], int]


@dataclass(frozen=True)
class _Tolerances:
    """The distances below which parts of an outline count as touching, equal or straight."""

    # Two loops touch if they are nearer than this share of the domain's size. It is 50 times a slit's opening.
    clearance: float = 1e-7
    # A hole must reach across this share of the domain's size. The domain spans at least half a local unit, so the
    # arcs of such a circle are still twice as long as the distance at which points are merged.
    smallest_hole: float = 20 * TOUCHING
    # On average it must also be this share wide, which keeps its two sides twice that distance apart.
    thinnest_hole: float = 4 * TOUCHING
    # A corner repeats the one before it if it is nearer than this share of the size: some 5,000 roundings.
    repeated: float = 1e-12
    # A corner lies on the line through its neighbours if it is nearer than this share of the largest coordinate:
    # some 500 roundings.
    straight: float = 1e-13
    # A circle is tested as a polygon with so many sides in each quadrant, which strays by 3e-7 of the radius.
    quadrant_sides: int = 1024


_TOLERANCES = _Tolerances()


@dataclass(frozen=True)
class Polygon:
    """A polygon in the plane. Where it runs along a line and back it makes a slit; as a hole it may be just two points.

    Args:
        points: Its corners, in either orientation. The first may be repeated at the end.
        tags: For boundary conditions: a name, or several, for the side that starts at each point.

    Example:
        pdd.Polygon([(0, 0), (1, 0), (0, 1)], tags=["base", "slope", "wall"])
    """

    points: Sequence[Sequence[float]]
    _: KW_ONLY
    tags: Sequence[str | int | Sequence[str | int]] | None = None


@dataclass(frozen=True)
class MeshOutline(Polygon):
    """The outer boundary of a mesh file, with what else the file says of the region.

    `regions` maps the tag of each group of cells to the polygons that bound the group. `inner_tags` maps each tag
    that has a side off the boundary to a point of that side. `notes` are warnings for the user.
    """

    _: KW_ONLY
    regions: Mapping[str, Sequence[Sequence[Sequence[float]]]] = field(default_factory=dict)
    inner_tags: Mapping[str, Sequence[float]] = field(default_factory=dict)
    notes: Sequence[str] = ()


Outline = Box | Ball | Polygon


def refuse_inner_tag(outline: Outline, tag: object, key: str) -> None:
    """Raise InputError if a mesh's `tag` has sides off the boundary, which a condition or a flux would leave out."""
    if not isinstance(outline, MeshOutline) or tag is None:
        return
    if point := outline.inner_tags.get(str(tag)):
        raise InputError(
            key,
            f"'{tag}' has sides that are not on the boundary, as at ({point[0]:.6g}, {point[1]:.6g}). For an electrode "
            "or a barrier there, make that curve a crack in the mesh, or a slit in domain.holes that `where` picks out",
        )


def make_shape(outer: Outline, holes: Sequence[Outline]) -> Shape:
    """Return the region within `outer` less the `holes`, in the user's coordinates, or raise InputError.

    The two faces of each slit still coincide. Call `Shape.opened` before asking which side of them a point is on.
    """
    tags: TagLabels = {(): 0}
    outer_key = "domain.polygon"
    hole_keys = [f"domain.holes[{k}]" for k in range(len(holes))]
    outer_loop = loop_of(outer, outer_key, clockwise=False, tags=tags)
    hole_loops = [loop_of(hole, key, clockwise=True, tags=tags) for hole, key in zip(holes, hole_keys, strict=True)]

    size = np.ptp(outer_loop.starts, axis=0).max()
    outer_figure = _figure(outer_loop, outer_key, size)
    hole_figures = [_figure(loop, key, size) for loop, key in zip(hole_loops, hole_keys, strict=True)]
    for loop, key in zip(hole_loops, hole_keys, strict=True):
        _refuse_vanishing_hole(loop, key, size)
    _check_holes(outer_figure, hole_figures, hole_keys, size)
    return Shape(Edges.joined([outer_loop, *hole_loops]), list(tags))


def _refuse_vanishing_hole(loop: Edges, key: str, domain_size: float) -> None:
    """Raise InputError if a hole is so small or so thin that its corners would be merged, and the hole lost."""
    if np.ptp(loop.starts, axis=0).max() < _TOLERANCES.smallest_hole * domain_size:
        reason = f"is under {_TOLERANCES.smallest_hole:g} of the domain's size, which is too small to be resolved"
        raise InputError(key, f"{reason}; enlarge it, or shrink the domain")
    opened = _opened_near_origin(loop, domain_size)
    mean_width = 2 * abs(signed_area(opened.starts)) / opened.lengths.sum()
    if mean_width < _TOLERANCES.thinnest_hole * domain_size:
        reason = f"is thinner than {_TOLERANCES.thinnest_hole:g} of the domain's size, and so cannot be resolved"
        raise InputError(key, f"{reason}; draw it as a slit, which is a polygon that runs along a line and back")


def _opened_near_origin(loop: Edges, domain_size: float) -> Edges:
    """Move a loop to start at the origin, and open its slits. Far from there, rounding would close them again."""
    return open_slits(loop.rescaled(loop.starts[0], 1), domain_size)


def _check_holes(outer: shapely.Polygon, holes: list[shapely.Polygon], keys: list[str], size: float) -> None:
    """Raise InputError unless each hole lies inside `outer`, clear of its boundary and of the other holes."""
    clearance = _TOLERANCES.clearance * size
    wall = outer.boundary
    shapely.prepare([outer, wall])
    for key, hole in zip(keys, holes, strict=True):
        if not outer.contains(hole) or wall.dwithin(hole, clearance):
            raise InputError(
                key, "is not wholly inside the domain. For a notch in the boundary, make the outline a polygon"
            )
    close_pairs = shapely.STRtree(holes).query(np.array(holes, dtype=object), "dwithin", clearance)
    for first, second in close_pairs.T:
        if first < second:
            raise InputError(keys[second], f"touches or overlaps {keys[first]}; merge them into one polygon")


def _figure(loop: Edges, key: str, domain_size: float) -> shapely.Polygon:
    """Return the region within a `loop`, with its slits opened. Raise InputError if the loop crosses itself."""
    if loop.radii.any():
        return _disc_figure(loop.centres[0], loop.radii[0])
    origin = loop.starts[0]
    corners = _opened_near_origin(loop, domain_size).starts
    where = ""
    if len(corners) >= 3:
        figure = shapely.Polygon(corners)
        if figure.is_valid:
            return shapely.Polygon(corners + origin)
        if coordinates := re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(figure)):
            x, y = np.array(coordinates.groups(), dtype=float) + origin
            where = f" near ({x:g}, {y:g})"
    raise InputError(key, f"crosses or touches itself{where}, or has no area; {_LIST_IN_ORDER}")


def _disc_figure(centre: Floats, signed_radius: float) -> shapely.Polygon:
    """Return a polygon for a circle, whose radius is negative if it is a hole.

    The polygon is inscribed in an outer circle and circumscribed about a hole, so that a tangent counts as touching.
    """
    radius = abs(signed_radius)
    if signed_radius < 0:
        radius /= math.cos(math.pi / (4 * _TOLERANCES.quadrant_sides))
    return shapely.Point(centre).buffer(radius, quad_segs=_TOLERANCES.quadrant_sides)


def loop_of(outline: Outline, key: str, clockwise: bool, tags: TagLabels) -> Edges:
    """Check one `outline`, and return its loop of edges. A `clockwise` one is a hole, and so may be a slit.

    Each edge has the label that `tags` gives to its set of tags. Sets that are new are added to `tags`.
    """
    if isinstance(outline, Surface):
        raise InputError(key, f"a surface of triangles can only be the whole domain of point values. {FOR_POINTS}")
    is_plane = isinstance(outline, Polygon) or (isinstance(outline, Box | Ball) and outline.bounds.shape == (2, 2))
    if not is_plane:
        raise InputError(key, f"expected a Box, a Ball or a Polygon in two dimensions; got {outline!r:.80}")
    if isinstance(outline, Ball):
        radius = -float(outline.radius) if clockwise else float(outline.radius)
        return Edges.circles(np.array(outline.center), np.array([radius]))

    polygon = Polygon(box_corners(outline.bounds).tolist()) if isinstance(outline, Box) else outline
    corners, labels = _read_polygon(polygon, key, clockwise, tags)
    must_have_area = isinstance(outline, Polygon) and not clockwise
    if len(corners) < 2 or (must_have_area and _has_no_area(corners)):
        raise InputError(key, f"has no area; {_LIST_IN_ORDER}")
    corners, labels = _standard_form(corners, labels, clockwise)
    return Edges.segments(corners, np.roll(corners, -1, axis=0), labels=labels)


def _read_polygon(polygon: Polygon, key: str, is_hole: bool, tags: TagLabels) -> tuple[Floats, Integers]:
    """Return a polygon's (n, 2) corners without repeats, and the label of the side that starts at each."""
    corners = checks.points(key, polygon.points, 2)
    fewest = 2 if is_hole else 3
    if not np.isfinite(corners).all() or not fewest <= len(corners) <= MOST_EDGES:
        or_slit = ", or 2 for a slit" if is_hole else ""
        raise InputError(key, f"needs from 3 to {MOST_EDGES:,} finite points{or_slit}")

    side_lengths = np.linalg.norm(np.roll(corners, -1, axis=0) - corners, axis=1)
    is_side = side_lengths > _TOLERANCES.repeated * np.ptp(corners, axis=0).max()
    names = [_tag_names(given) for given in polygon.tags or ()]
    if len(names) == len(corners) - 1 and not is_side[-1]:
        names.append(())  # the last point only closes the polygon, and needs no tag
    if polygon.tags is None:
        names = [()] * len(corners)
    elif len(names) != len(corners):
        raise InputError(key, f"has {len(corners)} points and {len(names)} tags; give one for each edge")
    labels = np.array([tags.setdefault(side_names, len(tags)) for side_names in names])
    return corners[is_side], labels[is_side]


def _tag_names(given: Any) -> tuple[str, ...]:
    """Return the tags of one side, which the user gives as one name or number, or as a list of them."""
    if checks.is_list(given):
        return tuple(str(name) for name in given)
    return (str(given),)


def _straightness(corners: Floats) -> float:
    """Return how far the rounding of these (n, 2) `corners` may have moved one of them off a straight line."""
    return _TOLERANCES.straight * max(np.ptp(corners, axis=0).max(), np.abs(corners).max())


def _has_no_area(corners: Floats) -> bool:
    """Return whether a polygon is on average no wider than a slit, or than the rounding of its (n, 2) `corners`."""
    size = np.ptp(corners, axis=0).max()
    negligible = size * max(OPENING * size, _straightness(corners))
    if abs(signed_area(corners)) > negligible:
        return False
    # The signed areas of the two halves of a figure of eight cancel too. That fault has a message of its own.
    return len(corners) < 3 or shapely.make_valid(shapely.Polygon(corners - corners[0])).area <= negligible


def _standard_form(corners: Floats, labels: Integers, clockwise: bool) -> tuple[Floats, Integers]:
    """Rewrite a polygon so that the same region gives the same bits however it was written.

    The result runs in the direction asked for, has no corner in the middle of a straight side with one label, and
    starts at the lowest corner. `labels` belong to the sides that start at the `corners`, and are returned likewise.
    """
    area = signed_area(corners)
    size = np.ptp(corners, axis=0).max()
    has_direction = 2 * abs(area) > _TOLERANCES.straight * size**2  # a slit has none
    if has_direction and (area < 0) != clockwise:
        corners = corners[::-1]
        labels = np.roll(labels[::-1], -1)

    incoming = corners - np.roll(corners, 1, axis=0)
    outgoing = np.roll(corners, -1, axis=0) - corners
    in_line = np.abs(cross(incoming, outgoing)) < _straightness(corners) * (length_of(incoming) + length_of(outgoing))
    turns_back = (incoming * outgoing).sum(axis=1) < 0
    is_corner = ~in_line | turns_back | (labels != np.roll(labels, 1))
    corners = corners[is_corner]
    labels = labels[is_corner]

    lowest = int(np.lexsort(corners.T)[0])
    return np.roll(corners, -lowest, axis=0), np.roll(labels, -lowest)
