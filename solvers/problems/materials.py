"""Materials: the regions where they hold, and the coefficients that they make together with the equation's own.

A material's *region* is an expression that is not zero where the material holds. The first that holds applies.

A *field* is one scalar datum, such as f, as a function of position.
A callable `read(data, key)` turns one of the user's data into a field. The *key* names it in messages.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import shapely

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.expression import Expression, apply, number, variable
from solvers.geometry.cells import solid_box
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import Edges
from solvers.geometry.outlines import MeshOutline, Outline, loop_of
from solvers.problems.domain import StatedDomain
from solvers.problems.elliptic import Material
from solvers.problems.fields import Field, ReadField, as_components, as_matrix


class Diffusion(NamedTuple):
    """The diffusion `matrix`, and the `key` that it was given by: "equation.k" or "equation.a"."""

    matrix: list[list[Field]]
    key: str


@dataclass(frozen=True, eq=False)
class PolygonalRegion:
    """A leaf of an expression that is 1 within an odd number of the `loops`, and else 0. A loop is (n, 2) corners."""

    loops: Sequence[Floats]

    @cached_property
    def _figures(self) -> list[shapely.Polygon]:
        figures = [shapely.Polygon(loop) for loop in self.loops]
        shapely.prepare(figures)
        return figures

    @property
    def edges(self) -> Edges:
        return Edges.joined([Edges.segments(loop, np.roll(loop, -1, axis=0)) for loop in self.loops])

    def __call__(self, variables: Mapping[str, Floats]) -> Floats:
        """Return 1 or 0 at each point, from the user's "x" and "y" in `variables`, which have one shape."""
        x = np.ravel(variables["x"])
        y = np.ravel(variables["y"])
        loops_around = np.zeros(len(x))
        for figure in self._figures:
            left, bottom, right, top = figure.bounds
            near = np.flatnonzero((x >= left) & (x <= right) & (y >= bottom) & (y <= top))
            loops_around[near] += shapely.intersects_xy(figure, x[near], y[near])
        return (loops_around % 2).reshape(np.shape(variables["x"]))

    def derivative(self, name: str) -> Expression:
        """Return zero, which is the derivative by any variable away from the loops."""
        return number(0)


class Materials:
    """The user's materials. Each method lays one of their coefficients over the equation's own, the *default*.

    Attributes:
        regions: The region of each material, in order.
        polygons: The leaves of the regions that are polygons or groups of a mesh's cells, and so have no formula.
        conduct: Whether any material gives k.
    """

    def __init__(self, given: Any, domain: StatedDomain, read: ReadField) -> None:
        example = "a material such as Material(Ball((0, 0), 1), k=50)"
        self._materials: dict[str, Material] = dict(checks.entries("material", given, Material, example))
        self._read = read
        self._dimension = domain.dimension
        self.regions = [Field(key, _region(key, material, domain, read)) for key, material in self._materials.items()]
        self.polygons = _polygons_in(self.regions)
        self.conduct = any(material.k is not None for material in self._materials.values())

    def scalar(self, name: str, default: Field) -> Field:
        """Return the coefficient `name`, which is "c" or "f"."""
        overrides = [None if data is None else self._read(data, key) for key, data in self._given(name).items()]
        return self._laid_over(default, overrides)

    def drift(self, default: list[Field]) -> list[Field]:
        """Return the components of b."""
        vectors = [
            None if data is None else as_components(data, key, self._read, self._dimension)
            for key, data in self._given("b").items()
        ]
        components = []
        for axis, component in enumerate(default):
            overrides = [None if vector is None else vector[axis] for vector in vectors]
            components.append(self._laid_over(component, overrides))
        return components

    def diffusion(self, a: Any, k: Any) -> Diffusion:
        """Return the diffusion, from the equation's `a` or `k` as the user gave them. It is 1 if both are None.

        Diagonal entries that are the same everywhere are the same Field object.
        """
        if a is not None and k is not None:
            raise InputError("equation.k", "give either a or k, not both")
        if a is not None and self.conduct:
            raise InputError("equation.a", "materials give k, so give k here too")
        key = "equation.k" if k is not None or self.conduct else "equation.a"
        given = a if k is None else k
        default = as_matrix(1 if given is None else given, key, self._read, self._dimension)
        matrices = [
            None if data is None else as_matrix(data, material_key, self._read, self._dimension)
            for material_key, data in self._given("k").items()
        ]

        def entry(i: int, j: int) -> Field:
            return self._laid_over(default[i][j], [None if matrix is None else matrix[i][j] for matrix in matrices])

        axes = range(self._dimension)
        combined = [[entry(i, j) for j in axes] for i in axes]
        for i in axes:
            if all(matrix[i][i] is matrix[0][0] for matrix in [default, *matrices] if matrix is not None):
                combined[i][i] = combined[0][0]
        return Diffusion(combined, key)

    def first_at(self, points: Floats, without: Collection[int] = ()) -> Integers:
        """Return the number of the material that applies at each of (..., d) points, or -1 where none does.

        The materials whose numbers are in `without` are passed over.
        """
        first = np.full(points.shape[:-1], -1)
        for index, region in enumerate(self.regions):
            if index not in without:
                first[(first < 0) & (region(points) != 0)] = index
        return first

    def _given(self, name: str) -> dict[str, Any]:
        """Return by its key what each material gives for the coefficient `name`, or None if it leaves that out."""
        return {f"{key}.{name}": getattr(material, name) for key, material in self._materials.items()}

    def _laid_over(self, default: Field, overrides: Sequence[Field | None]) -> Field:
        """Return the field that is each material's override where that material applies, and elsewhere the default.

        `overrides` has an item for each material, which is None if the material keeps the default.
        """
        given = [override for override in overrides if override is not None]
        if all(override.constant is not None and override.constant == default.constant for override in given):
            return default
        combined = default.expression
        for region, override in reversed(list(zip(self.regions, overrides, strict=True))):
            if override is not None:
                combined = apply("where", region.expression, override.expression, combined)
            elif combined is not default.expression:  # this material hides the later ones
                combined = apply("where", region.expression, default.expression, combined)
        return Field(f"{default.key} or a material's", combined)


