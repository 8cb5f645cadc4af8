"""The places at which a form is checked on a solid that is cut into boxes.

A *form* is the user's problem, read and checked (`problems/form.py`).
The boxes are the *cells* of the layout's grid. A *wall* is a face of a cell that lies on the boundary.
All points are (n, 3), in the user's coordinates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.problems.checking.places import OFF_CENTRE, Sample, WallSample
from solvers.problems.checking.search import may_be_first

if TYPE_CHECKING:
    from solvers.problems.solid.layout import SolidLayout

# About how many points a sample has, unless there are more cells or faces. Checking them takes a few milliseconds.
_POINTS = 4096


@dataclass(frozen=True)
class BoxPlaces:
    """The `Walls`, `Interior` and `Locator` of a `layout`, each of whose cells has one formula for the data."""

    layout: "SolidLayout"

    def wall_sample(self) -> WallSample:
        """Return a grid of points on each wall, with the number of the condition at each point."""
        grid = self.layout.grid
        is_wall = grid.neighbours < 0
        points = _grids_in(grid.faces(is_wall))
        entries = np.repeat(self.layout.walls[is_wall], points.shape[1])
        return WallSample(Sample(points.reshape(-1, 3)), entries)

    def has_entry(self, number: int) -> bool:
        """Tell whether the boundary condition with this number applies on some wall."""
        return bool((self.layout.walls == number).any())

    def interior_sample(self) -> Sample:
        """Return a grid of points inside each cell."""
        return Sample(_grids_in(self.layout.grid.cells).reshape(-1, 3))

    def has_material(self, number: int) -> bool:
        """Tell whether the material with this number applies at a cell's centre, or may by interval bounds."""
        if number in self._materials_at_centres:
            return True
        form = self.layout.equation.form
        regions = [region.expression for region in form.materials.regions]
        cells = self.layout.without_rims(self.layout.grid.cells)
        return may_be_first(regions[number], regions[:number], cells, form.coordinates)

    @cached_property
    def _materials_at_centres(self) -> Integers:
        return np.unique(self.layout.equation.form.materials.first_at(self.layout.grid.cells.mean(axis=1)))

    def contains(self, points: Floats) -> Mask:
        """Mark the points that are inside the solid or on its boundary."""
        return self.layout.grid.locate(points) >= 0

    def is_fixed(self, points: Floats) -> Mask:
        """Mark the points on a Dirichlet wall. They must be vertices of the grid, as point sources are."""
        entities = [2 * self.layout.vertex_at(point) for point in points]
        return np.array([self.layout.fixed[*entity] for entity in entities], dtype=bool)


def _grids_in(boxes: Floats) -> Floats:
    """Return the same grid of points in each of (n, 2, 3) boxes, which may be flat: (n, points, 3)."""
    across = math.ceil((_POINTS / max(len(boxes), 1)) ** (1 / 3))
    shares = (np.argwhere(np.ones((across, across, across))) + OFF_CENTRE) / across
    return boxes[:, :1] + (boxes[:, 1:] - boxes[:, :1]) * shares
