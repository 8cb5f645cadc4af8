"""Meshes that match across an interface, the line between two subdomains.

The edges on an interface are kept as *spans*: an ordered array (n, 2) of where along the line each starts and ends.
Both subdomains begin with the same spans, and only ever halve them. So they match once each has made every halving
that the other has made.
"""

from collections.abc import Mapping

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.adaptivity.refinement import bisect
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import halve, spans_holding
from solvers.interfaces.skeleton import Skeleton

_BETWEEN_HALF_AND_WHOLE = 0.75  # tells a halved span from a whole one, whatever the rounding


def first_edges(mesher: Mesher, interface: int, nodes: int | None, order: int) -> Floats:
    """Return the spans of the first meshes' edges on an `interface`, for elements of this `order`.

    `nodes` is the number of interpolation nodes on each stretch of the interface, if the user has fixed it. The edges
    must then resolve those too: a cardinal function that the elements cannot see makes the interface system singular.
    """
    spans = mesher.interface_edges(interface)
    if not nodes or nodes <= order + 1:  # one edge alone has as many degrees of freedom
        return spans
    stretches = mesher.partition.interface(interface).spans
    inner_nodes = Skeleton(mesher.partition, {interface: stretches}, nodes).positions[:, 1:-1].ravel()
    while True:
        nodes_per_edge = np.diff(np.searchsorted(inner_nodes, spans))[:, 0]
        crowded = nodes_per_edge > order // 2  # each node is to have two of the edge's degrees of freedom
        if not crowded.any():
            return spans
        spans = halve(spans, crowded)


def follow_mesh(spans: Floats, mesh: SubdomainMesh, side: int) -> Floats:
    """Return the `spans` of the interface on this `side` of the `mesh`, halved wherever the mesh has halved them.

    The mesh must be at least as fine as the spans everywhere.
    """
    _, mesh_spans = mesh.spans_on(side)
    while len(spans) != len(mesh_spans):
        too_long = _halved_in(spans, mesh_spans)
        if not too_long.any():
            break
        spans = halve(spans, too_long)
    return spans


def follow_edges(mesh: SubdomainMesh, sides: Mapping[int, Floats]) -> SubdomainMesh:
    """Refine the `mesh` until, on each of its `sides`, it has made every halving of the spans given for that side."""
    while True:
        too_long: list[int] = []
        for side, wanted_spans in sides.items():
            edges, spans = mesh.spans_on(side)
            too_long.extend(edges[_halved_in(spans, wanted_spans)])
        if not too_long:
            return mesh
        mesh = bisect(mesh, np.array(too_long))


def _halved_in(spans: Floats, others: Floats) -> Mask:
    """Return whether each of `spans` holds one of the `others` that is at most half as long."""
    holders = spans_holding(spans, others.mean(axis=1))  # -1 where there is none
    is_shorter = np.diff(others)[:, 0] < _BETWEEN_HALF_AND_WHOLE * np.diff(spans)[holders, 0]
    return np.bincount(holders[is_shorter & (holders >= 0)], minlength=len(spans)) > 0
