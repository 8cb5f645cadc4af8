"""From the user's outline and holes to a checked Shape."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import shapely

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.boxes import box_corners
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import Edges
from solvers.geometry.shapes import Shape

_ARCS = 16  # in a circle; a multiple of four, so that each is monotone in x and y
_CLEARANCE = 1e-7  # between loops, as a share of the domain
MOST_EDGES = 100_000


@dataclass(frozen=True)
class Polygon:
    """`points` in either orientation; the first may be repeated at the end. `tags` name the edge from each point."""

    points: Sequence[Sequence[float]]
    _: KW_ONLY
    tags: Sequence[str | int | Sequence[str | int]] | None = None


Outline = Box | Ball | Polygon


def make_shape(outer: Outline, holes: Sequence[Outline]) -> Shape:
    tags: dict[tuple[str, ...], int] = {(): 0}
    keys = ["domain.polygon", *(f"domain.holes[{k}]" for k in range(len(holes)))]
    loops = [
        _loop(each, key, number, tags) for number, (each, key) in enumerate(zip([outer, *holes], keys, strict=True))
    ]
    figures = [_figure(each, loop) for each, loop in zip([outer, *holes], loops, strict=True)]
    gap = _CLEARANCE * np.ptp(loops[0].starts, axis=0).max()
    for key, figure in zip(keys[1:], figures[1:], strict=True):
        if not figures[0].contains(figure) or figures[0].boundary.distance(figure) <= gap:
            raise InputError(
                key, "is not wholly inside the domain. For a notch in the boundary, make the outline a polygon"
            )
    for first, second in shapely.STRtree(figures[1:]).query(np.array(figures[1:], dtype=object), "dwithin", gap).T:
        if first < second:
            raise InputError(keys[second + 1], f"touches or overlaps {keys[first + 1]}; merge them into one polygon")
    columns = ("starts", "ends", "centres", "radii", "loops", "labels")
    return Shape(Edges(*(np.concatenate([getattr(loop, name) for loop in loops]) for name in columns)), list(tags))


def _figure(outline: Outline, loop: Edges) -> shapely.Polygon:
    if isinstance(outline, Ball):  # a little too large for a hole, so that a tangent counts as touching
        return shapely.Point(outline.center).buffer(outline.radius * (1 + 3e-7 * (loop.radii[0] < 0)), quad_segs=1024)
    return shapely.Polygon(loop.starts)


def _loop(outline: Outline, key: str, number: int, tags: dict[tuple[str, ...], int]) -> Edges:
    """The outer loop, number 0, runs anticlockwise, and the holes clockwise."""
    if not isinstance(outline, Outline) or (not isinstance(outline, Polygon) and outline.bounds.shape != (2, 2)):
        raise InputError(key, f"expected a Box, a Ball or a Polygon in two dimensions; got {outline!r:.80}")
    centre, radius, turn = np.zeros(2), 0.0, -1 if number else 1
    if isinstance(outline, Ball):
        angles = turn * 2 * math.pi * np.arange(_ARCS) / _ARCS
        centre, radius = np.array(outline.center), turn * outline.radius
        points = centre + outline.radius * np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
        labels = np.zeros(_ARCS, int)
    else:
        points, labels = _corners(
            outline if isinstance(outline, Polygon) else Polygon(box_corners(outline.bounds).tolist()), key, turn, tags
        )
    count = len(points)
    return Edges(
        points,
        np.roll(points, -1, axis=0),
        np.tile(centre, (count, 1)),
        np.full(count, radius),
        np.full(count, number),
        labels,
    )


def _corners(polygon: Polygon, key: str, turn: int, tags: dict[tuple[str, ...], int]) -> tuple[Floats, Integers]:
    """In a standard form, so that the same region gives the same bits however it was written."""
    points = checks.points(key, polygon.points, 2)
    if not np.isfinite(points).all() or not 3 <= len(points) <= MOST_EDGES:
        raise InputError(key, f"needs from 3 to {MOST_EDGES:,} finite points")
    names = [tuple(map(str, each if checks.is_list(each) else [each])) for each in polygon.tags or ()]  # type: ignore[arg-type]
    size = np.ptp(points, axis=0).max()
    moves = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1) > 1e-12 * size
    if polygon.tags is not None and len(names) not in (len(points), len(points) - (not moves[-1])):
        raise InputError(key, f"has {len(points)} points and {len(names)} tags; give one for each edge")
    labels = np.array([tags.setdefault(each, len(tags)) for each in names + [()] * (len(points) - len(names))])[moves]
    points = points[moves]
    if len(points) < 3 or not (figure := shapely.Polygon(points)).is_valid:
        place = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(figure)) if len(points) > 2 else None
        near = f" near ({float(place[1]):g}, {float(place[2]):g})" if place else ""
        raise InputError(key, f"crosses or touches itself{near}, or has no area; list its corners in order round it")
    if figure.exterior.is_ccw != (turn > 0):
        points, labels = points[::-1], np.roll(labels[::-1], -1)
    into, out = ((points - np.roll(points, 1, axis=0)) @ [1, 1j], (np.roll(points, -1, axis=0) - points) @ [1, 1j])
    straight = np.abs((out * into.conj()).imag) < 1e-13 * max(size, np.abs(points).max()) * (np.abs(into) + np.abs(out))
    kept = ~straight | (labels != np.roll(labels, 1))
    points, labels = points[kept], labels[kept]
    first = int(np.lexsort(points.T)[0])
    return np.roll(points, -first, axis=0), np.roll(labels, -first)
