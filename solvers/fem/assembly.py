"""The weak form  (a grad u, grad v) - (b . grad u, v) - (c u, v) + <kappa u, v> = -(f, v) + <value, v>."""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.element import LagrangeTriangle
from solvers.fem.functions import FEFunction
from solvers.fem.maps import ElementMaps, determinants
from solvers.fem.stretching import rule_at, stretched_form
from solvers.problems.equation import Coefficients, Equation

_EDGE_STARTS, _EDGE_VECTORS = np.array([[0.0, 0], [1, 0], [0, 0]]), np.array([[1.0, 0], [-1, 1], [0, 1]])
_CACHED_NUMBERS = 2**16  # in the work array of a product, so that it stays in the processor's cache


def weak_form(equation: Equation, maps: ElementMaps, reference: Floats) -> Floats:
    """The integrand at some `reference` points, (elements, points, 3, 3), without the weights of the quadrature.

    It pairs the jet (d/ds, d/dt, value) of v with that of u. If it is constant in each element, there is one point.
    """
    data = equation.coefficients(maps.points(reference[: 1 if equation.constant_coefficients else None]), weak=True)
    jacobians = maps.jacobians(reference)
    return pairing(data, jacobians, jacobians.shape[1] if equation.constant_coefficients else len(reference))


def pairing(data: Coefficients, jacobians: Floats, points: int) -> Floats:
    """The `weak_form` for these coefficients, which it is linear in, at so many `points` of each element."""
    (xs, ys), (xt, yt), determinant = *jacobians.transpose(2, 3, 0, 1), determinants(jacobians)
    measure = np.abs(determinant)
    gradients = [(yt / determinant, -xt / determinant), (-ys / determinant, xs / determinant)]  # of s and of t
    form = np.zeros((len(jacobians), points, 3, 3))
    for k, (ux, uy) in enumerate(gradients):
        for row, (vx, vy) in enumerate(gradients):
            form[..., row, k] = (data.a11 * ux * vx + data.a12 * (ux * vy + uy * vx) + data.a22 * uy * vy) * measure
        form[..., 2, k] = -(data.b1 * ux + data.b2 * uy) * measure
    form[..., 2, 2] = -data.c * measure
    return form


def assemble(equation: Equation, maps: ElementMaps, element: LagrangeTriangle) -> tuple[Floats, Floats]:
    """The element matrices, and the sums of their rows, (elements, test), without the rounding of terms that cancel."""
    form = weak_form(equation, maps, element.quadrature[0])
    absorption = np.broadcast_to(form[:, None, :, 2, 2], (len(form), 1, len(element.tests))).copy()
    matrices, sums = element_matrices(form, element), (absorption @ element.tests)[:, 0]
    for number in maps.stretched:
        reference, jets = rule_at(element, int(maps.stretches[number].argmax()))
        form = stretched_form(
            weak_form(equation, own := maps.select(number[None]), reference), own.stretches, reference
        )
        matrices[number] = element_matrices(form, element, jets)[0]
    return matrices, sums


def element_matrices(form: Floats, element: LagrangeTriangle, jets: Floats | None = None) -> Floats:
    """(elements, test, trial). Each element has products of its own, so its bits do not depend on the others.

    scikit-fem's assembler would loop in Python over the pairs of basis functions: 14,400 at order 14.
    """
    size, jets = len(element.nodes), element.jets if jets is None else jets
    if form.shape[1] == 1:
        return (form.reshape(-1, 1, 9) @ element.jet_products).reshape(-1, size, size)
    form, matrices = form * element.quadrature[1][:, None, None], np.empty((len(form), size, size))
    for start in range(0, len(form), step := max(_CACHED_NUMBERS // jets.size, 1)):
        weighted = (form[start : start + step] @ jets).reshape(-1, 3 * len(jets), size)
        np.matmul(jets.reshape(-1, size).T, weighted, out=matrices[start : start + step])
    return matrices


def coefficient_matrices(form: Floats, element: LagrangeTriangle) -> Floats:
    """Each point's term in the `element_matrices`: (elements, test * trial, points). For the `form` of a unit
    coefficient, this times that coefficient's values gives the matrices."""
    jets, weights = element.jets, element.quadrature[1]
    pairs = np.einsum("qai,qbj,q->qabij", jets, jets, weights).reshape(len(jets), 9, -1)
    return (form.reshape(len(form), -1, 9).transpose(1, 0, 2) @ pairs).transpose(1, 2, 0).copy()


def element_loads(source: Floats, maps: ElementMaps, element: LagrangeTriangle) -> Floats:
    """-(f, v) for each basis function v, (elements, test), from the `source` f at the points of the quadrature."""
    reference = element.quadrature[0]
    density = -source * np.abs(determinants(maps.jacobians(reference)))
    return np.broadcast_to(density, (len(maps), len(reference))) @ element.tests


def _on_edges(t: Floats) -> Floats:
    """The points at the shares t along each edge of the reference triangle in turn."""
    return (_EDGE_STARTS[:, None] + t[:, None] * _EDGE_VECTORS[:, None]).reshape(-1, 2)


class WallEdges:
    """The quadrature on some edges along the boundary. Row k of each array is for one such edge.

    `basis` (edges, outer nodes, points) holds the basis functions of their `elements` at the `points`,
    and `lengths` are the weights.
    """

    def __init__(self, maps: ElementMaps, element: LagrangeTriangle, places: Integers, conditions: Integers) -> None:
        """`places` (edges, 2) name each edge by its element and its number in that."""
        (self.elements, self._local), self.conditions, (t, weights) = places.T, conditions[:, None], element.gauss
        self.points, reference = self.points_at(maps, t), _on_edges(t)
        jacobians = np.broadcast_to(
            maps.select(self.elements).jacobians(reference), (len(places), len(reference), 2, 2)
        )
        tangents = np.einsum("ek,eqkj->eqj", _EDGE_VECTORS[self._local], self._own_edge(jacobians))
        self.lengths = np.linalg.norm(tangents, axis=2) * weights
        self.basis = element.values(reference)[: element.outer].reshape(-1, 3, len(t)).transpose(1, 0, 2)[self._local]

    def points_at(self, maps: ElementMaps, t: Floats) -> Floats:
        """These shares of the way along each edge: (edges, len(t), 2)."""
        return self._own_edge(maps.select(self.elements).points(_on_edges(t)))

    def gradients(self, function: FEFunction) -> Floats:
        """At the `points`: (edges, points, 2)."""
        return self._own_edge(function.select(self.elements).gradients(_on_edges(function.element.gauss[0])))

    def _own_edge(self, values: Floats) -> Floats:
        return values.reshape(len(values), 3, -1, *values.shape[2:])[np.arange(len(values)), self._local]

    def matrices(self, equation: Equation) -> Floats:
        """<kappa u, v>: (edges, outer nodes, outer nodes)."""
        weights = equation.robin(self.points, self.conditions)[0] * self.lengths
        return (self.basis * weights[:, None]) @ self.basis.transpose(0, 2, 1)

    def loads(self, equation: Equation) -> Floats:
        """<value, v>: (edges, outer nodes)."""
        return np.einsum("ebq,eq->eb", self.basis, equation.robin(self.points, self.conditions)[1] * self.lengths)
