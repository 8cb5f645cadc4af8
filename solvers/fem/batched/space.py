"""The quadratic elements on a mesh of the whole domain, and the evaluation of formulas on them for many samples.

Points are *local*: they are in the equation's own frame, in which the domain has about unit size. Formulas take the
user's x and y. *Sites* are any fixed set of points at which finite element functions and formulas are evaluated.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.expressions.expression import Expression
from solvers.expressions.staging import Staged
from solvers.fem.assembly import VALUE
from solvers.fem.element import LagrangeTriangle
from solvers.fem.maps import ElementMaps, determinants
from solvers.geometry.meshing.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.problems.plane.equation import PlaneEquation

NODES = 6  # of an element: its three vertices, and then the middles of its three edges


class _Quadratic(LagrangeTriangle):
    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """The rule of six points, which is exact for the mass matrix. More would cost time in every sample."""
        from skfem.quadrature import get_quadrature_tri

        points, weights = get_quadrature_tri(4)
        return points.T.copy(), weights


@cache
def quadratic() -> LagrangeTriangle:
    return _Quadratic(2)


@dataclass(frozen=True)
class Draws:
    """The random inputs of so many `samples`, by name: `parameters` (samples,), and `fields` (nodes, samples)."""

    samples: int
    parameters: Mapping[str, Floats]
    fields: Mapping[str, Floats]


NO_DRAWS = Draws(samples=1, parameters={}, fields={})  # for formulas that are not random


class Space:
    """The quadratic elements on a mesh.

    Attributes:
        nodes: The local points (nodes, 2) of the vertices, and then of the middles of the edges.
        dofs: The numbers of each element's nodes, (elements, 6).
        walls: The edges on the boundary, each as its element and its number 0, 1 or 2 in that: (walls, 2).
        wall_edges: The edge of the domain on which each wall lies.
        wall_dofs: The nodes at the start, the middle and the end of each wall, (walls, 3).
        same: For a node on a far periodic side, its image on the near side. For any other node, its own number.
    """

    def __init__(self, equation: PlaneEquation, mesh: SubdomainMesh) -> None:
        self.equation = equation
        self.element = quadratic()
        self.maps = ElementMaps.of(mesh, self.element)

        vertex_count = len(mesh.vertices)
        self.dofs = np.hstack([mesh.triangles, vertex_count + mesh.triangle_edges])
        self.nodes = np.empty((vertex_count + len(mesh.edges), 2))
        self.nodes[self.dofs] = self.maps.points(self.element.nodes)
        self.nodes[:vertex_count] = mesh.vertices

        self.walls = np.argwhere(mesh.edge_sides[mesh.triangle_edges] == ON_BOUNDARY)
        wall_elements, local_edges = self.walls.T
        mesh_edges = mesh.triangle_edges[wall_elements, local_edges]
        self.wall_edges = mesh.follower_labels[mesh.follower_rows[mesh_edges]]
        self.wall_dofs = self.dofs[wall_elements[:, None], self.element.edge_nodes[local_edges]]

        self.same = np.arange(len(self.nodes))
        for axis in equation.periodic:
            images = np.arange(len(self.nodes))
            images[self._nodes_on_side(mesh, axis, end=1)] = self._nodes_on_side(mesh, axis, end=0)
            self.same = images[self.same]

    def _nodes_on_side(self, mesh: SubdomainMesh, axis: int, end: int) -> Integers:
        """Return the nodes on the near (0) or the far (1) side across an axis, in their order along that side."""
        edges = mesh.spans_on(2 * axis + end)[0]
        nodes = np.append(np.unique(mesh.edges[edges]), len(mesh.vertices) + edges)
        return nodes[np.argsort(self.nodes[nodes, 1 - axis])]

    @cached_property
    def interior(self) -> "Sites":
        """The points of the quadrature, arranged as (elements, points)."""
        points = self.maps.points(self.element.quadrature_points)
        return Sites(self, points, dofs=self.dofs[:, None], basis=self.element.jets[:, VALUE])

    @cached_property
    def volumes(self) -> Floats:
        """The weight of each point of the quadrature. In a solid of revolution it includes the radius."""
        reference, weights = self.element.quadrature
        areas = np.abs(determinants(self.maps.jacobians(reference))) * weights
        return areas * self.equation.weight(self.interior.points)

    @cached_property
    def slopes(self) -> dict[str, sparse.csr_array]:
        """The matrices from nodal values to the derivatives along the user's "x" and "y", at the `interior` sites."""
        jacobians = self.maps.jacobians(self.element.quadrature_points)
        inverses = np.linalg.inv(jacobians) / self.equation.frame.scale
        gradients = inverses @ self.element.jets[:, :VALUE]
        return {name: self.matrix(self.dofs[:, None], gradients[:, :, axis]) for axis, name in enumerate("xy")}

    def matrix(self, dofs: Integers, weights: Floats) -> sparse.csr_array:
        """Return the matrix from nodal values to the sums of `weights` times the values at `dofs`.

        The two broadcast to (..., n). The sum runs over the last axis, and the others are flattened into the rows.
        """
        dofs, weights = np.broadcast_arrays(dofs, weights)
        row_starts = np.arange(0, dofs.size + 1, dofs.shape[-1], dtype=np.int32)
        columns = dofs.ravel().astype(np.int32)
        return sparse.csr_array((weights.ravel(), columns, row_starts), (len(row_starts) - 1, len(self.nodes)))

    def located(self, points: Floats) -> "Sites":
        """Return the sites at any local points (n, 2) of the domain."""
        if not len(points):
            return Sites(self, points, dofs=self.dofs[:0], basis=np.empty((0, NODES)))
        location = self.maps.locate(points)
        basis = self.element.values(location.reference).T
        return Sites(self, points, dofs=self.dofs[location.elements], basis=basis, elements=location.elements)


