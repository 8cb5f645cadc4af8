"""The weak form on one box, by sum factorisation. No matrix is stored.

    A(u, v) = int a grad u . grad v - (b . grad u + c u) v  +  int_walls kappa u v
    F(v)    = - int f v  +  int_walls g v  -  strength v(source)

Here b is the drift that goes with div(a grad u), and the unknown is the user's u less an offset.

A is integrated by Lobatto's rule on the nodes, as in spectral elements. With a full mass matrix, the error at a
singular point would ring along the thin elements that a tensor-product mesh has there, far into the domain.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS
from solvers.fem.hexahedra.lines import Line, along, face_of, transformed
from solvers.geometry.cells import FACES
from solvers.problems.fields import Field
from solvers.problems.solid.equation import values_at
from solvers.problems.solid.layout import SolidLayout

_BESIDE = 4e-9  # of the domain's size: how far inside its cell a value that may jump is taken
_STEPS = (*COMPARISONS, "sign", "floor", "mod")
Face = tuple[int, int]  # an axis, and its low or its high end


def is_zero(values: Floats) -> bool:
    return values.size == 1 and not values.any()


class BoxForm:
    """On the cell with this `number`, meshed by `lines`. `constants` has the value of each of the equation's fields,
    by its id, or NaN where it varies in the cell.

    Coefficients are arrays that broadcast to the nodes. `robin` holds kappa on each wall that has one.
    """

    def __init__(
        self, layout: SolidLayout, number: int, lines: Sequence[Line], constants: Mapping[int, float], offset: float
    ) -> None:
        self.layout, self.number, self.lines, self.offset = layout, number, lines, offset
        self._known = {key: np.full((1, 1, 1), each) for key, each in constants.items() if each == each}
        equation = layout.equation
        self.shape = tuple(map(len, lines))
        self.a = [[self._in_cell(each) for each in row] for row in equation.a]
        self.b, self.c = [self._in_cell(each) for each in equation.b], self._in_cell(equation.c)
        self._check_diffusion()
        for i, j in np.ndindex(3, 3):
            if not equation.divergence_form and self.a[i][j].shape[i] > 1:
                self.b[j] = self.b[j] - along(lines[i].node_slopes, self.a[i][j], i)
        self.entries = {face: equation.conditions[k] for face in FACES if (k := layout.walls[number, *face]) >= 0}
        self.robin = {
            face: self._at_nodes(each.coefficient, face)
            for face, each in self.entries.items()
            if each.coefficient is not None and each.coefficient.constant != 0
        }

        self._masses = np.ix_(*(each.masses for each in lines))

    def _in_cell(self, field: Field) -> Floats:
        if id(field) not in self._known:
            self._known[id(field)] = self._at_nodes(field)
        return self._known[id(field)]

    def _at_nodes(self, field: Field, face: Face | None = None) -> Floats:
        """Of the cell, or of one face."""
        places = [each.nodes for each in self.lines]
        if any(each.operation in _STEPS for each in field.expression.program):
            insets = (min(_BESIDE * self.layout.grid.size, each.widths.min() / 100) for each in self.lines)
            places = [
                np.clip(each, each[0] + inset, each[-1] - inset) for each, inset in zip(places, insets, strict=True)
            ]
        return self._evaluated(field, places, face)

    def _evaluated(self, field: Field, places: list[Floats], face: Face | None) -> Floats:
        if face:
            places[face[0]] = self.lines[face[0]].nodes[[-face[1]]]
        values = values_at(field, np.ix_(*places))
        return values if values.ndim else values.reshape(1, 1, 1)

    def _integrals(self, field: Field, face: Face | None = None) -> Floats:
        """Of the field times each basis function, over the cell or one face."""
        values = self._known.get(id(field)) if face is None else None
        if values is None or values.size > 1:
            values = self._evaluated(field, [each.points for each in self.lines], face)
        matrices = [
            each.masses[:, None] if size == 1 else each.values.T * each.weights
            for each, size in zip(self.lines, values.shape, strict=True)
        ]
        if face:
            matrices[face[0]] = np.ones((1, 1))
        return transformed(matrices, values)

    @property
    def definite(self) -> bool:
        """Whether A is surely symmetric, and nowhere negative."""
        return all(map(is_zero, self.b)) and self.c.max() <= 0 and all(each.min() >= 0 for each in self.robin.values())

    def areas(self, axis: int) -> Floats:
        """The integral of each basis function over a face across this axis."""
        return self._masses[axis - 1] * self._masses[axis - 2]

    def _check_diffusion(self) -> None:
        a = self.a
        scale = a[0][0] + a[1][1] + a[2][2]
        with np.errstate(all="ignore"):
            (xx, xy, xz), (_, yy, yz), (_, _, zz) = ([each / scale for each in row] for row in a)
            determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        good = (scale > 0) & (xx > 0) & (xx * yy > xy**2) & (determinant > 0)
        for i, j in ((0, 1), (0, 2), (1, 2)):
            good = good & (np.abs(a[i][j] - a[j][i]) <= 1e-12 * scale)
        if not good.all():
            point = np.array([each.nodes[k] for each, k in zip(self.lines, np.argwhere(~good)[0], strict=True)])
            raise InputError(
                self.layout.equation.diffusion_key,
                f"must be symmetric and positive definite, and is not at {self.layout.grid.describe(point)}",
            )

    def apply(self, u: Floats) -> Floats:
        """A(u, v) for each basis function v. Rounding enters as an error in the gradient, and so makes no source."""
        found = np.zeros(self.shape)
        slopes = [
            along(line.node_slopes, u, k)
            if not all(is_zero(each) for each in (self.b[k], self.a[k - 1][k], self.a[k - 2][k]))
            else u
            for k, line in enumerate(self.lines)
        ]
        for axis, (line, row) in enumerate(zip(self.lines, self.a, strict=True)):
            flux = along(line.site_slopes, u, axis)
            flux *= row[axis].take(line.sites, axis) if row[axis].shape[axis] > 1 else row[axis]
            if across := [each * slopes[k] for k, each in enumerate(row) if k != axis and not is_zero(each)]:
                flux += np.take(sum(across), line.sites, axis)
            flux = along(line.site_tests, flux, axis)
            flux *= self.areas(axis)
            found += flux
        if lower := [
            each * term for each, term in zip([*self.b, self.c], [*slopes, u], strict=True) if not is_zero(each)
        ]:
            found -= sum(lower) * (self._masses[0] * self.areas(0))
        for face, kappa in self.robin.items():
            found[face_of(*face)] += kappa * self.areas(face[0]) * u[face_of(*face)]
        return found

    @cached_property
    def load(self) -> Floats:
        """F(v) for each basis function v."""
        layout, grid = self.layout, self.layout.grid
        found = self.c * self.offset * self._masses[0] * self.areas(0) - self._integrals(layout.equation.f)
        for face in (face for face, each in self.entries.items() if each.coefficient is not None):
            found[face_of(*face)] += self.wall_load(face)
        for *point, strength in layout.equation.sources:
            if grid.locate(np.array([point]))[0] == self.number:
                found[*(grid.places[self.number] - layout.vertex_at(np.array(point)))] -= strength
        return found

    def wall_load(self, face: Face) -> Floats:
        """That of a Neumann or a Robin wall."""
        return self._integrals(self.entries[face].value, face) - self.robin.get(face, 0) * self.offset * self.areas(
            face[0]
        )

    def dirichlet_values(self) -> tuple[Floats, Floats]:
        """At each node: the sum of the values that the cell's Dirichlet walls give it, and their number."""
        sums, counts = np.zeros((2, *self.shape))
        for face, entry in ((face, each) for face, each in self.entries.items() if each.coefficient is None):
            sums[face_of(*face)] += self._at_nodes(entry.value, face) - self.offset
            counts[face_of(*face)] += 1
        return sums, counts
