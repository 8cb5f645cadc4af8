"""Read a mesh file of any format as points and blocks of cells, with all the tags of each cell.

A *tag* is the number or the name of a group of cells, as text. meshio does the reading, except of STL and OBJ files
and of the groups in a Gmsh file.

A *block* is some cells of one shape and order. `groups` gives the numbers of the physical groups of each Gmsh entity (a
point, curve, surface or volume), by its dimension and number. It is empty unless the file is of Gmsh's format 4.
"""

import codecs
import contextlib
import io
import string
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdd.cases.meshes import facet_files
from pdd.cases.meshes.gmsh_entities import Groups, without_entities
from pdd.text import decode
from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError

KEY = "domain.mesh"
_TAG_FIELDS = ("gmsh:physical", "medit:ref")  # meshio's names for the cell data that hold the numbers of groups
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_GMSH_HEADING = b"$MeshFormat"
_HEADING_WITHIN = 4096  # a Gmsh file has its heading within so many bytes of the start, perhaps after comments
_PARAMETRIC = "holds parametric coordinates; save it with Mesh.SaveParametric = 0"
# The headings of parts of valid Gmsh files that cannot be read, with what to tell the user.
_UNREAD = {
    b"$PartitionedEntities": "is partitioned; save it whole, without -part",
    b"$ParametricNodes": _PARAMETRIC,
    b"$NOD\n": "has Gmsh's format 1; save it in format 2.2 or 4.1",
}


@dataclass(frozen=True)
class CellBlock:
    """Cells of one `shape` and order, such as all the quadratic triangles of one surface.

    `shape` is meshio's name without the count of nodes. `nodes` (cells, n) are the numbers of each cell's points, with
    the corners first. `tags` has, for each tag, a mask of the cells that have it.
    """

    shape: str
    dimension: int
    nodes: Integers
    tags: dict[str, Mask]


def read_blocks(path: Path) -> tuple[Floats, list[CellBlock]]:
    """Return the points of a mesh file, (n, 2) or (n, 3), and its cells of every dimension. Raise InputError."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(KEY, f"{path} cannot be read ({error.strerror})") from None
    if not data.strip():
        raise InputError(KEY, f"{path.name} is empty; export the mesh again")
    if path.suffix.lower() in (".stl", ".obj"):
        return _read_facets(path, data)

    mesh, groups = _read_with_meshio(path, data)
    blocks = []
    for index, cells in enumerate(mesh.cells):
        shape = cells.type.rstrip(string.digits)
        blocks.append(CellBlock(shape, cells.dim, cells.data.astype(int), _tags(mesh, index, groups)))
    points = facet_files.as_typed(mesh.points)  # in double precision, where a single-precision 0.7 becomes 0.7 again
    return points, blocks


def _tags(mesh: Any, index: int, groups: Groups) -> dict[str, Mask]:
    """Return the tags of block `index` of a meshio `mesh`, each with the mask of its cells."""
    cells = mesh.cells[index]
    tags: dict[str, Mask] = defaultdict(lambda: np.zeros(len(cells.data), dtype=bool))
    names = _group_names(mesh, cells.dim)
    for number, members in _numbered_groups(mesh, index, groups):
        tags[str(number)] |= members
        if number in names:
            tags[names[number]] |= members
    for name, members_by_block in mesh.cell_sets.items():
        if name.startswith("gmsh:"):
            continue
        members = members_by_block[index]
        if members is not None and len(members):
            tags[name][members] = True
    return dict(tags)


def _group_names(mesh: Any, dimension: int) -> dict[int, str]:
    """Return the names of the groups of one `dimension`, by number. meshio gives each as (number, dimension)."""
    names = {}
    for name, entry in mesh.field_data.items():
        if np.shape(entry) == (2,):
            number, group_dimension = entry
            if int(group_dimension) == dimension:
                names[int(number)] = name
    return names


def _numbered_groups(mesh: Any, index: int, groups: Groups) -> list[tuple[int, Mask]]:
    """Return the number of each group that cells of block `index` are in, with a mask of those. Numbers may repeat."""
    field = "gmsh:geometrical" if groups else _tag_field(mesh)
    if field is None:
        return []
    values = np.ravel(mesh.cell_data[field][index])
    numbered = []
    for value in np.unique(values).tolist():
        numbers = groups.get((mesh.cells[index].dim, value), []) if groups else [value]
        # The number 0 stands for no group, and a minus sign only orients a member of a group.
        numbered += [(abs(number), values == value) for number in numbers if number != 0]
    return numbered


def _tag_field(mesh: Any) -> str | None:
    """Return the name of the cell data that hold the numbers of groups: a known one, or else the first of integers."""
    for name in _TAG_FIELDS:
        if name in mesh.cell_data:
            return name
    for name, values_by_block in mesh.cell_data.items():
        if not name.startswith("gmsh:") and np.asarray(values_by_block[0]).dtype.kind in "iu":
            return name
    return None


def _read_facets(path: Path, data: bytes) -> tuple[Floats, list[CellBlock]]:
    """Read an STL or an OBJ file, whose contents are `data`."""
    is_stl = path.suffix.lower() == ".stl"
    try:
        if is_stl and facet_files.is_binary_stl(data):
            facets = facet_files.binary_stl(data)
        else:
            encoding = "utf-16" if data.startswith(_UTF16_MARKS) else "utf-8-sig"
            text = "\n".join(data.decode(encoding, "replace").splitlines())
            facets = facet_files.text_stl(text) if is_stl else facet_files.obj(text)
    except ValueError as error:
        raise InputError(KEY, f"{path.name} is broken, or not a mesh ({error}). Export it again") from None

    blocks = []
    for group in facets.groups:
        face_count, corner_count = group.nodes.shape
        shape = {3: "triangle", 4: "quad"}.get(corner_count, "polygon")
        tags = {tag: np.ones(face_count, dtype=bool) for tag in group.tags}
        blocks.append(CellBlock(shape, dimension=2, nodes=group.nodes, tags=tags))
    return facets.points, blocks


def _read_with_meshio(path: Path, data: bytes) -> tuple[Any, Groups]:
    """Return meshio's mesh of a file whose contents are `data`, and the groups of its entities if it is from Gmsh 4."""
    import meshio

    if data.startswith(_UTF16_MARKS):
        data = decode(data, path.name).encode()
    for heading, reason in _UNREAD.items():
        if heading in data:
            raise InputError(KEY, f"{path.name} {reason}")
    try:
        # meshio prints, and exits, where it should raise.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if _GMSH_HEADING not in data[:_HEADING_WITHIN]:
                return meshio.read(path), {}
            data, groups = without_entities(data[data.index(_GMSH_HEADING) :])
            with tempfile.NamedTemporaryFile(suffix=".msh") as file:
                file.write(data)
                file.flush()
                return meshio.gmsh.read(file.name), groups
    except (Exception, SystemExit) as error:
        raise InputError(KEY, f"{path.name} {_why_unread(error, data)}") from None


def _why_unread(error: BaseException, data: bytes) -> str:
    """Return what to tell the user of a file with these `data`, on which meshio failed with this `error`."""
    if "parametric" in str(error):
        return _PARAMETRIC
    if isinstance(error, KeyError) and data.rstrip().endswith(b"$EndElements"):
        return f"has elements of Gmsh's type {error.args[0]}, which are not read; use complete ones, or order 2"
    detail = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {error})"
    return f"is broken, or not a mesh{detail}. Export it again, as Gmsh 2.2 or 4.1, or STL"
