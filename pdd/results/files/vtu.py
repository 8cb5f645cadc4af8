"""solution.vtu, compressed, and written one subdomain at a time. meshio's writer would need the whole field in memory.

A file is a single piece, as some readers (meshio among them) drop the cells of all but one.
"""

import base64
import tempfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from solvers.arrays import Floats, Integers

_CELL_TYPES = {3: 5, 8: 12}  # VTK's numbers, by the number of corners
_TYPES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}
_BLOCK = 3 * 2**16  # bytes that are compressed together, or encoded; base64 turns three into four
_OPENING = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64"{}>\n'
Layout = dict[str, dict[str, str]]  # the XML attributes of each array, by section and name


@dataclass(frozen=True)
class Cells:
    """The `corners` of triangles (m, 3) on `points` (n, 2), or of hexahedra (m, 8) on points (n, 3), with `fields`
    (n,) or (n, 3), in the user's units."""

    points: Floats
    corners: Integers
    fields: dict[str, Floats]
    subdomain: int = 0


def on_grid(x: Floats, y: Floats, fields: Mapping[str, Floats]) -> Cells:
    """For `fields` (x, y)."""
    points, numbers = (
        np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1),
        np.arange(len(x) * len(y)).reshape(len(x), -1),
    )
    corners = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]], axis=-1)
    flat = {name: each.ravel() for name, each in fields.items()}
    return Cells(points.reshape(-1, 2), corners[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3), flat)


class _Array:
    """Its compressed blocks wait in a `spool`, as their sizes must come first."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool, self._rest, self._sizes = spool, bytearray(), list[int]()

    def extend(self, values: Floats) -> None:
        self._rest += values.tobytes()
        while len(self._rest) > _BLOCK:
            self._compress()

    def _compress(self) -> None:
        self._sizes.append(self._spool.write(zlib.compress(self._rest[:_BLOCK], 1)))
        del self._rest[:_BLOCK]

    def copy_to(self, file: IO[str]) -> None:
        last = len(self._rest)
        self._compress()
        header = np.array([len(self._sizes), _BLOCK, last, *self._sizes], dtype="<u8")
        file.write(base64.b64encode(header.tobytes()).decode())
        self._spool.seek(0)
        while chunk := self._spool.read(_BLOCK):
            file.write(base64.b64encode(chunk).decode())


def write(path: Path, surfaces: Iterable[Cells]) -> Layout:
    with ExitStack() as stack:
        arrays, layout, points, cells = dict[str, _Array](), Layout(), 0, 0
        for surface in surfaces:
            count, size = surface.corners.shape
            sections: dict[str, dict[str, Floats]] = {
                "Points": {"Points": np.pad(surface.points, ((0, 0), (0, 3 - surface.points.shape[1])))},
                "Cells": {
                    "connectivity": surface.corners + points,
                    "offsets": size * (cells + np.arange(1, count + 1)),
                    "types": np.full(count, _CELL_TYPES[size], dtype=np.uint8),
                },
                "PointData": surface.fields,
                "CellData": {"subdomain": np.full(count, surface.subdomain, dtype=np.int32)},
            }
            for section, name, values in ((key, *pair) for key, each in sections.items() for pair in each.items()):
                if name not in arrays:
                    arrays[name] = _Array(stack.enter_context(tempfile.TemporaryFile(dir=path.parent)))
                    vectors = ' NumberOfComponents="3"' * (section != "Cells" and values.ndim > 1)
                    layout.setdefault(section, {})[name] = f'type="{_TYPES[values.dtype.name]}" Name="{name}"{vectors}'
                arrays[name].extend(values)
            points, cells = points + len(surface.points), cells + count

        file = stack.enter_context(path.open("w", encoding="ascii"))
        file.write(_OPENING.format("UnstructuredGrid", ' compressor="vtkZLibDataCompressor"'))
        file.write(f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n')
        for section, attributes in layout.items():
            file.write(f"<{_tag(section, attributes)}>\n")
            for name, text in attributes.items():
                file.write(f'<DataArray {text} format="binary">')
                arrays[name].copy_to(file)
                file.write("</DataArray>\n")
            file.write(f"</{section}>\n")
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
    return layout


def write_index(path: Path, layout: Layout, parts: Sequence[str]) -> None:
    """A .pvtu file, which ParaView opens as the whole of these files with this `layout`."""
    lines = [_OPENING.format("PUnstructuredGrid", "") + '<PUnstructuredGrid GhostLevel="0">']
    for section, attributes in ((key, each) for key, each in layout.items() if key != "Cells"):
        arrays = (f"<PDataArray {text}/>" for text in attributes.values())
        lines += [f"<P{_tag(section, attributes)}>", *arrays, f"</P{section}>"]
    lines += [*(f'<Piece Source="{each}"/>' for each in parts), "</PUnstructuredGrid>", "</VTKFile>", ""]
    path.write_text("\n".join(lines), encoding="ascii")


def _tag(section: str, arrays: Mapping[str, str]) -> str:
    return section + f' Scalars="{next(iter(arrays))}"' * (section == "PointData")
