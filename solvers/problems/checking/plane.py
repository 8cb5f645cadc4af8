"""The places at which a form is checked in the plane, for a mesh of triangles.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *wall* is a part of the domain's boundary.
Points are (n, 2), in the user's coordinates. Conditions are numbered as in the form. The `Boundary` numbers them from
its `natural_count` on, after those that it adds for the periodic sides and the axis.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from solvers.arrays import Floats, Integers, Mask
from solvers.problems.checking.places import Sample, WallSample
from solvers.problems.form import Form
from solvers.problems.plane.boundary import LOOKS, Boundary


@dataclass(frozen=True)
class PlaneWalls:
    """The `Walls` and the `Locator` of a `form` whose `boundary` is cut wherever its condition changes."""

    form: Form
    boundary: Boundary

    def wall_sample(self) -> WallSample:
        """Return points all along the walls, with the number of the condition at each, or -1 where none applies."""
        boundary = self.boundary
        edges, points = boundary.domain.sample(LOOKS)
        numbers = boundary.of_edges[edges]
        is_covered = numbers >= 0
        is_wall = ~is_covered | (numbers >= boundary.natural_count)
        numbers[is_covered] -= boundary.natural_count
        return WallSample(Sample(self.form.domain.frame.physical(points[is_wall])), numbers[is_wall])

    def has_entry(self, number: int) -> bool:
        """Tell whether the condition with this number applies on some edge."""
        return self.boundary.natural_count + number in self.boundary.of_edges

    def contains(self, points: Floats) -> Mask:
        """Mark the points that are inside the domain or on its boundary."""
        return self.form.domain.frame.contains(self.boundary.domain, points)

    def is_fixed(self, points: Floats) -> Mask:
        """Mark the points that are on a Dirichlet wall."""
        return self.boundary.dirichlet_numbers(self.form.domain.frame.local(points)) >= 0


@dataclass(frozen=True)
class PlaneInterior:
    """The `Interior` of a `form` in the plane. Its points are (n, 2), in the user's coordinates.

    Attributes:
        grid: Points all over the domain.
        region_points: Points with some in every region that the materials' borders cut out. They may lie right beside
            a border or a wall, where data need not be finite. It is None if some border could not be traced.
        movable: The numbers of the materials whose places are random. The form shows just one of those places, so
            such a material need not apply in it, and does not count as hiding a later one.
    """

    form: Form
    grid: Floats
    region_points: Floats | None
    movable: Collection[int]

    def interior_sample(self) -> Sample:
        return Sample(self.grid)

    def has_material(self, number: int) -> bool:
        """Tell whether the material with this number applies somewhere. Say True if that cannot be known."""
        return number in self.movable or self._materials_met is None or number in self._materials_met

    @cached_property
    def _materials_met(self) -> Integers | None:
        if self.region_points is None:
            return None
        return self.form.materials.first_at(self.region_points, without=self.movable)