def _polygons_in(regions: Sequence[Field]) -> list[PolygonalRegion]:
    leaves = [step.leaf for region in regions for step in region.expression.program]
    return [leaf for leaf in leaves if isinstance(leaf, PolygonalRegion)]


def _region(key: str, material: Material, domain: StatedDomain, read: ReadField) -> Expression:
    """Return the region of a `material`, from whichever of its shape, its tag and its `where` is given."""
    ways_given = [way for way in (material.shape, material.where, material.tag) if way is not None]
    if len(ways_given) != 1:
        raise InputError(key, "say where it holds, by exactly one of box, ball, polygon, where and tag")
    if material.shape is not None:
        return _region_of_shape(key, material.shape, domain)
    if material.tag is not None:
        return _region_of_tag(f"{key}.tag", str(material.tag), domain.outline)
    if callable(material.where):
        raise InputError(f"{key}.where", 'must be an expression, such as "x < 0.4", so that the mesh can follow it')
    return read(material.where, f"{key}.where").expression


def _region_of_tag(key: str, tag: str, outline: Outline) -> Expression:
    groups = outline.regions if isinstance(outline, MeshOutline) else {}
    if tag not in groups:
        advice = f"the known ones are {', '.join(sorted(groups))}" if groups else "this domain has none"
        raise InputError(key, f"'{tag}' is no tag of a mesh's cells; {advice}")
    return _within_loops([np.array(loop, dtype=float) for loop in groups[tag]])


def _region_of_shape(key: str, shape: Outline, domain: StatedDomain) -> Expression:
    if domain.dimension == 3:
        return _within_box(solid_box(shape, key), domain.coordinates)
    if domain.dimension != 2:
        if not isinstance(shape, Box) or len(shape.lower) != domain.dimension:
            raise InputError(key, f"must be a box with as many coordinates as the domain, {domain.dimension}")
        return _within_box(shape, domain.coordinates)

    corners = loop_of(shape, key, False, {(): 0}).starts  # this refuses what is no shape in the plane
    if isinstance(shape, Ball):
        dx = variable("x") - shape.center[0]
        dy = variable("y") - shape.center[1]
        return apply("<=", dx * dx + dy * dy, number(shape.radius**2))
    if isinstance(shape, Box):
        return _within_box(shape, domain.coordinates)
    if len(corners) < 3 or not shapely.Polygon(corners).is_valid:
        raise InputError(f"{key}.polygon", "crosses or touches itself; list its corners in order round it")
    return _within_loops([corners])


def _within_box(box: Box, coordinates: Sequence[str]) -> Expression:
    slabs = []
    for name, low, high in zip(coordinates, box.lower, box.upper, strict=True):
        above = apply(">=", variable(name), number(low))
        below = apply("<=", variable(name), number(high))
        slabs.append(apply("and", above, below))
    return reduce(partial(apply, "and"), slabs)


def _within_loops(loops: list[Floats]) -> Expression:
    return apply(">", Expression("opaque", leaf=PolygonalRegion(loops)), number(0))
