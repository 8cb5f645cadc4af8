"""The weak form of `assembly.py` on one subdomain's triangles, applied to a function without any matrix.

Functions and loads are arrays (elements, nodes). A load has each element's own integrals: those at a node that
elements share are not yet added up.

- A *wall* is a part of the domain's boundary.
- An element's *outer* nodes are those on its edges. A node is *given* if Dirichlet data fix its value.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
"""

from functools import cached_property

import numpy as np

from solvers.arrays import Floats
from solvers.fem.assembly import VALUE, assemble, element_loads, weak_form
from solvers.fem.numbering import NodeNumbering
from solvers.problems.plane.equation import PlaneEquation


class TriangleForm:
    """The weak form A(u, v) = F(v) of an `equation`, on the elements that `nodes` numbers.

    If it is `anchored`, a spring ties one vertex to zero. That picks one solution of a problem that fixes u only up
    to a constant, and carries no force if the problem's data balance.

    Attributes:
        anchor: The element whose first vertex has that spring, or None.
    """

    def __init__(self, equation: PlaneEquation, nodes: NodeNumbering, anchored: bool = False) -> None:
        self.equation = equation
        self.nodes = nodes
        self.anchor = int(nodes.mesh.heights.argmax()) if anchored else None

    @cached_property
    def load(self) -> Floats:
        """F(v): the source, the point sources, and the data of the Neumann and Robin walls."""
        equation = self.equation
        maps = self.nodes.maps
        element = self.nodes.element
        load = element_loads(equation.source(maps.points(element.quadrature_points)), maps, element)
        if len(equation.sources):
            self._add_point_sources(load)
        robin = self.nodes.robin
        if robin:
            np.add.at(load[:, : element.outer], robin.elements, robin.loads(equation))
        return load

    @cached_property
    def given_values(self) -> Floats:
        """The Dirichlet data at the nodes that are given."""
        if not len(self.nodes.given):
            return np.empty(0)
        points = self.equation.domain.project(self.nodes.given_points)
        return self.equation.boundary_values(points, self.nodes.given_conditions)

    @cached_property
    def spring(self) -> float:
        """The stiffness of the anchor's spring. It is about that of its element, so it spoils no condition number."""
        assert self.anchor is not None
        centre = self.nodes.mesh.corners[self.anchor].mean(axis=0, keepdims=True)
        coefficients = self.equation.coefficients(centre, weak=True)
        return float(np.sum(coefficients.a11 + coefficients.a22))

    @cached_property
    def edge_terms(self) -> list[tuple[int, Floats]]:
        """The terms of A on outer nodes alone, each as an element and a matrix: Robin walls, then the spring."""
        terms: list[tuple[int, Floats]] = []
        robin = self.nodes.robin
        if robin:
            terms += zip(robin.elements.tolist(), robin.matrices(self.equation), strict=True)
        if self.anchor is not None:
            matrix = np.zeros((self.nodes.element.outer, self.nodes.element.outer))
            matrix[0, 0] = self.spring
            terms.append((self.anchor, matrix))
        return terms

    def residual(self, u: Floats) -> Floats:
        """Return F(v) - A(u, v) for each basis function v."""
        if not u.any():
            return self.load
        outer = self.nodes.element.outer
        residual = self.load - self._element_product(u)
        for number, matrix in self.edge_terms:
            residual[number, :outer] -= matrix @ u[number, :outer]
        return residual

    def _element_product(self, u: Floats) -> Floats:
        """Return the integrals over the elements in A(u, v).

        u is split into a constant on each element, which only c acts on, and the rest. So rounding acts only on the
        differences within an element, and a good conductor keeps the small flux that sets its mean value.
        """
        maps = self.nodes.maps
        element = self.nodes.element
        level = u[:, :1]
        differences = u - level
        jets = element.jets.reshape(-1, len(element.nodes))
        jets_of_u = (differences @ jets.T).reshape(len(u), -1, 3)
        integrand = np.einsum("eqab,eqb->eqa", self._form, jets_of_u) * element.quadrature_weights[:, None]
        product = integrand.reshape(len(u), -1) @ jets
        for number, matrix in zip(maps.stretched, self._stretched_matrices, strict=True):
            product[number] = matrix @ differences[number]
        return product + level * (self._form[..., VALUE, VALUE] @ element.tests)

    @cached_property
    def _form(self) -> Floats:
        """The form at the points of the quadrature, (elements, points, 3, 3)."""
        points = self.nodes.element.quadrature_points
        form = weak_form(self.equation, self.nodes.maps, points)
        return np.broadcast_to(form, (len(form), len(points), 3, 3))

    @cached_property
    def _stretched_matrices(self) -> Floats:
        """The matrices of the elements that are stretched toward a singular corner, which have rules of their own."""
        maps = self.nodes.maps
        if not len(maps.stretched):
            return np.empty(0)
        matrices, _ = assemble(self.equation, maps.select(maps.stretched), self.nodes.element)
        return matrices

    def _add_point_sources(self, load: Floats) -> None:
        """Add to the `load` the point sources that lie in this subdomain's cell."""
        sources = self.equation.sources
        low, high = self.nodes.mesh.cell
        places = self.equation.domain.off_boundary(sources[:, :2])
        own = sources[((places >= low) & (places < high)).all(axis=1)]
        points, strengths = own[:, :2], own[:, 2:]
        location = self.nodes.maps.locate(points)
        np.subtract.at(load, location.elements, strengths * self.nodes.element.values(location.reference).T)
