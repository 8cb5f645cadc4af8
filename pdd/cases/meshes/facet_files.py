"""Parse STL and OBJ files.

meshio refuses many such files that CAD programs write, drops their groups, and is slow on large ones.
The parsers here raise ValueError for a file that is broken.

A *facet*, or face, is a flat polygon of a surface. A *tag* is the name of a group of faces. A face's *nodes* are the
numbers of its corners among the points, from 0.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers

# A binary STL file has a title, the number of facets as a 32-bit integer, and then a record for each facet.
_TITLE_BYTES = 80
_HEADER_BYTES = _TITLE_BYTES + 4
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])

_SINGLE_DIGITS = 7  # the significant decimal digits of single precision
_LARGEST_EXACT_POWER = 22  # of ten, in double precision


class FaceGroup(NamedTuple):
    """Faces with the same number of corners and the same `tags`. `nodes` has the corners of each, (faces, corners)."""

    nodes: Integers
    tags: list[str]


class Facets(NamedTuple):
    """The (n, 3) `points` of a file, and its faces."""

    points: Floats
    groups: list[FaceGroup]


def is_binary_stl(data: bytes) -> bool:
    """Return whether an STL file's length fits its count of facets. Its title is no guide, as it may say "solid"."""
    count = int.from_bytes(data[_TITLE_BYTES:_HEADER_BYTES], "little")
    spare_bytes = len(data) - _HEADER_BYTES - count * _FACET.itemsize
    return count > 0 and 0 <= spare_bytes < _FACET.itemsize


def binary_stl(data: bytes) -> Facets:
    """Parse a binary STL file. Each triangle has three points of its own, and no tags."""
    count = (len(data) - _HEADER_BYTES) // _FACET.itemsize
    corners = np.frombuffer(data, _FACET, count=count, offset=_HEADER_BYTES)["corners"]
    triangles = np.arange(3 * count).reshape(-1, 3)
    return Facets(as_typed(corners.reshape(-1, 3)), [FaceGroup(triangles, tags=[])])


def as_typed(points: Floats) -> Floats:
    """Convert coordinates to double precision, as the short decimals that were typed where single precision hid them.

    A single-precision 0.7 becomes 0.7 and not 0.699999988, so that the condition z >= 0.7 holds there.
    """
    if points.dtype != np.float32:
        return points.astype(float)
    with np.errstate(all="ignore"):
        exact = points.astype(float)
        decimals = np.nan_to_num(_SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(exact))))
        powers_of_ten = 10.0 ** np.arange(_LARGEST_EXACT_POWER + 1)
        scales = powers_of_ten[np.clip(decimals, 0, _LARGEST_EXACT_POWER).astype(int)]
        rounded = np.round(exact * scales) / scales
        return np.where(rounded.astype(np.float32) == points, rounded, exact)


def text_stl(text: str) -> Facets:
    """Parse an STL file in text. The name of each solid in it becomes a tag."""
    # The split gives the text before the first solid, and then the name and the body of each.
    parts = re.split(r"(?im)^[ \t]*solid\b(.*)$", text)
    names = ["", *(name.strip() for name in parts[1::2])]
    bodies = [body.lower() for body in parts[::2]]

    points = []
    groups = []
    point_count = 0
    for name, body in zip(names, bodies, strict=True):
        corners = re.findall(r"^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)[ \t]*$", body, re.MULTILINE)
        if not corners:
            continue
        if len(corners) != 3 * body.count("endloop"):
            raise ValueError("a facet does not have three corners of three numbers")
        points.append(np.array(corners, dtype=float))
        triangles = point_count + np.arange(len(corners)).reshape(-1, 3)
        groups.append(FaceGroup(triangles, tags=[name] if name else []))
        point_count += len(corners)
    if not groups:
        raise ValueError("it holds no facets, or is cut short")
    return Facets(np.concatenate(points), groups)


def obj(text: str) -> Facets:
    """Parse a Wavefront OBJ file. The names of its groups, objects and materials become tags."""
    points: list[list[float]] = []
    names_in_force: dict[str, list[str]] = {}  # by the keyword that set them
    tags: tuple[str, ...] = ()
    faces = defaultdict(list)  # by their number of corners and their tags
    for line in text.replace("\\\n", " ").splitlines():
        words = line.partition("#")[0].split()
        if not words:
            continue
        keyword, *values = words
        if keyword == "v":
            x, y, z = map(float, values[:3])
            points.append([x, y, z])
        elif keyword == "f" and len(values) >= 3:
            # A corner is point/texture/normal. Points count from 1, or back from the latest if they are negative.
            numbers = [int(corner.partition("/")[0]) for corner in values]
            nodes = [number - 1 if number >= 0 else len(points) + number for number in numbers]
            faces[len(nodes), tags].append(nodes)
        elif keyword in ("g", "o", "usemtl"):
            names_in_force[keyword] = values if keyword == "g" else [" ".join(values)]
            tags = tuple(name for names in names_in_force.values() for name in names)
    groups = [FaceGroup(np.array(rows), list(group_tags)) for (_, group_tags), rows in faces.items()]
    return Facets(np.array(points).reshape(-1, 3), groups)
