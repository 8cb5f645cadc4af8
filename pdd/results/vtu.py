"""solution.vtu, written one subdomain at a time. meshio's writer would need the whole field in memory."""

import base64
from pathlib import Path

import numpy as np

from pdd.results.solution import Solution
from solvers.arrays import Floats
from solvers.elliptic.element import ORDER

_TRIANGLE = 5  # VTK's number for the cell type
_TYPES = {"<f8": "Float64", "<i4": "Int32", "u1": "UInt8"}


def _array(name: str, values: Floats, dtype: str, components: int | None = None) -> str:
    data = values.astype(dtype).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    shape = f' NumberOfComponents="{components}"' if components else ""
    return f'<DataArray type="{_TYPES[dtype]}" Name="{name}"{shape} format="binary">{text}</DataArray>\n'


def write(path: Path, solution: Solution) -> None:
    with path.open("w", encoding="ascii") as file:
        file.write('<?xml version="1.0"?>\n')
        file.write('<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n')
        file.write("<UnstructuredGrid>\n")
        for number, surface in enumerate(solution.surfaces(ORDER)):
            count = len(surface.triangles)
            file.write(
                f'<Piece NumberOfPoints="{len(surface.points)}" NumberOfCells="{count}">\n'
                f"<Points>\n{_array('Points', np.pad(surface.points, ((0, 0), (0, 1))), '<f8', 3)}</Points>\n"
                f"<Cells>\n{_array('connectivity', surface.triangles, '<i4')}"
                f"{_array('offsets', 3 * np.arange(1, count + 1), '<i4')}"
                f"{_array('types', np.full(count, _TRIANGLE), 'u1')}</Cells>\n"
                f'<PointData Scalars="u">\n{_array("u", surface.values, "<f8")}</PointData>\n'
                f"<CellData>\n{_array('subdomain', np.full(count, number), '<i4')}</CellData>\n"
                "</Piece>\n"
            )
        file.write("</UnstructuredGrid>\n</VTKFile>\n")
