"""solution.vtu, written one subdomain at a time. meshio's writer would need the whole field in memory.

The file is a single piece, as some readers (meshio among them) drop the cells of all but one.
"""

import base64
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from pdd.results.solution import Solution
from solvers.elliptic.element import ORDER

_TRIANGLE = 5  # VTK's number for the cell type
_TYPES = {"<f8": "Float64", "<i8": "Int64", "<i4": "Int32", "u1": "UInt8"}
_SECTIONS = {
    "Points": {"Points": "<f8"},
    "Cells": {"connectivity": "<i8", "offsets": "<i8", "types": "u1"},
    "PointData": {"u": "<f8"},
    "CellData": {"subdomain": "<i4"},
}
_DTYPES = {name: dtype for arrays in _SECTIONS.values() for name, dtype in arrays.items()}
_HEADER = 8  # bytes before each array, for its length
_CHUNK = 3 * 2**18  # base64 turns three bytes into four


def write(path: Path, solution: Solution) -> None:
    with ExitStack() as stack:
        spools = {name: stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for name in _DTYPES}
        for spool in spools.values():
            spool.seek(_HEADER)
        points = cells = 0
        for number, surface in enumerate(solution.surfaces(ORDER)):
            count = len(surface.triangles)
            arrays = {
                "Points": np.pad(surface.points, ((0, 0), (0, 1))),
                "connectivity": surface.triangles + points,
                "offsets": 3 * (cells + np.arange(1, count + 1)),
                "types": np.full(count, _TRIANGLE),
                "u": surface.values,
                "subdomain": np.full(count, number),
            }
            for name, values in arrays.items():
                spools[name].write(values.astype(_DTYPES[name]).tobytes())
            points, cells = points + len(surface.points), cells + count

        file = stack.enter_context(path.open("w", encoding="ascii"))
        file.write('<?xml version="1.0"?>\n')
        file.write('<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n')
        file.write(f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n')
        for section, names in _SECTIONS.items():
            file.write('<PointData Scalars="u">\n' if section == "PointData" else f"<{section}>\n")
            for name in names:
                _copy_array(file, name, spools[name])
            file.write(f"</{section}>\n")
        file.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _copy_array(file: IO[str], name: str, spool: IO[bytes]) -> None:
    length = spool.tell() - _HEADER
    spool.seek(0)
    spool.write(length.to_bytes(_HEADER, "little"))
    spool.seek(0)
    shape = ' NumberOfComponents="3"' if name == "Points" else ""
    file.write(f'<DataArray type="{_TYPES[_DTYPES[name]]}" Name="{name}"{shape} format="binary">')
    while chunk := spool.read(_CHUNK):
        file.write(base64.b64encode(chunk).decode())
    file.write("</DataArray>\n")
