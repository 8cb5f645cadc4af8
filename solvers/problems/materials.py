"""Materials: the regions where they hold, and the coefficients that they make together with the equation's own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import shapely

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import Expression, apply, number, variable
from solvers.geometry.cells import solid_box
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import Edges
from solvers.geometry.outlines import MeshOutline, Outline, loop_of
from solvers.problems.elliptic import Material
from solvers.problems.fields import Field, as_components, as_matrix


@dataclass(frozen=True, eq=False)
class PolygonalRegion:
    """As a leaf of an expression: 1 within an odd number of the `loops`, each (n, 2), and else 0."""

    loops: Sequence[Floats]

    @cached_property
    def _figures(self) -> list[shapely.Polygon]:
        shapely.prepare(figures := [shapely.Polygon(each) for each in self.loops])
        return figures

    @property
    def edges(self) -> Edges:
        return Edges.joined([Edges.segments(each, np.roll(each, -1, axis=0)) for each in self.loops])

    def __call__(self, variables: Mapping[str, Floats]) -> Floats:
        x, y = np.ravel(variables["x"]), np.ravel(variables["y"])
        counts = np.zeros(len(x))
        for figure in self._figures:
            left, bottom, right, top = figure.bounds
            near = np.flatnonzero((x >= left) & (x <= right) & (y >= bottom) & (y <= top))
            counts[near] += shapely.intersects_xy(figure, x[near], y[near])
        return (counts % 2).reshape(np.shape(variables["x"]))

    def derivative(self, name: str) -> Expression:
        return number(0)


def _within(box: Box) -> Expression:
    ends = zip(map(variable, "xyz"), box.lower, box.upper, strict=False)
    sides = (apply("and", apply(">=", each, number(low)), apply("<=", each, number(high))) for each, low, high in ends)
    return reduce(lambda one, other: apply("and", one, other), sides)


class Materials:
    """`regions` are the conditions under which each holds, and `polygons` those among them that have no formula."""

    def __init__(self, given: Any, outline: Any, field: Callable[[Any, str], Field], size: int) -> None:
        entries = checks.entries("material", given, Material, "a material such as Material(Ball((0, 0), 1), k=50)")
        self._entries: list[tuple[str, Material]] = entries
        self._field, self.polygons = field, list[PolygonalRegion]()
        self._size = size
        self.regions = [Field(key, self._region(key, each, outline)) for key, each in entries]
        self.conduct = any(each.k is not None for _, each in entries)

    def _region(self, key: str, material: Material, outline: Outline) -> Expression:
        shape, x, y = material.shape, variable("x"), variable("y")
        if sum(each is not None for each in (shape, material.where, material.tag)) != 1:
            raise InputError(key, "say where it holds, by exactly one of box, ball, polygon, where and tag")
        if callable(material.where):
            raise InputError(f"{key}.where", 'must be an expression, such as "x < 0.4", so that the mesh can follow it')
        if material.where is not None:
            return self._field(material.where, f"{key}.where").expression
        if shape is None:
            groups = outline.regions if isinstance(outline, MeshOutline) else {}
            if str(material.tag) not in groups:
                known = f"the known ones are {', '.join(sorted(groups))}" if groups else "this domain has none"
                raise InputError(f"{key}.tag", f"'{material.tag}' is no tag of a mesh's cells; {known}")
            return self._inside([np.array(each, dtype=float) for each in groups[str(material.tag)]])
        if self._size == 3:
            return _within(solid_box(shape, key))
        corners = loop_of(shape, key, False, {(): 0}).starts
        if isinstance(shape, Ball):
            across, up = x - shape.center[0], y - shape.center[1]
            return apply("<=", across * across + up * up, number(shape.radius**2))
        if isinstance(shape, Box):
            return _within(shape)
        if len(corners) < 3 or not shapely.Polygon(corners).is_valid:
            raise InputError(f"{key}.polygon", "crosses or touches itself; list its corners in order round it")
        return self._inside([corners])

    def _inside(self, loops: list[Floats]) -> Expression:
        self.polygons.append(PolygonalRegion(loops))
        return apply(">", Expression("opaque", leaf=self.polygons[-1]), number(0))

    def _chosen(self, default: Field, own: Sequence[Field | None]) -> Field:
        """The first material's that holds, or the `default` if none does or that one leaves it out."""
        given = [each for each in own if each is not None]
        if all(each.constant is not None and each.constant == default.constant for each in given):
            return default
        value = default.expression
        for region, each in reversed(list(zip(self.regions, own, strict=True))):
            if each is not None or value is not default.expression:
                value = apply("where", region.expression, (each or default).expression, value)
        return Field(f"{default.key} or a material's", value)

    def _read(self, name: str, read: Callable[[Any, str], Any]) -> list[Any]:
        given = ((getattr(each, name), f"{key}.{name}") for key, each in self._entries)
        return [None if data is None else read(data, key) for data, key in given]

    def scalar(self, name: str, default: Field) -> Field:
        return self._chosen(default, self._read(name, self._field))

    def drift(self, default: list[Field]) -> list[Field]:
        own = self._read("b", lambda data, key: as_components(data, key, self._field, self._size))
        return [self._chosen(field, [each and each[j] for each in own]) for j, field in enumerate(default)]

    def with_diffusion(self, a: Any, k: Any) -> tuple[bool, str, list[list[Field]]]:
        """Whether the equation is in divergence form, the key of its diffusion, and that matrix."""
        conduct, axes = self.conduct, range(self._size)
        if a is not None and (k is not None or conduct):
            advice = "give either a or k, not both" if k is not None else "materials give k, so give k here too"
            raise InputError("equation.k" if k is not None else "equation.a", advice)
        key = "equation.k" if k is not None or conduct else "equation.a"
        given = next(each for each in (k, a, 1) if each is not None)
        default = as_matrix(given, key, self._field, self._size)
        own = self._read("k", lambda data, key: as_matrix(data, key, self._field, self._size))
        found = [[self._chosen(default[i][j], [each and each[i][j] for each in own]) for j in axes] for i in axes]
        for i in (i for i in axes if all(each[0][0] is each[i][i] for each in [default, *own] if each)):
            found[i][i] = found[0][0]
        return key == "equation.k", key, found

    def first_at(self, points: Floats) -> Floats:
        """The number of the material that applies at each of some points, in the user's coordinates, or -1."""
        holds = [np.broadcast_to(each(points) != 0, points.shape[:-1]) for each in self.regions]
        return np.select(holds, range(len(holds)), -1) if holds else np.full(points.shape[:-1], -1)
