"""The outline and the boundary tags of a 2D mesh file. Its inner triangles are not used: subdomains get their own."""

import codecs
import contextlib
import io
import os
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from pdd.cases.reading import decode
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.outlines import Polygon

_KEY = "domain.mesh"
_CORNERS = {"triangle": 3, "quad": 4}
_TAG_FIELDS = ("gmsh:physical", "medit:ref")


def read_mesh(path: str | os.PathLike[str]) -> tuple[Polygon, list[Polygon]]:
    """The outline and the holes of the region that a Gmsh file, or any other that meshio reads, covers."""
    mesh, name = _read(Path(path)), Path(path).name
    if any(block.dim == 3 for block in mesh.cells):
        raise InputError(_KEY, f"{name} is a 3D mesh, and only plane ones are solved")
    faces = [block.data[:, : _CORNERS.get(block.type.rstrip("0123456789"))] for block in mesh.cells if block.dim == 2]
    if not faces:
        raise InputError(
            _KEY, f"{name} has no triangles or quadrilaterals. In Gmsh, put the surface in a physical group too"
        )
    used = mesh.points[np.unique(np.concatenate([each.ravel() for each in faces]))]
    if not np.isfinite(used).all() or (used.shape[1] > 2 and np.ptp(used[:, 2]) > 1e-9 * np.ptp(used, axis=0).max()):
        raise InputError(_KEY, f"{name} does not lie in a plane of constant z")
    points, numbers = np.unique(mesh.points[:, :2], axis=0, return_inverse=True)  # some files repeat their points
    faces = [numbers[each] for each in faces]
    faces = [each[np.unique(np.sort(each, axis=1), axis=0, return_index=True)[1]] for each in faces]  # or their faces
    sides = np.sort(
        np.concatenate([np.stack([each, np.roll(each, -1, axis=1)], axis=-1).reshape(-1, 2) for each in faces])
    )
    sides, uses = np.unique(sides, axis=0, return_counts=True)
    tags, loops = _tags(mesh, numbers), _loops(sides[uses == 1], points, name)
    loops.sort(key=lambda loop: -shapely.Polygon(points[loop]).area)
    if not all(shapely.Polygon(points[loops[0]]).contains(shapely.Point(points[loop[0]])) for loop in loops[1:]):
        raise InputError(_KEY, f"{name} is in separate pieces; solve each on its own")
    outer, *holes = (
        Polygon(
            points[loop].tolist(),
            tags=[sorted(tags[frozenset(pair)]) for pair in zip(loop, loop[1:] + loop[:1], strict=True)],
        )
        for loop in loops
    )
    return outer, holes


def _read(path: Path) -> Any:
    import meshio

    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(_KEY, f"{path} cannot be read ({error.strerror})") from None
    if not data.strip():
        raise InputError(_KEY, f"{path.name} is empty; export the mesh again")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = decode(data, path.name).encode()
    try:
        # meshio prints, and exits, where it should raise.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if b"$MeshFormat" not in data[:4096]:
                return meshio.read(path)
            with tempfile.NamedTemporaryFile(suffix=".msh") as file:
                file.write(_tidy_gmsh(data))
                file.flush()
                return meshio.gmsh.read(file.name)
    except (Exception, SystemExit) as error:
        detail = f" ({type(error).__name__}: {error})" * (not isinstance(error, SystemExit))
        raise InputError(
            _KEY, f"{path.name} is broken, or not a mesh{detail}. Export it again, as Gmsh 2.2 or 4.1"
        ) from None


def _tidy_gmsh(data: bytes) -> bytes:
    """meshio needs bare lines, and in format 4.1 a physical group for every entity or for none."""
    data = data[data.index(b"$MeshFormat") :]
    version, binary = data.split(maxsplit=3)[1:3]
    if binary != b"0":
        return data
    lines = [line.strip() for line in data.splitlines() if line.strip()]
    if version == b"4.1" and b"$Entities" in lines:
        first = lines.index(b"$Entities") + 2
        point_count = int(lines[first - 1].split()[0])
        for number in range(first, lines.index(b"$EndEntities")):
            words, place = lines[number].split(), 4 if number - first < point_count else 7
            if words[place] == b"0":
                lines[number] = b" ".join([*words[:place], b"1 0", *words[place + 1 :]])
    return b"\n".join(lines) + b"\n"


def _tags(mesh: Any, numbers: Integers) -> defaultdict[frozenset[int], set[str]]:
    """The numbers and names of each tagged side."""
    names = {int(each[0]): name for name, each in mesh.field_data.items() if np.shape(each) == (2,) and each[1] == 1}
    integers = [
        key
        for key, blocks in mesh.cell_data.items()
        if np.asarray(blocks[0]).dtype.kind in "iu" and not key.startswith("gmsh:")
    ]
    field = next((key for key in (*_TAG_FIELDS, *integers) if key in mesh.cell_data), None)
    tags: defaultdict[frozenset[int], set[str]] = defaultdict(set)
    for index, block in enumerate(mesh.cells):
        sides = [frozenset(each) for each in numbers[block.data[:, :2]].tolist()] if block.dim == 1 else []
        for side, tag in zip(sides, np.ravel(mesh.cell_data[field][index]).tolist() if field else [], strict=False):
            tags[side] |= {str(tag), names.get(tag, str(tag))} if tag else set()
        for name, members in mesh.cell_sets.items():
            for member in (
                members[index] if sides and not name.startswith("gmsh:") and members[index] is not None else ()
            ):
                tags[sides[member]].add(name)
    return tags


def _loops(sides: Integers, points: Floats, name: str) -> list[list[int]]:
    neighbours: defaultdict[int, list[int]] = defaultdict(list)
    for first, second in sides.tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    for vertex in (vertex for vertex, others in neighbours.items() if len(others) != 2):
        raise InputError(
            _KEY, f"the boundary of {name} pinches at {points[vertex].tolist()}; its cells must meet along whole sides"
        )
    loops = []
    while neighbours:
        start, (following, _) = neighbours.popitem()
        loops.append([start])
        while following != start:
            loops[-1].append(following)
            following = next(each for each in neighbours.pop(following) if each != loops[-1][-2])
    if not loops:
        raise InputError(_KEY, f"{name} has no boundary")
    return loops
