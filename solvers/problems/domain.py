"""The domain of a problem as the user states it, with its holes and symmetries, checked in any dimension.

A *slit* is where the boundary runs along a line and back. It is *closed* while its two faces coincide.
A *tag* is a name that a polygon or a mesh file gives to some sides. A *label* numbers one distinct set of tags.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.geometry.cells import solid_box
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.frame import Frame
from solvers.geometry.outlines import MeshOutline, make_shape
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid, Surface
from solvers.problems.elliptic import Elliptic
from solvers.problems.fields import AXES
from solvers.problems.points import Points


@dataclass(frozen=True)
class DomainLimits:
    """What a domain may be. All were chosen by trial."""

    # The walk kernels hold a variable for each coordinate.
    most_dimensions: int = 200
    # A mesh needs the spacing of the floating-point numbers to be below this share of the domain's least extent.
    coarsest_resolution: float = 1e-6
    # A mesh needs the domain's least extent to be at least this share of its greatest.
    thinnest: float = 1e-6
    # Within this share of the domain's size from the end of a side, a boundary condition cannot change.
    # So "y < 1e-9" picks the base of a box, and not the lowest slivers of the sides that meet it too.
    shortest_end: float = 1e-6


LIMITS = DomainLimits()


@dataclass(frozen=True)
class NaturalSide:
    """Sides of the bounds that are no walls, and take no condition from the user: periodic ones, or the axis.

    They lie where the coordinate number `axis` has one of the `levels`. `name` describes them in messages.
    """

    name: str
    axis: int
    levels: list[float]


@dataclass(frozen=True)
class StatedDomain:
    """A checked domain, in the user's coordinates.

    Attributes:
        outline: The outer shape, as the user gave it.
        holes: The shapes that are cut out of it.
        drawn: The outline less its holes, with any slits still closed. For a field in three dimensions it is the
            whole box, from which the solver takes the `holes` itself.
        coordinates: The name of the variable for each coordinate, in expressions.
        periodic: The numbers of the axes along which the domain repeats.
        axisymmetric: Whether x is a radius and y the axis of a solid of revolution.
    """

    outline: Any
    holes: Sequence[Any]
    drawn: Domain | Solid
    coordinates: tuple[str, ...]
    periodic: list[int]
    axisymmetric: bool

    @property
    def dimension(self) -> int:
        return len(self.coordinates)

    @property
    def bounds(self) -> Floats:
        """The lower and the upper corner of the smallest box that holds the domain, (2, dimension)."""
        return self.drawn.bounds

    @cached_property
    def region(self) -> Domain | Solid:
        """The `drawn` domain with the two faces of each slit moved apart, so that points can be tested against it."""
        return self.drawn.opened() if isinstance(self.drawn, Shape) else self.drawn

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.bounds)

    @property
    def tags(self) -> Sequence[Sequence[str]]:
        """The tags that go with each label of the boundary's edges or triangles. A box or a ball has just label 0."""
        return self.drawn.tags if isinstance(self.drawn, Shape | Solid) else [()]

    @property
    def notes(self) -> Sequence[str]:
        """What the reader of a mesh file has to tell the user."""
        return self.outline.notes if isinstance(self.outline, MeshOutline) else ()

    @property
    def natural_sides(self) -> list[NaturalSide]:
        sides = [
            NaturalSide(f"the periodic sides along {self.coordinates[axis]}", axis, self.bounds[:, axis].tolist())
            for axis in self.periodic
        ]
        if self.axisymmetric and self.bounds[0, 0] == 0:
            sides.append(NaturalSide("the axis", axis=0, levels=[0.0]))
        return sides

    def describe(self, point: Floats) -> str:
        """Write a point for a message, with enough digits to find it in the domain."""
        return self.frame.describe(self.frame.local(point))


def read_domain(problem: Elliptic | Points) -> StatedDomain:
    """Check the outline, the holes and the symmetries of a `problem`, and return its domain. Raise InputError."""
    if not checks.is_list(problem.holes):
        raise InputError("domain.holes", f"must be a list; got {problem.holes!r}")
    if isinstance(problem, Points):
        drawn = _domain_for_walks(problem)
        coordinates = _numbered_coordinates(drawn)
        return StatedDomain(problem.domain, problem.holes, drawn, coordinates, periodic=[], axisymmetric=False)

    drawn = _domain_for_mesh(problem)
    _require_room_for_mesh(drawn.bounds)
    dimension = drawn.bounds.shape[1]
    coordinates = AXES[:dimension] if dimension <= len(AXES) else _numbered_coordinates(drawn)
    axisymmetric = _read_axisymmetry(problem.axisymmetric, drawn.bounds)
    periodic = _read_periodic_axes(problem, coordinates)
    return StatedDomain(problem.domain, problem.holes, drawn, coordinates, periodic, axisymmetric)


