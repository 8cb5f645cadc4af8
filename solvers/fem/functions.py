"""Curved elements, and a finite element function on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from skfem.refdom import RefTri

from solvers.arrays import Floats, Integers
from solvers.fem.element import ORDER, fill_modes_compiled, lagrange, sum_modes
from solvers.geometry.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.kernels.jit import kernel

_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Location:
    """Points as elements and reference coordinates (n, 2)."""

    elements: Integers
    reference: Floats


@dataclass(frozen=True)
class Elements:
    """Isoparametric triangles: `corners` (n, 3, 2), and for those numbered in `curved` the displacement `bulges` of
    each node from its place in the straight triangle, (curved, nodes, 2)."""

    corners: Floats
    curved: Integers
    bulges: Floats

    @classmethod
    def of(cls, mesh: SubdomainMesh) -> "Elements":
        """Blend each edge's gap to the true boundary smoothly into its element (Szabo and Babuska)."""
        nodes = lagrange(ORDER).doflocs
        barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
        on_boundary = mesh.facet_sides[mesh.mesh.t2f] == ON_BOUNDARY
        outer = np.flatnonzero(on_boundary.any(axis=0))
        bulges = np.zeros((len(outer), len(nodes), 2))
        for facet, (first, second) in enumerate(RefTri.facets):
            chosen = on_boundary[facet, outer]
            start, end = (mesh.corners[outer[chosen], corner, None] for corner in (first, second))
            t = (1 + barycentric[:, second] - barycentric[:, first]) / 2
            gap = mesh.domain.between(start, end, t) - (start + t[:, None] * (end - start))
            blend = barycentric[:, first] * barycentric[:, second] / np.maximum(t * (1 - t), 1e-9)
            bulges[chosen] += blend[:, None] * gap
        curved = np.abs(bulges).max(axis=(1, 2), initial=0) > 1e-15
        return cls(mesh.corners, outer[curved], bulges[curved])

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def _edges(self) -> Floats:
        """Row k is the derivative of the straight map along reference axis k: (n, 2, 2)."""
        return self.corners[:, 1:] - self.corners[:, :1]

    def points(self, reference: Floats) -> Floats:
        """The images of reference points (q, 2) in every element: (n, q, 2)."""
        points = self.corners[:, :1] + reference @ self._edges
        if len(self.curved):
            points[self.curved] += lagrange(ORDER).values(reference).T @ self.bulges
        return points

    def jacobians(self, reference: Floats) -> Floats:
        """d x_j / d reference_k at [element, point, k, j]. With no curved element there is just one point."""
        if not len(self.curved):
            return self._edges[:, None]
        jacobians = np.repeat(self._edges[:, None], len(reference), axis=1)
        jacobians[self.curved] += np.einsum("kbq,ebj->eqkj", lagrange(ORDER).gradients(reference), self.bulges)
        return jacobians

    @cached_property
    def _search_tree(self) -> shapely.STRtree:
        low, high = self.corners.min(axis=1), self.corners.max(axis=1)
        margin = 1e-6 * (high - low).max(axis=1, keepdims=True)
        margin[self.curved, 0] += 2 * np.abs(self.bulges).max(axis=(1, 2), initial=0)
        return shapely.STRtree(shapely.box(*(low - margin).T, *(high + margin).T))

    def locate(self, points: Floats) -> Location:
        """Each of (n, 2) points goes to the element that it is deepest in, so rounding at an edge loses none."""
        geometry = shapely.points(points)
        pairs = self._search_tree.query(geometry)
        if len(lost := np.setdiff1d(np.arange(len(points)), pairs[0])):
            pairs = np.hstack([pairs, [lost, self._search_tree.nearest(geometry[lost])]])
        bends = np.full(len(self), -1)
        bends[self.curved] = np.arange(len(self.curved))
        modal = np.ascontiguousarray(self.bulges.transpose(0, 2, 1) @ lagrange(ORDER).to_modes)
        location = Location(np.zeros(len(points), dtype=np.int64), np.zeros((len(points), 2)))
        arrays = (np.ascontiguousarray(each) for each in (points, pairs, self.corners))
        invert_maps(*arrays, bends, modal, location.elements, location.reference)
        return location


