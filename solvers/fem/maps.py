"""The maps from the reference triangle to the elements of a mesh, and their inverses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from solvers.arrays import Floats, Integers
from solvers.fem.element import LagrangeTriangle, element_with, fill_modes, interpolation
from solvers.geometry.meshing.meshes import LOCAL_EDGES, SubdomainMesh
from solvers.kernels.jit import kernel

_NEWTON_STEPS = 30
_RESTARTS = ((1 / 3, 1 / 3), (0.5, 0.0), (0.5, 0.5), (0.0, 0.5))
_OUTSIDE = -1e-6  # in reference coordinates; a point that is less deep in every element has not been found


@dataclass(frozen=True)
class Location:
    """Points as `elements` and `reference` coordinates (n, 2) in those."""

    elements: Integers
    reference: Floats


@dataclass(frozen=True)
class ElementMaps:
    """Isoparametric triangles with these `corners` (n, 3, 2).

    For those numbered in `curved`, `bulges` (curved, nodes, 2) move each node from its place in the straight triangle.
    `stretches` (n, 3) are 1, but for a corner toward which the basis is stretched.
    """

    corners: Floats
    curved: Integers
    bulges: Floats
    stretches: Floats

    @classmethod
    def of(cls, mesh: SubdomainMesh, element: LagrangeTriangle) -> "ElementMaps":
        """Blend each edge's gap to the curve that it follows smoothly into its element (Szabo and Babuska)."""
        barycentric = np.column_stack([1 - element.nodes.sum(axis=1), element.nodes])
        rows = mesh.follower_rows[mesh.triangle_edges]
        bent = np.append(mesh.curves.bent(mesh.positions), False)[rows]
        curved = np.flatnonzero(bent.any(axis=1))
        bulges = np.zeros((len(curved), len(element.nodes), 2))
        for edge, (first, second) in enumerate(LOCAL_EDGES if len(curved) else ()):
            chosen = bent[curved, edge]
            own, lobatto = rows[curved[chosen], edge], element.lobatto[1:-1]
            gaps = mesh.curves.gaps(mesh.positions[own], lobatto) / (lobatto * (1 - lobatto))[:, None]
            gaps = np.where(np.diff(mesh.followers[own])[..., None] > 0, gaps, gaps[:, ::-1])
            t = (1 + barycentric[:, second] - barycentric[:, first]) / 2
            blend = (barycentric[:, first] * barycentric[:, second])[:, None] * interpolation(lobatto, t)
            bulges[chosen] += blend @ gaps
        return cls(mesh.corners, curved, bulges, mesh.stretches[mesh.triangles])

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def _element(self) -> LagrangeTriangle:
        return element_with(self.bulges.shape[1])

    @cached_property
    def bulge_rows(self) -> Integers:
        """For each element, its row of `bulges`, or -1 if it is straight."""
        rows = np.full(len(self), -1)
        rows[self.curved] = np.arange(len(self.curved))
        return rows

    @cached_property
    def stretched(self) -> Integers:
        return np.flatnonzero((self.stretches > 1).any(axis=1))

    def select(self, elements: Integers) -> "ElementMaps":
        rows = self.bulge_rows[elements]
        return ElementMaps(
            self.corners[elements], np.flatnonzero(rows >= 0), self.bulges[rows[rows >= 0]], self.stretches[elements]
        )

    @cached_property
    def axes(self) -> Floats:
        """Row k is the derivative of the straight map along reference axis k: (n, 2, 2)."""
        return self.corners[:, 1:] - self.corners[:, :1]

    def points(self, reference: Floats) -> Floats:
        """The images of reference points (q, 2) in every element: (n, q, 2)."""
        points = self.corners[:, :1] + reference @ self.axes
        if len(self.curved):
            points[self.curved] += self._element.values(reference).T @ self.bulges
        return points

    def jacobians(self, reference: Floats) -> Floats:
        """d x_j / d reference_k at [element, point, k, j]. With no curved element there is just one point."""
        if not len(self.curved):
            return self.axes[:, None]
        jacobians = np.repeat(self.axes[:, None], len(reference), axis=1)
        for axis, slopes in enumerate(self._element.gradients(reference)):
            jacobians[self.curved, :, axis] += slopes.T @ self.bulges
        return jacobians

    @cached_property
    def folded(self) -> Integers:
        """The curved elements whose Jacobian changes sign."""
        signs = np.sign(determinants(self.select(self.curved).jacobians(self._element.quadrature[0])))
        return self.curved[(signs != signs[:, :1]).any(axis=1)]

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
        modal = self.bulges.transpose(0, 2, 1) @ self._element.to_modes
        location = Location(np.zeros(len(points), dtype=np.int64), np.zeros((len(points), 2)))
        depths, shapes = np.full(len(points), -np.inf), (points, self.corners, self.bulge_rows, modal)
        # Newton's method can go astray in a thin, curved element. It then starts again from other places in that.
        for start in (None, *_RESTARTS) if len(self.curved) else (None,):
            arrays = (np.ascontiguousarray(each) for each in (pairs, *shapes))
            guess = np.array(start or (), dtype=float)
            invert_maps(self._element.order, guess, *arrays, location.elements, location.reference, depths)
            if not (pairs := pairs[:, depths[pairs[0]] < _OUTSIDE]).size:
                break
        return location


def determinants(jacobians: Floats) -> Floats:
    return jacobians[..., 0, 0] * jacobians[..., 1, 1] - jacobians[..., 0, 1] * jacobians[..., 1, 0]


@kernel(
    "void(i8, f8[::1], i8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], i8[::1], f8[:, ::1], f8[::1])"
)
def invert_maps(
    order: int,
    guess: Floats,
    pairs: Integers,
    points: Floats,
    corners: Floats,
    rows: Integers,
    modal: Floats,
    elements: Integers,
    found: Floats,
    depths: Floats,
) -> None:
    """Try each (point, element) pair, and keep the one that has the point at the greatest of `depths`.

    Curved maps are inverted by Newton's method with a differenced Jacobian, from `guess` if that is not empty.
    """
    modes, bulge = np.empty(modal.shape[2]), np.empty((3, 2))
    for pair in range(pairs.shape[1]):
        k, element = pairs[0, pair], pairs[1, pair]
        x, y = points[k, 0] - corners[element, 0, 0], points[k, 1] - corners[element, 0, 1]
        xs, ys = corners[element, 1, 0] - corners[element, 0, 0], corners[element, 1, 1] - corners[element, 0, 1]
        xt, yt = corners[element, 2, 0] - corners[element, 0, 0], corners[element, 2, 1] - corners[element, 0, 1]
        s, t = (x * yt - y * xt) / (xs * yt - ys * xt), (y * xs - x * ys) / (xs * yt - ys * xt)
        change = 0.0
        if len(guess) and rows[element] >= 0:
            s, t = guess[0], guess[1]
        for step in range(_NEWTON_STEPS if rows[element] >= 0 else 0):
            reach = 0.3 if step else 0.0  # the polynomial map means nothing far outside its element
            s, t = max(s, -reach), max(t, -reach)
            shrink = (1 + reach) / max(s + t, 1 + reach)
            s, t = s * shrink, t * shrink
            for shift in range(3):
                fill_modes(order, s + 1e-7 * (shift == 1), t + 1e-7 * (shift == 2), modes)
                bulge[shift, 0] = bulge[shift, 1] = 0.0
                for mode in range(len(modes)):
                    bulge[shift, 0] += modal[rows[element], 0, mode] * modes[mode]
                    bulge[shift, 1] += modal[rows[element], 1, mode] * modes[mode]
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
