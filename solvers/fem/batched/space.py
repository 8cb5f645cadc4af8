"""The quadratic elements of a mesh of the whole domain, and the places at which formulas are evaluated on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from solvers.arrays import Floats, Integers
from solvers.expressions.expression import Expression
from solvers.expressions.staging import Staged
from solvers.fem.element import LagrangeTriangle
from solvers.fem.maps import ElementMaps, determinants
from solvers.geometry.meshing.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.problems.equation import Equation


class _Quadratic(LagrangeTriangle):
    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Six points, which are exact for the mass matrix. Every sample's data are evaluated at each."""
        from skfem.quadrature import get_quadrature_tri

        points, weights = get_quadrature_tri(4)
        return points.T.copy(), weights


@cache
def quadratic() -> LagrangeTriangle:
    return _Quadratic(2)


@dataclass(frozen=True)
class Draws:
    """Of so many `samples`, by name: `parameters` (samples,), and `fields` by their values (nodes, samples)."""

    samples: int
    parameters: Mapping[str, Floats]
    fields: Mapping[str, Floats]


class Space:
    """`dofs` (elements, 6) number the `nodes`, which are local points: the vertices, then the middles of the edges.

    The `walls` (n, 2) are the edges on the boundary, as element and local edge, and lie on these `wall_edges` of the
    domain. Each node on a far periodic side stands for the `same` one on the near side, and any other for itself.
    """

    def __init__(self, equation: Equation, mesh: SubdomainMesh) -> None:
        self.equation, self.element = equation, quadratic()
        self.maps = ElementMaps.of(mesh, self.element)
        self.dofs = np.hstack([mesh.triangles, len(mesh.vertices) + mesh.triangle_edges])
        self.nodes = np.empty((len(mesh.vertices) + len(mesh.edges), 2))
        self.nodes[self.dofs] = self.maps.points(self.element.nodes)
        self.nodes[: len(mesh.vertices)] = mesh.vertices
        self.walls = np.argwhere(mesh.edge_sides[mesh.triangle_edges] == ON_BOUNDARY)
        self.wall_edges = mesh.follower_labels[mesh.follower_rows[mesh.triangle_edges[tuple(self.walls.T)]]]
        self.wall_dofs = self.dofs[self.walls[:, :1], self.element.edge_nodes[self.walls[:, 1]]]
        self.same = np.arange(len(self.nodes))
        for axis in equation.periodic:
            near, far = (self._along(mesh, side) for side in (2 * axis, 2 * axis + 1))
            step = np.arange(len(self.nodes))
            step[far] = near
            self.same = step[self.same]

    def _along(self, mesh: SubdomainMesh, side: int) -> Integers:
        edges = mesh.spans_on(side)[0]
        nodes = np.append(np.unique(mesh.edges[edges]), len(mesh.vertices) + edges)
        return nodes[np.argsort(self.nodes[nodes, 1 - side // 2])]

    @cached_property
    def interior(self) -> "Sites":
        """The points of the quadrature, (elements, points)."""
        reference = self.element.quadrature[0]
        return Sites(self, self.maps.points(reference), self.dofs[:, None], self.element.jets[:, 2])

    @cached_property
    def volumes(self) -> Floats:
        """Their weights, with the equation's own."""
        reference, weights = self.element.quadrature
        return (
            np.abs(determinants(self.maps.jacobians(reference))) * weights * self.equation.weight(self.interior.points)
        )

    @cached_property
    def slopes(self) -> dict[str, sparse.csr_array]:
        """From the nodal values to the derivatives at those points, along the user's "x" and "y"."""
        inverse = np.linalg.inv(self.maps.jacobians(self.element.quadrature[0])) / self.equation.frame.scale
        found = inverse @ self.element.jets[:, :2]
        return {name: self.matrix(self.dofs[:, None], found[:, :, axis]) for axis, name in enumerate("xy")}

    def matrix(self, dofs: Integers, weights: Floats) -> sparse.csr_array:
        """With a row for each of (..., n) `weights` of the values at these `dofs`."""
        dofs, weights = np.broadcast_arrays(dofs, weights)
        starts = np.arange(0, dofs.size + 1, dofs.shape[-1], dtype=np.int32)
        entries = weights.ravel(), dofs.ravel().astype(np.int32), starts
        return sparse.csr_array(entries, (len(starts) - 1, len(self.nodes)))

    def located(self, points: Floats) -> "Sites":
        """Any local points, (n, 2)."""
        if not len(points):
            return Sites(self, points, self.dofs[:0], np.empty((0, 6)))
        found = self.maps.locate(points)
        return Sites(self, points, self.dofs[found.elements], self.element.values(found.reference).T, found.elements)


@dataclass(frozen=True)
class Sites:
    """Local `points` (..., 2), at which a function is the sum of the `basis` times its values at the `dofs`.
    Those that were `located` know their `elements`."""

    space: Space
    points: Floats
    dofs: Integers
    basis: Floats
    elements: Integers = field(default_factory=lambda: np.empty(0, int))

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.space.matrix(self.dofs, self.basis)

    def values(self, nodal: Floats, along: str = "") -> Floats:
        """(..., samples), from (nodes, samples). In the interior, the derivative `along` an axis may be asked for."""
        matrix = self.space.slopes[along] if along else self._matrix
        return (matrix @ nodal).reshape(*self.points.shape[:-1], nodal.shape[1])


class Formulas:
    """Some `expressions` at some `sites`. Each site may have the number of an "entry"."""

    def __init__(self, sites: Sites, expressions: Sequence[Expression], entries: Integers | None = None) -> None:
        self.sites, physical = sites, sites.space.equation.frame.physical(sites.points)[..., None]
        known = {"x": physical[..., 0, :], "y": physical[..., 1, :]}
        self._staged = Staged(expressions, known | ({} if entries is None else {"entry": entries[..., None]}))

    def __call__(self, draws: Draws) -> list[Floats]:
        """Each is (..., samples)."""
        variables = dict(draws.parameters)
        for name in (name for name in self._staged.changing if name not in variables):
            own, _, along = name.partition(":")
            variables[name] = self.sites.values(draws.fields[own], along)
        return [
            np.broadcast_to(each, (*self.sites.points.shape[:-1], draws.samples)) for each in self._staged(variables)
        ]