@kernel("void(f8[:, ::1], i8[:, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], i8[::1], f8[:, ::1])")
def invert_maps(
    points: Floats, pairs: Integers, corners: Floats, bends: Integers, modal: Floats, elements: Integers, found: Floats
) -> None:
    """Try each (point, element) pair. Curved maps are inverted by Newton's method with a differenced Jacobian."""
    depths, modes, bulge = np.full(len(points), -np.inf), np.empty(modal.shape[2]), np.empty((3, 2))
    for pair in range(pairs.shape[1]):
        k, element = pairs[0, pair], pairs[1, pair]
        x, y = points[k, 0] - corners[element, 0, 0], points[k, 1] - corners[element, 0, 1]
        xs, ys = corners[element, 1, 0] - corners[element, 0, 0], corners[element, 1, 1] - corners[element, 0, 1]
        xt, yt = corners[element, 2, 0] - corners[element, 0, 0], corners[element, 2, 1] - corners[element, 0, 1]
        s, t = (x * yt - y * xt) / (xs * yt - ys * xt), (y * xs - x * ys) / (xs * yt - ys * xt)
        change = 0.0
        for step in range(_NEWTON_STEPS if bends[element] >= 0 else 0):
            reach = 0.3 if step else 0.0  # the polynomial map means nothing far outside its element
            s, t = max(s, -reach), max(t, -reach)
            shrink = (1 + reach) / max(s + t, 1 + reach)
            s, t = s * shrink, t * shrink
            for shift in range(3):
                fill_modes_compiled(ORDER, s + 1e-7 * (shift == 1), t + 1e-7 * (shift == 2), modes)
                bulge[shift, 0] = bulge[shift, 1] = 0.0
                for mode in range(len(modes)):
                    bulge[shift, 0] += modal[bends[element], 0, mode] * modes[mode]
                    bulge[shift, 1] += modal[bends[element], 1, mode] * modes[mode]
            dx, dy = x - s * xs - t * xt - bulge[0, 0], y - s * ys - t * yt - bulge[0, 1]
            a, b = xs + (bulge[1, 0] - bulge[0, 0]) * 1e7, xt + (bulge[2, 0] - bulge[0, 0]) * 1e7
            c, d = ys + (bulge[1, 1] - bulge[0, 1]) * 1e7, yt + (bulge[2, 1] - bulge[0, 1]) * 1e7
            ds, dt = (dx * d - dy * b) / (a * d - b * c), (dy * a - dx * c) / (a * d - b * c)
            s, t, change = s + ds, t + dt, abs(ds) + abs(dt)
            if change < 1e-9:
                break
        depth = min(s, t, 1 - s - t) - (0.0 if change < 1e-9 else 1.0)
        if depth > depths[k]:
            depths[k], elements[k], found[k, 0], found[k, 1] = depth, element, s, t


@dataclass(frozen=True)
class FEFunction:
    """The solution on one subdomain: `values` at the nodes of each element, (n, nodes)."""

    elements: Elements
    values: Floats

    @cached_property
    def _modal(self) -> Floats:
        return self.values @ lagrange(ORDER).to_modes

    def at(self, location: Location) -> Floats:
        return sum_modes(self._modal, location.elements, location.reference)

    def __call__(self, points: Floats) -> Floats:
        return self.at(self.elements.locate(points))

    def gradient(self) -> list["FEFunction"]:
        """Its x and y components."""
        element = lagrange(ORDER)
        along_reference = (self.values @ element.gradients(element.doflocs)).transpose(1, 2, 0)
        slopes = np.linalg.inv(self.elements.jacobians(element.doflocs)) @ along_reference[..., None]
        return [FEFunction(self.elements, slopes[:, :, axis, 0]) for axis in (0, 1)]

    def sample(self, reference: Floats) -> tuple[Floats, Floats]:
        """Points (n, q, 2) and values (n, q) at the same reference points in every element."""
        return self.elements.points(reference), self.values @ lagrange(ORDER).values(reference)
