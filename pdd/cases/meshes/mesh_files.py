"""Mesh files as blocks of cells with all their tags. meshio reads them, but keeps only one group of a Gmsh entity."""

import codecs
import contextlib
import io
import struct
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdd.cases.meshes import facet_files
from pdd.text import decode
from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError

KEY = "domain.mesh"
_TAG_FIELDS = ("gmsh:physical", "medit:ref")
_UNREAD = {  # parts of valid Gmsh files
    b"$PartitionedEntities": "is partitioned; save it whole, without -part",
    b"$ParametricNodes": "holds parametric coordinates; save it with Mesh.SaveParametric = 0",
    b"$NOD\n": "has Gmsh's format 1; save it in format 2.2 or 4.1",
}
Groups = dict[tuple[int, int], list[int]]  # the physical groups of each entity, by its dimension and number


@dataclass(frozen=True)
class CellBlock:
    """Cells of one `shape`, as the `nodes` (cells, n) of each. `tags` say which cells have each number or name."""

    shape: str
    dimension: int
    nodes: Integers
    tags: dict[str, Mask]


def read_blocks(path: Path) -> tuple[Floats, list[CellBlock]]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(KEY, f"{path} cannot be read ({error.strerror})") from None
    if not data.strip():
        raise InputError(KEY, f"{path.name} is empty; export the mesh again")
    if path.suffix.lower() in (".stl", ".obj"):
        return _read_facets(path, data)
    mesh, groups = _read(path, data)
    names = {(int(each[1]), int(each[0])): name for name, each in mesh.field_data.items() if np.shape(each) == (2,)}
    numbered = (key for key, each in mesh.cell_data.items() if np.asarray(each[0]).dtype.kind in "iu")
    fields = (*_TAG_FIELDS, *(key for key in numbered if not key.startswith("gmsh:")))
    field, blocks = next((key for key in fields if key in mesh.cell_data), None), []
    for index, cells in enumerate(mesh.cells):
        tags: dict[str, Mask] = defaultdict(partial(np.zeros, len(cells.data), dtype=bool))
        given = np.ravel(mesh.cell_data["gmsh:geometrical" if groups else field][index] if groups or field else 0)
        for each in np.unique(given).tolist():
            # A minus sign only orients a member of a group.
            for number in (abs(tag) for tag in (groups.get((cells.dim, each), []) if groups else [each]) if tag):
                for name in {str(number), names.get((cells.dim, number), str(number))}:
                    tags[name] |= given == each
        for name, members in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and members[index] is not None and len(members[index]):
                tags[name][members[index]] = True
        blocks.append(CellBlock(cells.type.rstrip("0123456789"), cells.dim, cells.data.astype(int), dict(tags)))
    return facet_files.as_typed(mesh.points), blocks


def _read_facets(path: Path, data: bytes) -> tuple[Floats, list[CellBlock]]:
    try:
        if (stl := path.suffix.lower() == ".stl") and facet_files.is_binary_stl(data):
            points, runs = facet_files.binary_stl(data)
        else:
            wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            text = "\n".join(data.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines())
            points, runs = facet_files.text_stl(text) if stl else facet_files.obj(text)
    except ValueError as error:
        raise InputError(KEY, f"{path.name} is broken, or not a mesh ({error}). Export it again") from None
    shapes = {3: "triangle", 4: "quad"}
    return points, [
        CellBlock(
            shapes.get(nodes.shape[1], "polygon"), 2, nodes, {tag: np.ones(len(nodes), dtype=bool) for tag in tags}
        )
        for nodes, tags in runs
    ]


def _read(path: Path, data: bytes) -> tuple[Any, Groups]:
    import meshio

    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = decode(data, path.name).encode()
    for mark in (mark for mark in _UNREAD if mark in data):
        raise InputError(KEY, f"{path.name} {_UNREAD[mark]}")
    try:
        # meshio prints, and exits, where it should raise.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if b"$MeshFormat" not in data[:4096]:
                return meshio.read(path), {}
            data, groups = _without_entities(data[data.index(b"$MeshFormat") :])
            with tempfile.NamedTemporaryFile(suffix=".msh") as file:
                file.write(data)
                file.flush()
                return meshio.gmsh.read(file.name), groups
    except (Exception, SystemExit) as error:
        if "parametric" in str(error):
            raise InputError(KEY, f"{path.name} {_UNREAD[b'$ParametricNodes']}") from None
        if isinstance(error, KeyError) and data.rstrip().endswith(b"$EndElements"):
            reason = f"has elements of Gmsh's type {error.args[0]}, which are not read; use complete ones, or order 2"
            raise InputError(KEY, f"{path.name} {reason}") from None
        detail = f" ({type(error).__name__}: {error})" * (not isinstance(error, SystemExit))
        raise InputError(
            KEY, f"{path.name} is broken, or not a mesh{detail}. Export it again, as Gmsh 2.2 or 4.1, or STL"
        ) from None


def _without_entities(data: bytes) -> tuple[bytes, Groups]:
    """A Gmsh file as meshio can read it, with bare lines, and the groups that its entities were in."""
    version, binary, size = data.split(maxsplit=4)[1:4]
    if binary == b"0":
        data = b"\n".join(line.strip() for line in data.splitlines() if line.strip()) + b"\n"
    if version in (b"4", b"4.0"):  # which meshio would take for 4.1, and for which it asks for the point
        data, version = data.replace(b"\n" + version + b" ", b"\n4.0 ", 1), b"4.0"
    before, found, rest = data.partition(b"$Entities\n")
    if not found:
        return data, {}
    section, _, after = rest.partition(b"$EndEntities\n")
    words, stream = iter(section.split()), io.BytesIO(section)

    def take(kind: str, count: int) -> list[Any]:
        """Of the `kind` i, d or n: integers, reals or sizes."""
        if binary == b"0":
            return [(float if kind == "d" else int)(next(words)) for _ in range(count)]
        layout = f"={count}{kind.replace('n', 'Q' if size == b'8' else 'I')}"
        return list(struct.unpack(layout, stream.read(struct.calcsize(layout))))

    return before + after, _groups(take, point_box=6 if version == b"4.0" else 3)


def _groups(take: Callable[[str, int], list[Any]], point_box: int) -> Groups:
    groups = {}
    for dimension, count in enumerate(take("n", 4)):
        for _ in range(count):
            (number,), _ = take("i", 1), take("d", 6 if dimension else point_box)
            groups[dimension, number] = take("i", *take("n", 1))
            if dimension:
                take("i", *take("n", 1))  # the entities that bound it
    return groups
