"""Fields on plain linear cells, as ParaView and matplotlib draw them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class Cells:
    """Triangles in the plane or hexahedra in space, with fields at their corners, all in the user's units.

    Attributes:
        points: The coordinates of the points, (n, 2) or (n, 3).
        corners: The numbers of each cell's points in VTK's order: (m, 3) for triangles, or (m, 8) for hexahedra.
        fields: The values at the points by name: (n,) for a scalar, or (n, 3) for a vector.
        subdomain: The number of the subdomain that the cells cover.
    """

    points: Floats
    corners: Integers
    fields: dict[str, Floats]
    subdomain: int = 0


def triangulate_grid(x: Floats, y: Floats, fields: Mapping[str, Floats]) -> Cells:
    """Cut each rectangle of the grid `x` by `y` into two triangles. Each field has the shape (len(x), len(y))."""
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    numbers = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    lower_left = numbers[:-1, :-1]
    lower_right = numbers[1:, :-1]
    upper_right = numbers[1:, 1:]
    upper_left = numbers[:-1, 1:]
    pairs = np.stack([lower_left, lower_right, upper_right, lower_left, upper_right, upper_left], axis=-1)
    flat_fields = {name: values.ravel() for name, values in fields.items()}
    return Cells(points.reshape(-1, 2), pairs.reshape(-1, 3), flat_fields)
