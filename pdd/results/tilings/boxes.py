"""The tiling of a solid by boxes. It implements `Tiling`, of `base.py`.

A *piece* is the finite element function on one box. Its mesh is the product of three *lines*, which are meshes along
x, y and z. Local points are here simply in the user's coordinates.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pdd.results.cells import Cells
from pdd.results.tilings.base import Located
from solvers.arrays import Floats
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line
from solvers.geometry.cells import CellGrid

if TYPE_CHECKING:
    import h5py

# The corners of a hexahedron in VTK's order, as steps along x, y and z.
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
# One node is drawn in each stretch of this share of a box, about a pixel of a picture 500 wide. Graded meshes crowd
# many more than that toward an edge.
_DRAWN_SPACING = 2e-3


@dataclass(frozen=True)
class BoxTiling:
    """Subdomains that are the filled cells of a `grid`. Each piece is a `BoxFunction`, in the user's coordinates."""

    grid: CellGrid

    dimension: ClassVar[int] = 3
    array_names: ClassVar[tuple[str, ...]] = ("box", "elements", "breaks", "orders", "values")

    def locate(self, points: Floats) -> Located:
        """Find which of the points, (n, 3), are in the solid, and the subdomain of each that is."""
        subdomains = self.grid.locate(points)
        inside = subdomains >= 0
        return Located(inside, subdomains[inside], points[inside])

    def values(self, piece: BoxFunction, local_points: Floats) -> Floats:
        """Return the values, (m,), of a piece at points, (m, 3), of its box."""
        return piece.at(local_points)

    def gradients(self, piece: BoxFunction, local_points: Floats) -> Floats:
        """Return the gradients, (m, 3), of a piece at points, (m, 3), of its box."""
        return piece.gradient(local_points)

    def cells(self, piece: BoxFunction, divisions: int | None = None) -> Cells:
        """Return "u" and its "gradient" on the hexahedra between the piece's nodes. `divisions` is ignored."""
        coordinates = [_drawn_nodes(line) for line in piece.lines]
        points = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1).reshape(-1, 3)
        numbers = np.arange(len(points)).reshape([len(along_axis) for along_axis in coordinates])
        nx, ny, nz = (count - 1 for count in numbers.shape)  # cells along each axis
        corners = np.stack([numbers[i : i + nx, j : j + ny, k : k + nz].ravel() for i, j, k in _CORNERS], axis=-1)
        fields = {
            "u": piece.on_grid(coordinates).ravel(),
            "gradient": np.column_stack([piece.on_grid(coordinates, axis).ravel() for axis in range(3)]),
        }
        return Cells(points, corners, fields)

    def piece_to_arrays(self, piece: BoxFunction, omit_defaults: bool = False) -> dict[str, Floats]:
        """Return the arrays that store a piece. None is ever omitted.

        "box", (3, 2), holds the ends of each line, and "elements", (3,), its number of elements. The "breaks"
        between elements and their "orders" are those of the three lines, end to end. The nodal "values" are
        flattened.
        """
        lines = piece.lines
        return {
            "box": np.array([[line.low, line.high] for line in lines]),
            "elements": np.array([len(line.orders) for line in lines]),
            "breaks": np.concatenate([line.breaks for line in lines]),
            "orders": np.concatenate([line.orders for line in lines]),
            "values": piece.values.ravel(),
        }

    def piece_from_arrays(self, arrays: Mapping[str, Floats]) -> BoxFunction:
        """Rebuild a piece from the arrays that `piece_to_arrays` returned."""
        element_counts = arrays["elements"]
        breaks = np.split(arrays["breaks"], np.cumsum(element_counts + 1))
        orders = np.split(arrays["orders"], np.cumsum(element_counts))
        lines = [
            Line(low, high, tuple(breaks[axis].tolist()), tuple(orders[axis].tolist()))
            for axis, (low, high) in enumerate(arrays["box"].tolist())
        ]
        return BoxFunction(lines, arrays["values"].reshape([len(line) for line in lines]))

    def write(self, group: "h5py.Group", any_piece: BoxFunction) -> None:
        """Store the grid's planes, and which of its cells are filled, in the group "solution" of result.h5."""
        group.create_group("planes").update(zip("xyz", self.grid.lines, strict=True))
        group["filled"] = self.grid.filled

    @classmethod
    def read(cls, group: "h5py.Group") -> "BoxTiling | None":
        """Return the tiling that `write` stored in a group, or None if the group holds another kind."""
        if "planes" not in group:
            return None
        planes = [group["planes"][name][:] for name in "xyz"]
        return cls(CellGrid(planes, group["filled"][:]))


def _drawn_nodes(line: Line) -> Floats:
    """Return the coordinates of a line's nodes, thinned out to `_DRAWN_SPACING`. Both ends are kept."""
    stretches = np.floor(line.node_shares[:-1] / _DRAWN_SPACING)
    _, first_in_stretch = np.unique(stretches, return_index=True)
    return np.append(line.nodes[first_in_stretch], line.high)
