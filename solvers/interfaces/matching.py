"""Meshes that match across an interface. Its edges are kept as spans along it, which both sides halve alike."""

from collections.abc import Mapping

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.adaptivity.refinement import bisect
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import halve, spans_holding
from solvers.interfaces.skeleton import Skeleton


def first_edges(mesher: Mesher, interface: int, nodes: int | None, order: int) -> Floats:
    """Those of the coarse meshes. If the panels are fixed, with this many `nodes`, the edges must also resolve them:
    a cardinal function that the elements of this `order` cannot see would make the interface system singular."""
    partition, spans = mesher.partition, mesher.interface_edges(interface)
    stretches = partition.interface(interface).spans
    if nodes and nodes > order + 1:
        positions = Skeleton(partition, {interface: stretches}, nodes).positions[:, 1:-1].ravel()
        while (crowded := np.diff(np.searchsorted(positions, spans))[:, 0] > order // 2).any():
            spans = halve(spans, crowded)
    return spans


def _halved_by(spans: Floats, finer: Floats) -> Mask:
    """Whether each of `spans` holds one of the others that is at most half as long."""
    holders = spans_holding(spans, finer.mean(axis=1))
    shorter = np.diff(finer)[:, 0] < 0.75 * np.diff(spans)[holders, 0]
    return np.bincount(holders[shorter & (holders >= 0)], minlength=len(spans)) > 0


def follow_mesh(spans: Floats, mesh: SubdomainMesh, side: int) -> Floats:
    """The `spans` of an interface, halved wherever the mesh on this `side` of a cell has halved them."""
    edges = mesh.spans_on(side)[1]
    while len(edges) != len(spans) and (marked := _halved_by(spans, edges)).any():
        spans = halve(spans, marked)
    return spans


def follow_edges(mesh: SubdomainMesh, sides: Mapping[int, Floats]) -> SubdomainMesh:
    """The mesh, refined until it has every edge that the spans on its `sides` have."""
    while True:
        ours = {side: mesh.spans_on(side) for side in sides}
        coarse = [edges[_halved_by(spans, sides[side])] for side, (edges, spans) in ours.items()]
        if not any(map(len, coarse)):
            return mesh
        mesh = bisect(mesh, np.concatenate(coarse))
