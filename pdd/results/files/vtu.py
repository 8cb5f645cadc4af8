"""Writing fields in VTK's XML format for unstructured grids, compressed.

The cells are taken one subdomain at a time; meshio's writer would need the whole field in memory. A file has a single
<Piece>, since some readers (meshio among them) drop the cells of all pieces but one.
"""

import base64
import tempfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from pdd.results.cells import Cells
from solvers.arrays import Floats

_CELL_TYPES = {3: 5, 8: 12}  # VTK_TRIANGLE and VTK_HEXAHEDRON, by their numbers of corners
_DATA_TYPES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}
# Bytes that are compressed together, or encoded together. For a multiple of 3, base64 adds no padding between blocks.
_BLOCK = 3 * 2**16
_OPENING = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64"{}>\n'

# The XML attributes of each array of a file, as text: by its section, such as "PointData", and then by its name.
Layout: TypeAlias = dict[str, dict[str, str]]


class _CompressedArray:
    """One growing array. Its compressed blocks wait in a temporary file, since their sizes must be written first."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._uncompressed = bytearray()
        self._compressed_sizes: list[int] = []

    def extend(self, values: Floats) -> None:
        self._uncompressed += values.tobytes()
        while len(self._uncompressed) > _BLOCK:
            self._compress_block()

    def _compress_block(self) -> None:
        block = zlib.compress(self._uncompressed[:_BLOCK], level=zlib.Z_BEST_SPEED)
        self._spool.write(block)
        self._compressed_sizes.append(len(block))
        del self._uncompressed[:_BLOCK]

    def finish(self, file: IO[str]) -> None:
        """Write VTK's header of block sizes to `file`, and then the blocks, both in base64."""
        last_block_size = len(self._uncompressed)
        self._compress_block()
        sizes = self._compressed_sizes
        header = np.array([len(sizes), _BLOCK, last_block_size, *sizes], dtype="<u8")
        file.write(base64.b64encode(header.tobytes()).decode())
        self._spool.seek(0)
        while chunk := self._spool.read(_BLOCK):
            file.write(base64.b64encode(chunk).decode())


def write(path: Path, subdomains: Iterable[Cells]) -> Layout:
    """Write the cells of all the subdomains as one .vtu file, and return the layout of its arrays."""
    layout: Layout = {}
    arrays: dict[str, _CompressedArray] = {}
    point_count = 0
    cell_count = 0
    with ExitStack() as stack:
        for cells in subdomains:
            for section, section_arrays in _sections(cells, point_count, cell_count).items():
                for name, values in section_arrays.items():
                    if name not in arrays:
                        spool = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                        arrays[name] = _CompressedArray(spool)
                        layout.setdefault(section, {})[name] = _attributes(section, name, values)
                    arrays[name].extend(values)
            point_count += len(cells.points)
            cell_count += len(cells.corners)

        file = stack.enter_context(path.open("w", encoding="ascii"))
        file.write(_OPENING.format("UnstructuredGrid", ' compressor="vtkZLibDataCompressor"'))
        file.write(f'<UnstructuredGrid>\n<Piece NumberOfPoints="{point_count}" NumberOfCells="{cell_count}">\n')
        for section, attributes_by_name in layout.items():
            file.write(f"<{_opening_tag(section, attributes_by_name)}>\n")
            for name, attributes in attributes_by_name.items():
                file.write(f'<DataArray {attributes} format="binary">')
                arrays[name].finish(file)
                file.write("</DataArray>\n")
            file.write(f"</{section}>\n")
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
    return layout


def write_index(path: Path, layout: Layout, parts: Sequence[str]) -> None:
    """Write a .pvtu file, which ParaView opens as the union of the .vtu files `parts`. They all have this `layout`."""
    lines = [_OPENING.format("PUnstructuredGrid", "") + '<PUnstructuredGrid GhostLevel="0">']
    for section, attributes_by_name in layout.items():
        if section == "Cells":
            continue
        lines.append(f"<P{_opening_tag(section, attributes_by_name)}>")
        lines.extend(f"<PDataArray {attributes}/>" for attributes in attributes_by_name.values())
        lines.append(f"</P{section}>")
    lines.extend(f'<Piece Source="{part}"/>' for part in parts)
    lines.extend(["</PUnstructuredGrid>", "</VTKFile>", ""])
    path.write_text("\n".join(lines), encoding="ascii")


def _sections(cells: Cells, points_before: int, cells_before: int) -> dict[str, dict[str, Floats]]:
    """Return what `cells` add to each array, by section and name, in a file that has so many points and cells."""
    count, corners_per_cell = cells.corners.shape
    missing_coordinates = 3 - cells.points.shape[1]
    return {
        "Points": {"Points": np.pad(cells.points, ((0, 0), (0, missing_coordinates)))},
        "Cells": {
            "connectivity": cells.corners + points_before,
            "offsets": corners_per_cell * (cells_before + np.arange(1, count + 1)),
            "types": np.full(count, _CELL_TYPES[corners_per_cell], dtype=np.uint8),
        },
        "PointData": cells.fields,
        "CellData": {"subdomain": np.full(count, cells.subdomain, dtype=np.int32)},
    }


def _attributes(section: str, name: str, values: Floats) -> str:
    """Return the XML attributes of an array, as text. A point or a vector always has three components."""
    attributes = f'type="{_DATA_TYPES[values.dtype.name]}" Name="{name}"'
    if section != "Cells" and values.ndim > 1:
        attributes += ' NumberOfComponents="3"'
    return attributes


def _opening_tag(section: str, arrays: Mapping[str, str]) -> str:
    """Return the text within a section's opening tag. ParaView colours by the first field unless told otherwise."""
    if section == "PointData":
        first_field = next(iter(arrays))
        return f'{section} Scalars="{first_field}"'
    return section
