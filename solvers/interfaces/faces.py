"""One box as the algorithms see it: its `LocalSpace` and its `LocalOperator`, and the numbers of its nodes.

A function and a residual are both tensors, with an entry for each node of the box. Its *exposed* nodes are those on
interfaces and on Dirichlet walls.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A box's *model* is the separable operator nearest to its own, which fast diagonalisation can solve.
- A *wall* is a part of the domain's boundary.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- R(u) is the residual of the weak form, and u is the user's less a constant offset.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.hexahedra import functionals
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import face_of, others
from solvers.fem.hexahedra.separable import FastDiagonal, Separable, constant_signature
from solvers.fem.spaces import Condensed
from solvers.geometry.cells import CellGrid
from solvers.problems.fields import Field
from solvers.problems.form import Form, Jacobian


class NodeLattice:
    """The nodes of a tensor-product mesh of a whole `grid`. A node's key is its flat index in this lattice.

    The i-th interval of the grid along axis d has `counts[d][i]` steps from node to node.

    Attributes:
        shape: The number of nodes along each axis. Along a periodic one the last node is the first.
    """

    def __init__(self, grid: CellGrid, counts: Sequence[Sequence[int]]) -> None:
        self._grid = grid
        self._on_planes = [np.cumsum([0, *along_axis]) for along_axis in counts]  # the index of each plane's nodes
        shape = []
        for axis, on_planes in enumerate(self._on_planes):
            last = int(on_planes[-1])
            shape.append(last if axis in grid.periodic else last + 1)
        self.shape = tuple(shape)

    def indices(self, number: int) -> list[Integers]:
        """Return the indices, along each axis, of the nodes of the cell with this `number`."""
        places = zip(self._on_planes, self._grid.places[number], strict=True)
        return [np.arange(on_planes[interval], on_planes[interval + 1] + 1) for on_planes, interval in places]

    def keys(self, indices: Sequence[Integers]) -> Integers:
        """Return one integer key for each node of the grid `indices[0] x indices[1] x indices[2]`."""
        x, y, z = np.ix_(*(along_axis % size for along_axis, size in zip(indices, self.shape, strict=True)))
        return (x * self.shape[1] + y) * self.shape[2] + z

    def entities(self, keys: Integers) -> tuple[Integers, ...]:
        """Return the index, along each axis, of the grid's vertex, edge, face or cell that each node lies in.

        As in `CellGrid`, 2 i stands for plane i, and 2 i + 1 for what lies between that and the next.
        """
        entities = []
        for on_planes, indices in zip(self._on_planes, np.unravel_index(keys, self.shape), strict=True):
            every_node = np.arange(on_planes[-1] + 1)
            planes_before = on_planes.searchsorted(every_node)
            planes_up_to = on_planes.searchsorted(every_node, "right")
            entities.append((planes_before + planes_up_to - 1)[indices])
        return tuple(entities)


def exposed_nodes(shape: Sequence[int], model: Separable) -> Integers:
    """Return the flat indices of the exposed nodes of a box, whose nodes have this `shape`, from its `model`."""
    is_exposed: Mask = np.zeros(shape, dtype=bool)
    for axis, line in enumerate(model.axes):
        for end in np.flatnonzero(line.ends).tolist():
            is_exposed[face_of(axis, end)] = True
    return np.flatnonzero(is_exposed)


class _Factors(NamedTuple):
    """The separable model of a box, and all that follows from that alone.

    Attributes:
        solver: The model's fast diagonalisation.
        exposed: The flat indices of the exposed nodes.
        faces: For each axis, the places among those of the nodes on the exposed faces across it, (faces, n, m).
    """

    model: Separable
    solver: FastDiagonal
    exposed: Integers
    faces: list[Integers]

    @classmethod
    def of(cls, weak_form: BoxForm) -> "_Factors":
        model = Separable.of(weak_form)
        solver = FastDiagonal(model)
        exposed = exposed_nodes(weak_form.shape, model)
        places = np.empty(weak_form.shape, dtype=np.int32)
        places.flat[exposed] = np.arange(len(exposed))
        faces = [np.moveaxis(places, axis, 0)[ends] for axis, ends in enumerate(solver.ends)]
        return cls(model, solver, exposed, faces)


CongruentBoxes: TypeAlias = dict[Hashable, _Factors]  # by what makes two boxes' models the same


class BoxSpace:
    """The spectral elements of one box, on which the user's problem has this `weak_form`."""

    def __init__(self, weak_form: BoxForm) -> None:
        self.weak_form = weak_form
        self.lines = weak_form.lines

    @property
    def elements(self) -> int:
        return math.prod(len(line.orders) for line in self.lines)

    @property
    def unknowns(self) -> int:
        return math.prod(self.weak_form.shape)

    def function(self, u: Floats) -> BoxFunction:
        return BoxFunction(self.lines, u)

    def transfer(self, function: BoxFunction) -> Floats:
        """Return the values at this space's nodes of a `function` from another mesh of the same box."""
        return function.on_nodes(self.lines)

    def residual(self, form: Form, u: Floats) -> Floats:
        """Return -R(u). u must have the Dirichlet data already, as no correction changes those nodes."""
        weak_form = self.weak_form.for_form(form)
        return weak_form.load - weak_form.apply(u)

    def mass(self, form: Form, u: Floats) -> Floats:
        """Return the integral of m u times each basis function, where m is the capacity of the `form`."""
        return self.weak_form.for_form(form).mass(u)

    def factor(self, jacobian: Jacobian, congruent: CongruentBoxes | None = None) -> "BoxOperator":
        """Factor the `jacobian`. The factors are shared with any `congruent` box, and are added to those if new."""
        weak_form = self.weak_form.for_form(self.weak_form.equation.form.with_operator(jacobian))
        signature = constant_signature(weak_form)
        if congruent is None or signature is None:
            return BoxOperator(weak_form, _Factors.of(weak_form))
        if signature not in congruent:
            congruent[signature] = _Factors.of(weak_form)
        return BoxOperator(weak_form, congruent[signature])

    def integrate(self, u: Floats, integrand: Field) -> float:
        """Return the integral over the box of an expression in the coordinates, u and its derivatives."""
        return functionals.integral(self.weak_form, u, integrand)