@dataclass(frozen=True)
class Sites:
    """Local `points` (..., 2). A function's value at one is the sum of the `basis` times its values at the `dofs`.

    Those two broadcast to (..., n). Only sites from `Space.located` have `elements`, which hold the points.
    """

    space: Space
    points: Floats
    dofs: Integers
    basis: Floats
    elements: Integers = field(default_factory=lambda: np.empty(0, int))

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.space.matrix(self.dofs, self.basis)

    def values(self, nodal: Floats, along: str = "") -> Floats:
        """Return the values (..., samples) of the functions with these `nodal` values (nodes, samples).

        The space's `interior` sites can give the derivative `along` "x" or "y" instead.
        """
        matrix = self.space.slopes[along] if along else self._matrix
        return (matrix @ nodal).reshape(*self.points.shape[:-1], nodal.shape[1])

    def require_finite(self, values: Floats, key: str) -> None:
        """Refuse the case's entry with this key, unless all its `values` (..., samples) at the sites are finite."""
        if not np.isfinite(values).all():
            place = self.describe_first(np.asarray(~np.isfinite(values).all(axis=-1)))
            reason = "Look for a division by zero, an overflow, or the root or logarithm of a negative number"
            raise InputError(key, f"is not finite at {place} in some samples. {reason}")

    def describe_first(self, chosen: Mask) -> str:
        """Return the first of the chosen sites in the user's coordinates, for a message."""
        return self.space.equation.frame.describe(self.points[chosen][0])


class Formulas:
    """Some expressions, prepared for evaluation at some `sites`. What is not random in them is worked out once.

    `entries` gives each site a value of the variable "entry", which picks a boundary condition or a point source.
    """

    def __init__(self, sites: Sites, expressions: Sequence[Expression], entries: Integers | None = None) -> None:
        self.sites = sites
        physical = sites.space.equation.frame.physical(sites.points)
        known = {"x": physical[..., 0, None], "y": physical[..., 1, None]}
        if entries is not None:
            known["entry"] = entries[..., None]
        self._staged = Staged(expressions, known)

    def __call__(self, draws: Draws) -> list[Floats]:
        """Return the values (..., samples) of each expression. A variable "g:x" is the derivative of the field g."""
        variables = dict(draws.parameters)
        for name in self._staged.changing:
            if name not in variables:
                field_name, _, along = name.partition(":")
                variables[name] = self.sites.values(draws.fields[field_name], along)
        shape = (*self.sites.points.shape[:-1], draws.samples)
        return [np.broadcast_to(values, shape) for values in self._staged(variables)]
