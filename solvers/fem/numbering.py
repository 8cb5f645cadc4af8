"""The numbers of the nodes on the edges of a subdomain's triangles, and which of those lie on its outline.

These are the *outer* nodes, which elements share. The outline is made of interfaces and of walls. A node is *given* if
it lies on a Dirichlet wall, and on no interface.

A *wall* is a part of the domain's boundary.
"""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.assembly import WallEdges
from solvers.fem.element import LagrangeTriangle
from solvers.fem.maps import ElementMaps
from solvers.fem.stretching import warped
from solvers.geometry.meshing.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.problems.plane.boundary import Boundary

_NONE = -1  # in place of a side or a condition, at a node that has none


class NodeNumbering:
    """The outer nodes of a `mesh`, whose triangles have these `maps` and this `element`.

    Attributes:
        size: The number of outer nodes. The vertices come first.
        of_elements: The numbers of each element's outer nodes, (elements, outer nodes).
        interface: The nodes on the interfaces, in order.
        interface_points: Where those lie, (n, 2).
        interface_sides: The side of the subdomain's cell that each of those lies on, from 0 to 3.
        given: The given nodes, in order.
        given_points: Where the Dirichlet data are taken for each, (n, 2).
        given_conditions: The number of the boundary condition that gives each its value.
        walls: The edges on the boundary, (n, 2), each as an element and its local edge.
        wall_edges: The edge of the domain that each of the walls lies on.
        is_dirichlet: Whether each of the walls has a Dirichlet condition.
        robin: The quadrature on the other walls, or None if there are none.
    """

    def __init__(self, boundary: Boundary, mesh: SubdomainMesh, maps: ElementMaps, element: LagrangeTriangle) -> None:
        self.mesh = mesh
        self.maps = maps
        self.element = element
        along_edges = np.arange(len(mesh.edges) * (element.order - 1)).reshape(len(mesh.edges), -1) + len(mesh.vertices)
        self.size = len(mesh.vertices) + along_edges.size
        self.of_elements: Integers = np.hstack(
            [mesh.triangles, along_edges[mesh.triangle_edges].reshape(len(maps), -1)]
        )

        outline = np.argwhere(mesh.edge_sides[mesh.triangle_edges] >= 0)
        elements, local_edges = outline.T
        edges = mesh.triangle_edges[elements, local_edges]
        nodes = self.of_elements[elements[:, None], element.edge_nodes[local_edges]]
        is_wall = mesh.edge_sides[edges] == ON_BOUNDARY

        self.walls = outline[is_wall]
        self.wall_edges = mesh.follower_labels[mesh.follower_rows[edges[is_wall]]]
        wall_conditions = boundary.of_edges[self.wall_edges]
        self.is_dirichlet = boundary.dirichlet[wall_conditions]
        self.robin = None
        if not self.is_dirichlet.all():
            self.robin = WallEdges(maps, element, self.walls[~self.is_dirichlet], wall_conditions[~self.is_dirichlet])

        conditions = np.full(self.size, _NONE)
        conditions[nodes[is_wall][self.is_dirichlet]] = wall_conditions[self.is_dirichlet, None]
        # An interface takes its ends from the boundary, so that both of its subdomains have the same value there.
        conditions[nodes[~is_wall]] = _NONE
        sides = np.full(self.size, _NONE)
        sides[nodes[~is_wall]] = mesh.edge_sides[edges[~is_wall], None]
        self.interface = np.flatnonzero(sides != _NONE)
        self.interface_sides = sides[self.interface]
        self.given = np.flatnonzero(conditions != _NONE)
        self.given_conditions = conditions[self.given]

        outer_nodes = element.nodes[: element.outer]
        points = np.empty((self.size, 2))
        points[self.of_elements] = maps.points(outer_nodes)
        self.interface_points = points[self.interface]
        if len(maps.stretched):
            points[self.of_elements[maps.stretched]] = self.true_points(outer_nodes)[maps.stretched]
        self.given_points = points[self.given]

    def true_points(self, reference: Floats) -> Floats:
        """Return where some `reference` nodes (q, 2) of each element take their values, as (elements, q, 2).

        In an element that is stretched toward a singular corner, that is nearer to the corner than its map says.
        """
        maps = self.maps
        points = maps.points(reference).copy()
        for number in maps.stretched:
            inward = warped(maps.stretches[number], reference, inward=True)
            points[number] = maps.select(number[None]).points(inward)[0]
        return points

    @property
    def unknowns(self) -> int:
        """The number of all the nodes, those inside the elements included."""
        return self.size + len(self.maps) * (len(self.element.nodes) - self.element.outer)

    def gather(self, values: Floats) -> Floats:
        """Return the values at the outer nodes, from those at all the nodes of each element, (elements, nodes)."""
        outer = np.empty(self.size)
        outer[self.of_elements] = values[:, : self.element.outer]
        return outer
