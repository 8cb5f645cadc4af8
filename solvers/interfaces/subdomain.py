"""One subdomain of triangles as the algorithms see it: its `LocalSpace` and its `LocalOperator`.

The interface unknowns are the values v at the nodes of a *skeleton*: the panels into which the subdomain's interfaces
are cut. On an interface the finite element function is the RBF interpolant of v. Its flux there is tested with that
interpolant's cardinal functions, and the sum of this over the subdomains is the jump that the rounds drive to zero.

A function u is one flat array: the values at the nodes of each element in turn, and then v. A residual is one too: the
load of each element in turn; what u lacks of the interpolant at the interface nodes; and what it lacks of the Dirichlet
data at the given nodes. So a first guess needs only v, and one correction makes the rest agree with it.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- An element's *outer* nodes are those on its edges. A node is *given* if Dirichlet data fix its value.
- R(u) is the residual of the weak form. The equation is div(a grad u) + b . grad u + c u = f.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.assembly import element_loads
from solvers.fem.functionals import element_integrals
from solvers.fem.functions import FEFunction
from solvers.fem.numbering import NodeNumbering
from solvers.fem.residuals import TriangleForm
from solvers.fem.spaces import Condensed
from solvers.fem.substructure import ReducedLoad, Substructure
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.fields import Field
from solvers.problems.form import Form, Jacobian
from solvers.problems.plane.equation import PlaneEquation


class TriangleSpace:
    """The elements that `nodes` numbers, and the `skeleton` round them.

    Args:
        equation: The problem in the local coordinates and units of the mesh.
        nodes: The mesh, its element, and their nodes.
        skeleton: The panels on this subdomain's interfaces.
        interfaces: The number of the interface on each of the four sides of the subdomain's cell, or -1.
        anchored: Whether a spring ties one vertex to zero; see `TriangleForm`.

    Attributes:
        weak_form: That of the equation, on these elements.
        trace: The matrix from v to the interpolant at the interface nodes.
    """

    def __init__(
        self,
        equation: PlaneEquation,
        nodes: NodeNumbering,
        skeleton: Skeleton,
        interfaces: Integers,
        anchored: bool = False,
    ) -> None:
        self.equation = equation
        self.nodes = nodes
        self.skeleton = skeleton
        self.weak_form = TriangleForm(equation, nodes, anchored)
        self.trace = skeleton.interpolation(interfaces[nodes.interface_sides], nodes.interface_points)
        self._anchored = anchored
        self._shape = (len(nodes.maps), len(nodes.element.nodes))
        self._element_entries = self._shape[0] * self._shape[1]

    @property
    def elements(self) -> int:
        return len(self.nodes.maps)

    @property
    def unknowns(self) -> int:
        return self.nodes.unknowns

    def from_nodal_values(self, nodal_values: Floats) -> Floats:
        """Return the first guess that has these values v at the skeleton's nodes, and is zero in the elements."""
        return np.concatenate([np.zeros(self._element_entries), nodal_values])

    def element_part(self, array: Floats) -> Floats:
        """Return the part of a function or a residual that belongs to the elements, as (elements, nodes)."""
        return array[: self._element_entries].reshape(self._shape)

    def nodal_values(self, u: Floats) -> Floats:
        """Return v, the values of the function u at the skeleton's nodes."""
        return u[self._element_entries :]

    def outline_part(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return the parts of a residual at the interface nodes, and at the given nodes."""
        first_given = self._element_entries + len(self.nodes.interface)
        return residual[self._element_entries : first_given], residual[first_given:]

    def function(self, u: Floats) -> FEFunction:
        """Return the part of u in the elements, as a function that can be evaluated at any point."""
        return FEFunction(self.nodes.maps, self.element_part(u))

    def transfer(self, function: FEFunction) -> Floats:
        """Return the u that interpolates a `function` from another mesh. Its v is fitted by least squares."""
        points = self.nodes.true_points(self.nodes.element.nodes)
        values = function(points.reshape(-1, 2)).reshape(self._shape)
        on_interfaces = self.nodes.gather(values)[self.nodes.interface]
        nodal_values, *_ = np.linalg.lstsq(self.trace.toarray(), on_interfaces)
        return np.concatenate([values.ravel(), nodal_values])

    def residual(self, form: Form, u: Floats) -> Floats:
        """Return -R(u) for the equation of a `form`, in the three parts that the module's docstring lists."""
        weak_form = self._weak_form_of(self.equation.for_form(form))
        values = self.element_part(u)
        outer = self.nodes.gather(values)
        off_interpolant = self.trace @ self.nodal_values(u) - outer[self.nodes.interface]
        off_data = weak_form.given_values - outer[self.nodes.given]
        return np.concatenate([weak_form.residual(values).ravel(), off_interpolant, off_data])

    def mass(self, form: Form, u: Floats) -> Floats:
        """Return the integral of m u times each basis function, laid out as a residual. m is the form's capacity."""
        points, values = self.function(u).sample(self.nodes.element.quadrature_points)
        return self.source_load(-self.equation.for_form(form).capacity(points) * values)

    def source_load(self, source: Floats) -> Floats:
        """Return the right-hand side for zero boundary data, and an f with these values at the quadrature's points."""
        return self._as_residual(element_loads(source, self.nodes.maps, self.nodes.element))

    def spread_load(self, masses: Floats) -> Floats:
        """Return the right-hand side for zero boundary data, and a -f with these `masses` over the elements."""
        reference_area = 1 / 2
        return self._as_residual(masses[:, None] * self.nodes.element.tests.sum(axis=0) / reference_area)

    def factor(self, jacobian: Jacobian, earlier: "TriangleOperator | None" = None) -> "TriangleOperator":
        """Factor the `jacobian`. Elements that an `earlier` operator had for the same one are not factored again."""
        weak_form = self._weak_form_of(self.equation.for_form(self.equation.form.with_operator(jacobian)))
        return TriangleOperator(self, Substructure(weak_form, earlier.substructure if earlier else None))

    def integrate(self, u: Floats, integrand: Field) -> float:
        """Return the integral of an expression in x, y, u and its derivatives, in the user's units."""
        return float(element_integrals(self.equation, self.function(u), integrand).sum())

    def _weak_form_of(self, equation: PlaneEquation) -> TriangleForm:
        if equation is self.equation:
            return self.weak_form
        return TriangleForm(equation, self.nodes, self._anchored)

    def _as_residual(self, load: Floats) -> Floats:
        on_outline = np.zeros(len(self.nodes.interface) + len(self.nodes.given))
        return np.concatenate([load.ravel(), on_outline])


class _Interior(NamedTuple):
    """A residual's load after forward substitution, and its part at the interface nodes."""

    load: ReducedLoad
    off_interpolant: Floats


class TriangleOperator:
    """The factored `substructure` of a `space`, as a map from the nodal values v to the tested flux."""

    def __init__(self, space: TriangleSpace, substructure: Substructure) -> None:
        self.substructure = substructure
        self._space = space
        self._tests = space.trace.T

    @cached_property
    def schur(self) -> Floats:
        """This subdomain's part of the interface system, as a dense matrix."""
        return np.ascontiguousarray(self._tests @ (self._tests @ self.substructure.schur.T).T)

    def __matmul__(self, unknowns: Floats) -> Floats:
        return self.schur @ unknowns

    def row_sizes(self) -> Floats:
        """Return the sum of the absolute values in each row of `schur`."""
        return np.abs(self.schur).sum(axis=1)

    def condense(self, residual: Floats) -> Condensed:
        """Eliminate the elements' unknowns from a `residual`, which leaves a right-hand side for v."""
        off_interpolant, off_data = self._space.outline_part(residual)
        load = self.substructure.reduce(self._space.element_part(residual), off_data)
        flux = self._tests @ (load.flux - self.substructure.schur @ off_interpolant)
        return Condensed(flux, _Interior(load, off_interpolant))

    def extend(self, condensed: Condensed, unknowns: Floats) -> Floats:
        """Return the correction of u, as one flat array, for a `condensed` residual and the correction of v."""
        load, off_interpolant = condensed.interior
        values = self.substructure.solve(load, off_interpolant + self._space.trace @ unknowns)
        return np.concatenate([values.ravel(), unknowns])
