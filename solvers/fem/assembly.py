"""The element matrices and loads of the weak form on triangles:

    (a grad u, grad v) - (b . grad u, v) - (c u, v) + <kappa u, v> = -(f, v) + <value, v>.

Round brackets are integrals over the elements. Angle brackets are integrals along the walls that have the condition
n . (a grad u) + kappa u = value. u is the trial function, and v the test function.

The *jet* of a function is (d/ds, d/dt, value), in the coordinates (s, t) of the reference triangle. A *form* is an
array (elements, points, 3, 3) of matrices F such that the integrand over that triangle is jet(v)^T F jet(u). It has
the Jacobian of the element's map in it, but not the weights of the quadrature. If F is constant in each element, a
form has just one point.

- A *wall* is a part of the domain's boundary.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
- An element's *outer* nodes are those on its edges.
"""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.element import REFERENCE_CORNERS, LagrangeTriangle
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps, determinants
from solvers.fem.stretching import rule_at, stretched_form
from solvers.geometry.meshing.meshes import LOCAL_EDGES
from solvers.problems.plane.equation import Coefficients, PlaneEquation

VALUE = 2  # the place of the value in a jet, after the two derivatives
_EDGE_STARTS = REFERENCE_CORNERS[LOCAL_EDGES[:, 0]]
_EDGE_VECTORS = REFERENCE_CORNERS[LOCAL_EDGES[:, 1]] - _EDGE_STARTS
_CACHED_NUMBERS = 2**16  # in the work array of a product: half a megabyte, which stays in the processor's cache


def weak_form(equation: PlaneEquation, maps: ElementMaps, reference: Floats) -> Floats:
    """Return the form of the `equation` at the `reference` points (q, 2) in every element."""
    jacobians = maps.jacobians(reference)
    if equation.constant_coefficients:
        coefficients = equation.coefficients(maps.points(reference[:1]), weak=True)
        return pairing(coefficients, jacobians, points=jacobians.shape[1])
    coefficients = equation.coefficients(maps.points(reference), weak=True)
    return pairing(coefficients, jacobians, points=len(reference))


def pairing(data: Coefficients, jacobians: Floats, points: int) -> Floats:
    """Return the form, at so many `points` of each element, for the coefficients `data`. It is linear in them.

    Each coefficient must broadcast to (elements, points), and the maps' `jacobians` to (elements, points, 2, 2).
    """
    (xs, ys), (xt, yt) = jacobians.transpose(2, 3, 0, 1)
    determinant = determinants(jacobians)
    measure = np.abs(determinant)
    gradient_of_s = (yt / determinant, -xt / determinant)
    gradient_of_t = (-ys / determinant, xs / determinant)

    form = np.zeros((len(jacobians), points, 3, 3))
    for trial, (ux, uy) in enumerate((gradient_of_s, gradient_of_t)):
        for test, (vx, vy) in enumerate((gradient_of_s, gradient_of_t)):
            diffusion = data.a11 * ux * vx + data.a12 * (ux * vy + uy * vx) + data.a22 * uy * vy
            form[..., test, trial] = diffusion * measure
        form[..., VALUE, trial] = -(data.b1 * ux + data.b2 * uy) * measure
    form[..., VALUE, VALUE] = -data.c * measure
    return form


def assemble(equation: PlaneEquation, maps: ElementMaps, element: LagrangeTriangle) -> tuple[Floats, Floats]:
    """Return the element matrices (elements, test, trial), and the sums of their rows (elements, test).

    A row's sum is the weak form for u = 1, which is just -(c, v). It is integrated as such, so it is free of the
    rounding of the terms that cancel.
    """
    form = weak_form(equation, maps, element.quadrature_points)
    matrices = element_matrices(form, element)
    absorption = np.broadcast_to(form[:, None, :, VALUE, VALUE], (len(form), 1, len(element.tests))).copy()
    row_sums = (absorption @ element.tests)[:, 0]
    for number in maps.stretched:
        matrices[number] = _stretched_matrix(equation, maps.select(number[None]), element)
    return matrices, row_sums


def _stretched_matrix(equation: PlaneEquation, maps: ElementMaps, element: LagrangeTriangle) -> Floats:
    """Return the matrix of the one element in `maps`, whose basis is stretched toward a singular corner."""
    reference, jets = rule_at(element, corner=int(maps.stretches[0].argmax()))
    form = stretched_form(weak_form(equation, maps, reference), maps.stretches, reference)
    return element_matrices(form, element, jets)[0]


