"""The finite element system of one subdomain's triangles, factored and reduced to the nodes on its interfaces.

The nodes inside each element are eliminated first, by static condensation. The nodes on the elements' edges follow, by
nested dissection, but for those on the interfaces and those whose values are given.

- An element's *outer* nodes are those on its edges. A node is *given* if Dirichlet data fix its value.
- The *outline* is the subdomain's boundary, which is made of interfaces and of parts of the domain's boundary.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.condensation import CondensedElements
from solvers.fem.dissection import Front, FrontalFactors, dissect
from solvers.fem.residuals import TriangleForm

# Uncut subdomains all start from one mesh of at most so many elements, and so can share its order of elimination.
_SMALL_MESH = 128
_SHARED_DECIMALS = 12  # to which the centres of two such meshes must agree


class ReducedLoad(NamedTuple):
    """A load and Dirichlet values after forward substitution.

    Attributes:
        flux: What they send into the interface nodes, if u is zero at those.
        outer: The rest of that substitution for the nodes on the elements' edges.
        inner: The values inside each element that go with zero on its edges, (elements, inner nodes).
    """

    flux: Floats
    outer: Floats
    inner: Floats


class Substructure:
    """The factors of a weak `form`, which then serve any load and any values on the outline.

    Elements that an `earlier` substructure of the same operator had are not factored again.

    Attributes:
        schur: The subdomain's Dirichlet-to-Neumann map. With the values v at the interface nodes, the weak flux into
            them is `load.flux - schur @ v`.
        stiffness: The largest diagonal entry of each element's condensed matrix.
    """

    def __init__(self, form: TriangleForm, earlier: "Substructure | None" = None) -> None:
        self._nodes = nodes = form.nodes
        known = earlier._elements if earlier else None
        self._elements: CondensedElements = CondensedElements(form.equation, nodes.maps, nodes.element, known)
        matrices = self._elements.schur
        kinds = self._elements.kinds
        self.stiffness = np.abs(np.einsum("kii->ki", matrices)).max(axis=1)[kinds]

        blocks = [matrices[kind] for kind in kinds.tolist()]
        for number, matrix in form.edge_terms:
            blocks[number] = blocks[number] + matrix
        is_given = np.zeros(nodes.size, dtype=bool)
        is_given[nodes.given] = True
        is_kept = np.zeros(nodes.size, dtype=bool)
        is_kept[nodes.interface] = True
        self._beside_given = np.flatnonzero(is_given[nodes.of_elements].any(axis=1))
        self._blocks_beside_given = np.array([blocks[number] for number in self._beside_given])
        unknowns = np.where(is_given[nodes.of_elements], -1, nodes.of_elements)
        self._factors = FrontalFactors(_fronts(unknowns, nodes.maps.corners.mean(axis=1), is_kept), blocks)
        self.schur = self._factors.schur

    def on_edges(self, load: Floats) -> Floats:
        """Return what a `load` (elements, nodes) puts on each element's outer nodes, once its inner ones are gone."""
        return self._elements.eliminate(load)[:, : self._nodes.element.outer]

    def reduce(self, load: Floats, given_values: Floats) -> ReducedLoad:
        """Substitute forward for a `load` (elements, nodes), with these values at the given nodes."""
        nodes = self._nodes
        on_edges, inner = np.hsplit(self._elements.eliminate(load), [nodes.element.outer])
        if given_values.any():
            lift = np.zeros(nodes.size)
            lift[nodes.given] = given_values
            beside = lift[nodes.of_elements[self._beside_given], None]
            on_edges[self._beside_given] -= (self._blocks_beside_given @ beside)[..., 0]
        outer = np.bincount(nodes.of_elements.ravel(), on_edges.ravel(), nodes.size)
        self._factors.forward(outer)
        outer[nodes.given] = given_values
        return ReducedLoad(outer[nodes.interface], outer, inner)

    def solve(self, load: ReducedLoad, interface_values: Floats) -> Floats:
        """Return the solution at the nodes of each element, (elements, nodes), given its values on the interfaces."""
        values = load.outer.copy()
        values[self._nodes.interface] = interface_values
        self._factors.backward(values)
        outer = values[self._nodes.of_elements]
        return np.hstack([outer, load.inner + self._elements.extend(outer)])


def _fronts(unknowns: Integers, centres: Floats, is_kept: Mask) -> list[Front]:
    """Return the order of elimination for elements with these `unknowns` and `centres`, which spares the kept nodes."""
    if len(unknowns) > _SMALL_MESH:
        return dissect(unknowns, centres, is_kept)
    offsets = (centres - centres[0]).round(_SHARED_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    return _shared_fronts(len(unknowns), unknowns.tobytes(), offsets.tobytes(), is_kept.tobytes())


@lru_cache(maxsize=32)
def _shared_fronts(elements: int, unknowns: bytes, centres: bytes, is_kept: bytes) -> list[Front]:
    """Do what `_fronts` does, for arrays that are given by their bytes so that the result can be cached."""
    return dissect(
        np.frombuffer(unknowns, np.int64).reshape(elements, -1),
        np.frombuffer(centres).reshape(elements, -1),
        np.frombuffer(is_kept, bool),
    )
