"""From the user's outline and holes to a checked Shape."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import shapely

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.boxes import box_corners
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import Edges
from solvers.geometry.shapes import Shape
from solvers.geometry.slits import open_slits
from solvers.geometry.surfaces.solid import Surface

_CLEARANCE = 1e-7  # between loops, as a share of the domain
MOST_EDGES = 100_000
FOR_POINTS = (
    'For u at chosen places in a solid of any shape, use kind = "points"; in Python, pdd.Points and pdd.read_surface'
)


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
    """The outline of a mesh file. `regions` are its groups of cells by tag, each as the loops that bound it.

    `inner_tags` are those of sides that are not on the boundary, each with a point of one. `notes` are for the user.
    """

    _: KW_ONLY
    regions: Mapping[str, Sequence[Sequence[Sequence[float]]]] = field(default_factory=dict)
    inner_tags: Mapping[str, Sequence[float]] = field(default_factory=dict)
    notes: Sequence[str] = ()


Outline = Box | Ball | Polygon


def refuse_inner_tag(outline: Outline, tag: object, key: str) -> None:
    """A condition or a flux on such a tag would leave out some of its sides."""
    if isinstance(outline, MeshOutline) and tag is not None and (point := outline.inner_tags.get(str(tag))):
        raise InputError(
            key,
            f"'{tag}' has sides that are not on the boundary, as at ({point[0]:.6g}, {point[1]:.6g}). For an electrode "
            "or a barrier there, make that curve a crack in the mesh, or a slit in domain.holes that `where` picks out",
        )


def make_shape(outer: Outline, holes: Sequence[Outline]) -> Shape:
    """Slits are still closed in it: `open_slits` must follow before any point is tested against it."""
    tags: dict[tuple[str, ...], int] = {(): 0}
    outlines, keys = [outer, *holes], ["domain.polygon", *(f"domain.holes[{k}]" for k in range(len(holes)))]
    loops = [loop_of(each, key, k > 0, tags) for k, (each, key) in enumerate(zip(outlines, keys, strict=True))]
    size = np.ptp(loops[0].starts, axis=0).max()
    figures, gap = [_figure(*each, size) for each in zip(outlines, loops, keys, strict=True)], _CLEARANCE * size
    shapely.prepare([figures[0], rim := figures[0].boundary])
    for key, figure in zip(keys[1:], figures[1:], strict=True):
        if not figures[0].contains(figure) or rim.dwithin(figure, gap):
            raise InputError(
                key, "is not wholly inside the domain. For a notch in the boundary, make the outline a polygon"
            )
    for first, second in shapely.STRtree(figures[1:]).query(np.array(figures[1:], dtype=object), "dwithin", gap).T:
        if first < second:
            raise InputError(keys[second + 1], f"touches or overlaps {keys[first + 1]}; merge them into one polygon")
    return Shape(Edges.joined(loops), list(tags))


def _figure(outline: Outline, loop: Edges, key: str, size: float) -> shapely.Polygon:
    if isinstance(outline, Ball):  # a little too large for a hole, so that a tangent counts as touching
        return shapely.Point(outline.center).buffer(outline.radius * (1 + 3e-7 * (loop.radii[0] < 0)), quad_segs=1024)
    # Far from the origin, the usual opening of a slit would be lost to rounding.
    points = open_slits(loop.rescaled(loop.starts[0], 1), size).starts
    if len(points) < 3 or not shapely.Polygon(points).is_valid:
        place = (
            re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(shapely.Polygon(points))) if len(points) > 2 else None
        )
        near = " near ({:g}, {:g})".format(*np.array(place.groups(), dtype=float) + loop.starts[0]) if place else ""
        raise InputError(key, f"crosses or touches itself{near}, or has no area; list its corners in order round it")
    return shapely.Polygon(points + loop.starts[0])


def loop_of(outline: Outline, key: str, clockwise: bool, tags: dict[tuple[str, ...], int]) -> Edges:
    """Its labels number the `tags`, which get any that are new."""
    if isinstance(outline, Surface):
        raise InputError(key, f"a surface of triangles can only be the whole domain of point values. {FOR_POINTS}")
    if not isinstance(outline, Outline) or (not isinstance(outline, Polygon) and outline.bounds.shape != (2, 2)):
        raise InputError(key, f"expected a Box, a Ball or a Polygon in two dimensions; got {outline!r:.80}")
    if isinstance(outline, Ball):
        return Edges.circles(np.array(outline.center), np.array([-1.0 if clockwise else 1.0]) * outline.radius)
    polygon = outline if isinstance(outline, Polygon) else Polygon(box_corners(outline.bounds).tolist())
    points, labels = _corners(polygon, key, clockwise, tags)
    return Edges.segments(points, np.roll(points, -1, axis=0), labels=labels)


def _corners(polygon: Polygon, key: str, clockwise: bool, tags: dict[tuple[str, ...], int]) -> tuple[Floats, Integers]:
    """In a standard form, so that the same region gives the same bits however it was written."""
    points = checks.points(key, polygon.points, 2)
    if not np.isfinite(points).all() or not 3 - clockwise <= len(points) <= MOST_EDGES:
        raise InputError(key, f"needs from 3 to {MOST_EDGES:,} finite points" + ", or 2 for a slit" * clockwise)
    names = [tuple(map(str, each if checks.is_list(each) else [each])) for each in polygon.tags or ()]  # type: ignore[arg-type]
    size = np.ptp(points, axis=0).max()
    moves = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1) > 1e-12 * size
    if polygon.tags is not None and len(names) not in (len(points), len(points) - (not moves[-1])):
        raise InputError(key, f"has {len(points)} points and {len(names)} tags; give one for each edge")
    labels = np.array([tags.setdefault(each, len(tags)) for each in names + [()] * (len(points) - len(names))])[moves]
    points = points[moves]
    if len(points) < 2:
        raise InputError(key, "has no area; list its corners in order round it")
    offsets = (points - points[0]) @ [1, 1j]
    area = (offsets.conj() * np.roll(offsets, -1)).imag.sum()
    if abs(area) > 1e-13 * size**2 and (area < 0) != clockwise:
        points, labels = points[::-1], np.roll(labels[::-1], -1)
    into, out = ((points - np.roll(points, 1, axis=0)) @ [1, 1j], (np.roll(points, -1, axis=0) - points) @ [1, 1j])
    straight = np.abs((out * into.conj()).imag) < 1e-13 * max(size, np.abs(points).max()) * (np.abs(into) + np.abs(out))
    kept = ~straight | ((out * into.conj()).real < 0) | (labels != np.roll(labels, 1))
    points, labels = points[kept], labels[kept]
    first = int(np.lexsort(points.T)[0])
    return np.roll(points, -first, axis=0), np.roll(labels, -first)