def _numbered_coordinates(domain: Domain | Solid) -> tuple[str, ...]:
    """Return the names "x1", "x2", ... of the coordinates. Too many dimensions are refused."""
    dimension = checks.whole("domain", domain.bounds.shape[1], 1, LIMITS.most_dimensions)
    return tuple(f"x{axis + 1}" for axis in range(dimension))


def _dimension_of(outline: Any) -> int:
    """Return the dimension of an outline that is not yet checked. What is no shape is refused as a plane one."""
    if isinstance(outline, Box | Ball):
        return outline.bounds.shape[1]
    return 3 if isinstance(outline, Surface) else 2


def _domain_for_walks(problem: Points) -> Domain | Solid:
    """Return the `drawn` domain of a problem for point values. A box or a ball with no holes stays as it is."""
    outline = problem.domain
    if isinstance(outline, Surface):
        if problem.holes:
            raise InputError("domain.holes", "cannot be cut from a surface; add each to it as a shell of its own")
        return Solid(outline)
    if isinstance(outline, Box | Ball) and not problem.holes:
        return outline
    _refuse_holes_outside_the_plane(outline, problem.holes)
    return make_shape(outline, problem.holes)


def _domain_for_mesh(problem: Elliptic) -> Domain | Solid:
    """Return the `drawn` domain of a problem for a whole field: a `Shape` in the plane, and else the outline."""
    outline = problem.domain
    dimension = _dimension_of(outline)
    if dimension == 2:
        return make_shape(outline, problem.holes)
    if dimension == 3:
        box = solid_box(outline, "domain")
        for index, hole in enumerate(problem.holes):
            solid_box(hole, f"domain.holes[{index}]")
        return box
    _refuse_holes_outside_the_plane(outline, problem.holes)
    assert isinstance(outline, Box | Ball)
    return outline


def _refuse_holes_outside_the_plane(outline: Any, holes: Sequence[Any]) -> None:
    dimension = _dimension_of(outline)
    if holes and dimension != 2:
        raise InputError("domain.holes", f"can be cut here only from a domain in two dimensions; this has {dimension}")


def _require_room_for_mesh(bounds: Floats) -> None:
    """Refuse `bounds`, (2, d), that are too thin for a mesh, or too small for their distance from the origin."""
    extent = np.ptp(bounds, axis=0)
    if np.spacing(np.abs(bounds).max()) > LIMITS.coarsest_resolution * extent.min():
        raise InputError("domain", "is too small for double precision so far from the origin; shift the coordinates")
    if extent.min() < LIMITS.thinnest * extent.max():
        ratio = 1 / LIMITS.thinnest
        raise InputError("domain", f"is over {ratio:,.0f} times as long as it is wide; rescale one coordinate")


def _read_axisymmetry(axisymmetric: Any, bounds: Floats) -> bool:
    key = "domain.axisymmetric"
    if not isinstance(axisymmetric, bool | np.bool_):
        raise InputError(key, f"must be true or false; got {axisymmetric!r}")
    if axisymmetric and bounds.shape[1] != 2:
        raise InputError(key, f"is for a section in two dimensions; this domain has {bounds.shape[1]}")
    if axisymmetric and bounds[0, 0] < 0:
        reason = f"takes x for the radius, but the domain reaches x = {bounds[0, 0]:g}; give only its half with x >= 0"
        raise InputError(key, reason)
    return bool(axisymmetric)


def _read_periodic_axes(problem: Elliptic, coordinates: Sequence[str]) -> list[int]:
    """Return the sorted numbers of the periodic axes, which the user names by their `coordinates`."""
    key = "domain.periodic"
    names = problem.periodic if checks.is_list(problem.periodic) else [problem.periodic]
    axes = sorted({coordinates.index(checks.choice(key, name, coordinates)) for name in names})
    if axes and not isinstance(problem.domain, Box):
        raise InputError(key, "needs a box, whose opposite sides it joins; the box may have holes")
    if problem.axisymmetric and 0 in axes:
        raise InputError(key, 'cannot hold "x", which is the radius of an axisymmetric problem')
    return axes