def element_matrices(form: Floats, element: LagrangeTriangle, jets: Floats | None = None) -> Floats:
    """Integrate a `form` that is given at the points of the quadrature, and return (elements, test, trial).

    If those points have been moved, `jets` (points, 3, basis) are the jets of the basis where they now are.

    Each element has matrix products of its own, so its bits do not depend on the others. scikit-fem's assembler would
    loop in Python over the pairs of basis functions: 14,400 at order 14.
    """
    size = len(element.nodes)
    if form.shape[1] == 1:
        return (form.reshape(-1, 1, 9) @ element.jet_products).reshape(-1, size, size)
    if jets is None:
        jets = element.jets
    weighted_form = form * element.quadrature_weights[:, None, None]
    test_jets = jets.reshape(-1, size).T
    matrices = np.empty((len(form), size, size))
    at_once = max(_CACHED_NUMBERS // jets.size, 1)
    for start in range(0, len(form), at_once):
        batch = slice(start, start + at_once)
        form_times_trial = (weighted_form[batch] @ jets).reshape(-1, 3 * len(jets), size)
        np.matmul(test_jets, form_times_trial, out=matrices[batch])
    return matrices


def coefficient_matrices(form: Floats, element: LagrangeTriangle) -> Floats:
    """Return each quadrature point's term in the element matrices of a `form`, as (elements, test * trial, points).

    If the form is that of one coefficient with the value 1, then this array times any values of the coefficient at
    those points gives the element matrices for them.
    """
    jets = element.jets
    pairs = np.einsum("qai,qbj,q->qabij", jets, jets, element.quadrature_weights).reshape(len(jets), 9, -1)
    form_by_point = form.reshape(len(form), -1, 9).transpose(1, 0, 2)
    return (form_by_point @ pairs).transpose(1, 2, 0).copy()


def element_loads(source: Floats, maps: ElementMaps, element: LagrangeTriangle) -> Floats:
    """Return -(f, v) for each basis function v, (elements, test), from the `source` f at the quadrature's points."""
    reference = element.quadrature_points
    density = -source * np.abs(determinants(maps.jacobians(reference)))
    return np.broadcast_to(density, (len(maps), len(reference))) @ element.tests


def _on_all_edges(shares: Floats) -> Floats:
    """Return the points (3 q, 2) at these q `shares` of the way along each edge of the reference triangle in turn."""
    return (_EDGE_STARTS[:, None] + shares[:, None] * _EDGE_VECTORS[:, None]).reshape(-1, 2)


class WallEdges:
    """The Gauss rule on some edges of a mesh that lie on walls. Row k of each array is for edge k.

    Attributes:
        elements: The element that has the edge.
        conditions: The number of the boundary condition there, (edges, 1).
        points: Those of the rule, in the coordinates of the mesh, (edges, points, 2).
        lengths: The weights of the rule, which add up to the edge's length, (edges, points).
        basis: The basis functions of the nodes on the element's edges, at the points: (edges, outer nodes, points).
    """

    def __init__(self, maps: ElementMaps, element: LagrangeTriangle, places: Integers, conditions: Integers) -> None:
        """Each row of `places` (edges, 2) names an edge by its element, and by its local number 0, 1 or 2 in that."""
        self.elements, self._local_edges = places.T
        self.conditions = conditions[:, None]
        shares, weights = element.gauss
        self.points = self.points_at(maps, shares)

        reference = _on_all_edges(shares)
        jacobians = maps.select(self.elements).jacobians(reference)
        jacobians = np.broadcast_to(jacobians, (len(places), len(reference), 2, 2))
        tangents = np.einsum("ek,eqkj->eqj", _EDGE_VECTORS[self._local_edges], self._pick_edge(jacobians))
        self.lengths = np.linalg.norm(tangents, axis=2) * weights

        outer_basis = element.values(reference)[: element.outer]
        basis_by_local_edge = outer_basis.reshape(-1, 3, len(shares)).transpose(1, 0, 2)
        self.basis = basis_by_local_edge[self._local_edges]

    def points_at(self, maps: ElementMaps, shares: Floats) -> Floats:
        """Return the points (edges, q, 2) at these q `shares` of the way along each edge."""
        return self._pick_edge(maps.select(self.elements).points(_on_all_edges(shares)))

    def gradients(self, function: FEFunction) -> Floats:
        """Return the gradient of a `function` at the points of its element's Gauss rule, as (edges, points, 2)."""
        shares, _ = function.element.gauss
        return self._pick_edge(function.select(self.elements).gradients(_on_all_edges(shares)))

    def matrices(self, equation: PlaneEquation) -> Floats:
        """Return <kappa u, v> on each edge, as (edges, outer nodes, outer nodes)."""
        kappa, _ = equation.robin(self.points, self.conditions)
        weights = kappa * self.lengths
        return (self.basis * weights[:, None]) @ self.basis.transpose(0, 2, 1)

    def loads(self, equation: PlaneEquation) -> Floats:
        """Return <value, v> on each edge, as (edges, outer nodes)."""
        _, value = equation.robin(self.points, self.conditions)
        return np.einsum("ebq,eq->eb", self.basis, value * self.lengths)

    def _pick_edge(self, values: Floats) -> Floats:
        """Keep the part (edges, q, ...) on the wall, of `values` (edges, 3 q, ...) on all edges of each element."""
        by_local_edge = values.reshape(len(values), 3, -1, *values.shape[2:])
        return by_local_edge[np.arange(len(values)), self._local_edges]