class BoxOperator:
    """A box's part of the interface system, for the operator of a `weak_form`.

    Its interface unknowns are the values at the exposed nodes. If the operator is separable, fast diagonalisation
    eliminates the rest. If not, the rest are *private* unknowns, which follow the exposed ones and join the rounds. A
    function is then the separable model's extension of the exposed values, plus the private ones.

    Attributes:
        model: The separable operator that is nearest to the box's own.
        exposed: The flat indices of the exposed nodes.
        private: The number of private unknowns.
    """

    def __init__(self, weak_form: BoxForm, factors: _Factors) -> None:
        self.weak_form = weak_form
        self.model = factors.model
        self.exposed = factors.exposed
        self._solver = factors.solver
        self._faces = factors.faces
        self._inner_shape = np.empty(weak_form.shape, dtype=bool)[self._solver.inner].shape
        self.private = 0 if self._solver.exact else math.prod(self._inner_shape)

    def __len__(self) -> int:
        return len(self.exposed) + self.private

    def __matmul__(self, unknowns: Floats) -> Floats:
        """Return the box's part of the interface matrix times its `unknowns`: the exposed ones, then the private."""
        extension = self._extension(unknowns)
        if not self.private:
            return self._fluxes(extension)
        return self.condense(self.weak_form.apply(self._nodal(unknowns, extension))).flux

    def condense(self, residual: Floats) -> Condensed:
        """Reduce a `residual` at all the nodes to a right-hand side for the exposed and the private unknowns."""
        inner_residual = residual[self._solver.inner]
        particular = self._solver.solved(inner_residual)
        flux = residual.flat[self.exposed] - self._fluxes(particular)
        if self.private:
            return Condensed(np.append(flux, inner_residual), interior=None)
        return Condensed(flux, interior=particular)

    def extend(self, condensed: Condensed, unknowns: Floats) -> Floats:
        """Return the solution at all the nodes for a `condensed` residual, given the exposed and private `unknowns`."""
        coefficients = self._extension(unknowns)
        if condensed.interior is not None:
            coefficients += condensed.interior
        return self._nodal(unknowns, coefficients)

    def row_sizes(self) -> Floats:
        """Return the rough sizes of the rows. By a thin element they are far below those of the stiffness matrix."""
        sizes = np.zeros(len(self))
        for axis, places in enumerate(self._faces):
            sizes[places] = np.maximum(sizes[places], self._face_row_sizes(axis))
        if self.private:
            sizes[len(self.exposed) :] = self._inner_row_sizes().ravel()
        return sizes

    def on_exposed(self, faces: Sequence[Floats], sides: Sequence[Integers]) -> Floats:
        """Return values at the exposed nodes, from values on some faces. They are zero on the other faces.

        `faces[d]` (n, rows, columns) are the values on the `sides[d]` across axis d, where 0 is low and 1 high.
        """
        values = np.zeros(len(self.exposed))
        for places, on_faces, chosen in zip(self._faces, faces, sides, strict=True):
            values[places[-chosen]] = on_faces  # the high side is the last of the exposed faces, however many there are
        return values

    def solve_inside(self, load: Floats) -> Floats:
        """Return the private unknowns that solve the separable model for a `load` on them."""
        coefficients = self._solver.solved(load.reshape(self._inner_shape))
        return self._solver.nodal(coefficients)[self._solver.inner].ravel()

    def _extension(self, unknowns: Floats) -> Floats:
        """Return the model's solution for no load and these exposed values, as coefficients of its eigenvectors."""
        return self._solver.extended([unknowns[places] for places in self._faces])

    def _fluxes(self, coefficients: Floats) -> Floats:
        """Return the model's operator times a function that is given by its `coefficients`, at the exposed nodes."""
        fluxes = np.empty(len(self.exposed))
        for places, on_faces in zip(self._faces, self._solver.fluxes(coefficients), strict=True):
            fluxes[places] = on_faces
        return fluxes

    def _nodal(self, unknowns: Floats, coefficients: Floats) -> Floats:
        """Return the values at all the nodes, from the `unknowns` and the `coefficients` of their extension."""
        values = self._solver.nodal(coefficients)
        values.flat[self.exposed] = unknowns[: len(self.exposed)]
        if self.private:
            values[self._solver.inner] += unknowns[len(self.exposed) :].reshape(self._inner_shape)
        return values

    def _face_row_sizes(self, axis: int) -> Floats:
        """Return the flux that a unit value at each node of a face across this `axis` drives into the box.

        A value that varies along the face at some rate decays away from it at that rate. The flux is the node's area
        times the conductances of that decay, of the box's whole width, and of the drift.
        """
        across = self.model.axes[axis]
        rows, columns = others(self.model.axes, axis)
        heights = rows.mass.sum(axis=1)[:, None]
        widths = columns.mass.sum(axis=1)
        squared_rates = rows.stiffness.diagonal()[:, None] / heights + columns.stiffness.diagonal() / widths
        decay = np.sqrt(squared_rates + abs(self.model.c)) * np.sqrt(across.diffusion)
        return heights * widths * (decay + across.diffusion / across.width + abs(across.speed))

    def _inner_row_sizes(self) -> Floats:
        """Return the sums of the absolute values in the model's rows for the inner nodes."""
        masses = []
        rates = []
        for line in self.model.axes:
            masses.append(line.mass.diagonal()[line.inner])
            rates.append(np.abs(line.stiffness + line.drift).sum(axis=1)[line.inner] / masses[-1])
        x, y, z = np.ix_(*masses)
        return x * y * z * (sum(np.ix_(*rates)) + abs(self.model.c))
