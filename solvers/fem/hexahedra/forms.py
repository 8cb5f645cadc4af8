"""The weak form on one box: find u with A(u, v) = F(v) for every basis function v.

It is that of  div(a grad u) + b . grad u + c u = f:

    A(u, v) = int a grad u . grad v - (b . grad u + c u) v  +  int_walls kappa u v
    F(v)    = - int f v  +  int_walls g v  -  strength v(source)

The walls in these integrals are the Neumann and Robin ones, on which  n . a grad u + kappa u = g.  The unknown is the
user's u less a constant *offset*, so F also holds -A(offset, v). This file evaluates the user's data on the box, and
products.py integrates them.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *layout* is the grid of boxes that make up a solid, with the boundary condition on each of their walls.
- A *face* is a pair of an axis and an end, 0 for low or 1 for high. A *wall* is a face on the domain's boundary.
- A wall's *entry* is its boundary condition. Its `coefficient` is kappa, or None on a Dirichlet wall.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import COMPARISONS
from solvers.fem.hexahedra.lines import Line, along, face_of
from solvers.fem.hexahedra.products import Coefficients, Face, LobattoRule, gauss_integrals, gauss_product, is_zero
from solvers.geometry.cells import FACES
from solvers.problems.checking.data import require_definite
from solvers.problems.fields import Field
from solvers.problems.form import Form
from solvers.problems.solid.equation import SolidEquation, values_at
from solvers.problems.solid.layout import SolidLayout

# Data with one of these operations may jump at a face, so the nodes on it take their values from just inside the box.
_JUMPING_OPERATIONS = (*COMPARISONS, "sign", "floor", "mod")
# That inset, as a share of the domain's size. It is twice the distance within which the layout merges two planes.
_INSET = 4e-9
_INSETS_IN_AN_ELEMENT = 100  # at the least, so that the nodes of a very thin element still move only a little

# Returns a field's values on a grid in the box, or on the part of that grid that is projected onto a face.
_Sampler = Callable[[Field, Face | None], Floats]


class BoxForm:
    """The weak form on the layout's cell with this `number`, which is meshed by the product of three `lines`.

    `constants` maps the id of a field of the equation to its value in the cell, or to NaN if it varies there. The
    `equation` is the layout's own, unless another with the same walls is given.

    Functions and loads are tensors of this `shape`, with an entry for each node. The coefficients `a[i][j]`, `b[i]`
    and `c` broadcast to it. `entries` has the boundary condition on each wall, and `robin` has kappa where it is not 0.
    """

    def __init__(
        self,
        layout: SolidLayout,
        number: int,
        lines: Sequence[Line],
        constants: Mapping[int, float],
        offset: float,
        equation: SolidEquation | None = None,
    ) -> None:
        self.layout = layout
        self.equation = equation or layout.equation
        self.number = number
        self.lines = lines
        self.offset = offset
        self.shape = tuple(map(len, lines))
        self.entries = {
            face: self.equation.conditions[layout.walls[number, *face]]
            for face in FACES
            if layout.walls[number, *face] >= 0
        }
        self._constants = {key: np.full((1, 1, 1), value) for key, value in constants.items() if not math.isnan(value)}
        self._lobatto = LobattoRule(lines)
        self._coefficients = self._sampled_coefficients(self._at_nodes, [line.node_slopes for line in lines])
        self.a, self.b, self.c, self.robin = self._coefficients
        self._check_diffusion()

    def for_form(self, form: Form) -> "BoxForm":
        """Return the weak form, on the same elements, of another equation (`form`) with the same domain and walls."""
        if form is self.equation.form:
            return self
        return BoxForm(self.layout, self.number, self.lines, {}, self.offset, SolidEquation(form))

    def mass(self, u: Floats) -> Floats:
        """Return the integral of m u v for each basis function v, where m is the capacity: the factor of u_t."""
        return self._lobatto.integrals(self._at_nodes(Field("the capacity", self.equation.form.mass), None) * u)

    @property
    def definite(self) -> bool:
        """Whether A is surely symmetric, with A(u, u) >= 0 for every u."""
        walls_absorb = all(kappa.min() >= 0 for kappa in self.robin.values())
        return all(map(is_zero, self.b)) and self.c.max() <= 0 and walls_absorb

    def areas(self, axis: int) -> Floats:
        """Return the integral of each basis function over a face across this axis. Its size along the axis is 1."""
        return self._lobatto.areas(axis)

    def apply(self, u: Floats) -> Floats:
        """Return A(u, v) for each basis function v, given u at the nodes."""
        return self._lobatto.product(self._coefficients, u)

    @cached_property
    def load(self) -> Floats:
        """F(v) for each basis function v."""
        equation = self.equation
        grid = self.layout.grid
        load = self._lobatto.integrals(self.c * self.offset) - self._integrals(equation.f)
        for face in self._flux_walls():
            load[face_of(*face)] += self.wall_load(face)
        for *coordinates, strength in equation.sources:
            point = np.array(coordinates)
            if grid.locate(point[None])[0] == self.number:
                # A source lies at a corner of its cell. Each index is 0 for the first node, or -1 for the last.
                corner = grid.places[self.number] - self.layout.vertex_at(point)
                load[*corner] -= strength
        return load

    def wall_load(self, face: Face) -> Floats:
        """Return the integral of (g - kappa offset) v over a Neumann or Robin wall, for each of its nodes."""
        kappa = self.robin.get(face, 0)
        return self._integrals(self.entries[face].value, face) - kappa * self.offset * self.areas(face[0])

    def dirichlet_values(self) -> tuple[Floats, Floats]:
        """Return at each node the sum of the values that the cell's Dirichlet walls give it, and their number."""
        sums = np.zeros(self.shape)
        counts = np.zeros(self.shape)
        for face, entry in self.entries.items():
            if entry.coefficient is None:
                sums[face_of(*face)] += self._at_nodes(entry.value, face) - self.offset
                counts[face_of(*face)] += 1
        return sums, counts

    def quadrature_defect(self, u: Floats) -> Floats | None:
        """Return the residual A(u, v) - F(v) by the present rules, less the same by a finer rule, at each node.

        Only terms whose data vary in this box count: the source, the coefficients, and g and kappa on the walls.
        Returns None if there are none. A constant load is integrated exactly. What Lobatto's rule misses of a term
        with a constant coefficient belongs to the elements' error, as does the interpolation of Dirichlet data.

        If A(w, v) = defect(v), then u + w is about the solution with the finer rule.
        """
        rules = [line.finer_rule for line in self.lines]

        def at_finer_points(field: Field, face: Face | None) -> Floats:
            return self._on_grid(field, [rule.points for rule in rules], face)

        def load_defect(field: Field, face: Face | None) -> Floats | None:
            values = at_finer_points(field, face)
            if values.size == 1:
                return None
            return self._integrals(field, face) - gauss_integrals(self.lines, rules, values, face)

        defect = np.zeros(self.shape)
        data_vary = False

        source_defect = load_defect(self.equation.f, None)
        if source_defect is not None:
            defect += source_defect
            data_vary = True

        for face in self._flux_walls():
            wall_defect = load_defect(self.entries[face].value, face)
            if wall_defect is not None:
                defect[face_of(*face)] -= wall_defect
                data_vary = True

        present = self._coefficients.varying()
        if not present.are_zero():
            finer = self._sampled_coefficients(at_finer_points, [line.finer_point_slopes for line in self.lines])
            defect += self._lobatto_less_finer(present, finer.varying(), u)
            data_vary = True
        return defect if data_vary else None

    def _lobatto_less_finer(self, present: Coefficients, finer: Coefficients, u: Floats) -> Floats:
        """Return A(u + offset, v) by Lobatto's rule less that by the finer rule, given the coefficients for each."""
        rules = [line.finer_rule for line in self.lines]
        difference = self._lobatto.product(present, u) - gauss_product(self.lines, rules, finer, u)
        # The offset has no gradient. It is kept out of the products, where a large one would only add rounding.
        difference -= self.offset * (self._lobatto.integrals(present.c) - gauss_integrals(self.lines, rules, finer.c))
        for face, kappa in present.robin.items():
            by_finer_rule = gauss_integrals(self.lines, rules, finer.robin[face], face)
            difference[face_of(*face)] += self.offset * (kappa * self.areas(face[0]) - by_finer_rule)
        return difference

    def _flux_walls(self) -> list[Face]:
        """Return the faces with a Neumann or a Robin condition."""
        return [face for face, entry in self.entries.items() if entry.coefficient is not None]

    def _sampled_coefficients(self, sample: _Sampler, derivatives: Sequence[Floats]) -> Coefficients:
        """Return the coefficients on the grid of a sampler. `derivatives` differentiate along each axis of that grid.

        If the user's equation has  sum a_ij u_ij  in place of div(a grad u), then div a is subtracted from b.
        """
        equation = self.equation
        sampled = dict(self._constants)

        def in_cell(field: Field) -> Floats:
            if id(field) not in sampled:  # a scalar k is one field in three places, and is sampled once
                sampled[id(field)] = sample(field, None)
            return sampled[id(field)]

        a = [list(map(in_cell, row)) for row in equation.a]
        b = list(map(in_cell, equation.b))
        c = in_cell(equation.c)
        if not equation.form.divergence_form:
            for i, j in np.ndindex(3, 3):
                if a[i][j].shape[i] > 1:
                    b[j] = b[j] - along(derivatives[i], a[i][j], i)
        robin = {}
        for face, entry in self.entries.items():
            if entry.coefficient is not None and entry.coefficient.constant != 0:
                robin[face] = sample(entry.coefficient, face)
        return Coefficients(a, b, c, robin)

    def _at_nodes(self, field: Field, face: Face | None) -> Floats:
        """Return a field's values at the nodes of the box, or at the nodes of one face."""
        places = [line.nodes for line in self.lines]
        if any(step.operation in _JUMPING_OPERATIONS for step in field.expression.program):
            places = list(map(self._inset_nodes, self.lines))
        return self._on_grid(field, places, face)

    def _inset_nodes(self, line: Line) -> Floats:
        inset = min(_INSET * self.layout.grid.size, line.widths.min() / _INSETS_IN_AN_ELEMENT)
        return np.clip(line.nodes, line.nodes[0] + inset, line.nodes[-1] - inset)

    def _on_grid(self, field: Field, places: Sequence[Floats], face: Face | None) -> Floats:
        """Return a field's values on the grid with these x, y and z, or on that grid's projection onto a face.

        The result has size 1 along each axis on which the field does not depend.
        """
        if face is None and id(field) in self._constants:
            return self._constants[id(field)]
        places = list(places)
        if face is not None:
            axis, end = face
            places[axis] = self.lines[axis].nodes[[-1 if end else 0]]
        values = values_at(field, np.ix_(*places))
        return values if values.ndim else values.reshape(1, 1, 1)

    def _integrals(self, field: Field, face: Face | None = None) -> Floats:
        """Return the integral of the field times each basis function, over the box or one face, by Gauss's rule."""
        rules = [line.rule for line in self.lines]
        values = self._on_grid(field, [rule.points for rule in rules], face)
        return gauss_integrals(self.lines, rules, values, face)

    def _check_diffusion(self) -> None:
        """Raise InputError if `a` is not symmetric and positive definite at some node. The set-up only sampled it."""
        fields = [field for row in self.equation.a for field in row]
        if all(field.constant is not None or id(field) in self._constants for field in fields):
            return  # the set-up has looked at a point in every box
        entries = np.array(np.broadcast_arrays(*(entry for row in self.a for entry in row)))

        def at(index: int) -> str:
            indices = np.unravel_index(index, entries.shape[1:])
            point = np.array([line.nodes[k] for line, k in zip(self.lines, indices, strict=True)])
            return f" at {self.layout.grid.describe(point)}"

        require_definite(self.equation.form, entries.reshape(3, 3, -1), at)
