"""The maps from the reference triangle to the elements of a mesh, and their inverses.

The reference triangle has the corners (0, 0), (1, 0) and (0, 1). An element with the corners c_0, c_1, c_2 has the map

    x(s, t) = c_0 + s (c_1 - c_0) + t (c_2 - c_0) + bulge(s, t).

The *bulge* is a polynomial that bends the element's edges onto the curves that they follow. It is zero in a *straight*
element. The *depth* of a point in an element is its least barycentric coordinate, which is negative outside.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from solvers.arrays import Floats, Integers
from solvers.fem.element import LagrangeTriangle, barycentric, element_with, fill_modes, interpolation
from solvers.geometry.meshing.meshes import LOCAL_EDGES, SubdomainMesh
from solvers.kernels.jit import inline, kernel

# A point this far outside an element, as a share of the element's size, may be on its edge but for rounding.
_EDGE_MARGIN = 1e-6
# Newton's method can go astray in a thin, curved element. It then starts again from the centre, and from the middle of
# each edge.
_RESTARTS = ((1 / 3, 1 / 3), (0.5, 0.0), (0.5, 0.5), (0.0, 0.5))

# The kernel that inverts a curved map reads these. Lengths are in reference coordinates.
_NEWTON_STEPS = 30  # the most; chosen by trial
_NEWTON_REACH = 0.3  # how far an iterate may leave the triangle, beyond which the map means nothing; chosen by trial
_INVERSE_DIFFERENCE_STEP = 1e7  # about one over the root of the rounding error, as a one-sided difference needs
_DIFFERENCE_STEP = 1 / _INVERSE_DIFFERENCE_STEP
_CONVERGED = 1e-9  # The error after so small a step is about _DIFFERENCE_STEP times it, which is rounding.


@dataclass(frozen=True)
class Location:
    """Points in a mesh: point k lies in the element `elements[k]`, at the coordinates (s, t) = `reference[k]`."""

    elements: Integers
    reference: Floats


@dataclass(frozen=True)
class ElementMaps:
    """The maps of some isoparametric triangles.

    Attributes:
        corners: Those of each element, (elements, 3, 2).
        curved: The numbers of the elements that are not straight.
        bulges: The bulge of each of those at the nodes of a Lagrange triangle, (curved, nodes, 2).
        stretches: A number for each corner, (elements, 3). It is 1 unless the basis functions are stretched toward a
            singular point there, as `stretching.py` describes. The maps themselves do not depend on it.
    """

    corners: Floats
    curved: Integers
    bulges: Floats
    stretches: Floats

    @classmethod
    def of(cls, mesh: SubdomainMesh, element: LagrangeTriangle) -> "ElementMaps":
        """Return the maps of all triangles of the `mesh`, as polynomials of the `element`'s order."""
        followers = mesh.follower_rows[mesh.triangle_edges]  # -1 where an edge follows no curve
        is_bent = np.append(mesh.curves.bent(mesh.positions), False)[followers]
        curved = np.flatnonzero(is_bent.any(axis=1))
        bulges = np.zeros((len(curved), len(element.nodes), 2))
        if len(curved):
            for edge in range(3):
                chosen = is_bent[curved, edge]
                bulges[chosen] += _edge_bulges(mesh, element, edge, followers[curved[chosen], edge])
        return cls(mesh.corners, curved, bulges, mesh.stretches[mesh.triangles])

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def _element(self) -> LagrangeTriangle:
        """The element at whose nodes the bulges are given."""
        return element_with(self.bulges.shape[1])

    @cached_property
    def bulge_rows(self) -> Integers:
        """Each element's row of `bulges`, or -1 if it is straight."""
        rows = np.full(len(self), -1)
        rows[self.curved] = np.arange(len(self.curved))
        return rows

    @cached_property
    def stretched(self) -> Integers:
        """The numbers of the elements that have a stretched corner."""
        return np.flatnonzero((self.stretches > 1).any(axis=1))

    def select(self, elements: Integers) -> "ElementMaps":
        """Return the maps of just these `elements`, numbered in the order given."""
        rows = self.bulge_rows[elements]
        is_curved = rows >= 0
        return ElementMaps(
            corners=self.corners[elements],
            curved=np.flatnonzero(is_curved),
            bulges=self.bulges[rows[is_curved]],
            stretches=self.stretches[elements],
        )

    @cached_property
    def axes(self) -> Floats:
        """The rows c_1 - c_0 and c_2 - c_0 of each element, (elements, 2, 2): the Jacobian without the bulge."""
        return self.corners[:, 1:] - self.corners[:, :1]

    def points(self, reference: Floats) -> Floats:
        """Return the images of the `reference` points (q, 2) in every element, as (elements, q, 2)."""
        points = self.corners[:, :1] + reference @ self.axes
        if len(self.curved):
            points[self.curved] += self._element.values(reference).T @ self.bulges
        return points

    def jacobians(self, reference: Floats) -> Floats:
        """Return the rows dx/ds and dx/dt at the `reference` points (q, 2) in every element, as (elements, q, 2, 2).

        If no element is curved they are the same at all points, and the second axis has the length 1.
        """
        if not len(self.curved):
            return self.axes[:, None]
        jacobians = np.repeat(self.axes[:, None], len(reference), axis=1)
        for axis, slopes in enumerate(self._element.gradients(reference)):
            jacobians[self.curved, :, axis] += slopes.T @ self.bulges
        return jacobians

    @cached_property
    def folded(self) -> Integers:
        """The numbers of the elements whose Jacobian changes its sign among the points of the quadrature."""
        jacobians = self.select(self.curved).jacobians(self._element.quadrature_points)
        signs = np.sign(determinants(jacobians))
        return self.curved[(signs != signs[:, :1]).any(axis=1)]

    def locate(self, points: Floats) -> Location:
        """Find each of the `points` (n, 2) in the element that it is deepest in, so rounding at an edge loses none.

        A point outside the mesh gets a nearby element, and reference coordinates outside the reference triangle.
        """
        pairs = self._candidates(points)
        modal_bulges = self.bulges.transpose(0, 2, 1) @ self._element.to_modes
        location = Location(np.zeros(len(points), dtype=np.int64), np.zeros((len(points), 2)))
        depths = np.full(len(points), -np.inf)
        restarts = _RESTARTS if len(self.curved) else ()
        for start in ((), *restarts):
            invert_maps(
                self._element.order,
                np.array(start, dtype=float),
                np.ascontiguousarray(pairs),
                np.ascontiguousarray(points),
                np.ascontiguousarray(self.corners),
                self.bulge_rows,
                np.ascontiguousarray(modal_bulges),
                location.elements,
                location.reference,
                depths,
            )
            still_lost = depths[pairs[0]] < -_EDGE_MARGIN
            if not still_lost.any():
                break
            pairs = pairs[:, still_lost]
        return location

    def _candidates(self, points: Floats) -> Integers:
        """Return columns (point, element) for the elements that may hold each point, or else for the nearest one."""
        geometry = shapely.points(points)
        pairs = self._search_tree.query(geometry)
        in_no_box = np.setdiff1d(np.arange(len(points)), pairs[0])
        if not len(in_no_box):
            return pairs
        return np.hstack([pairs, [in_no_box, self._search_tree.nearest(geometry[in_no_box])]])

    @cached_property
    def _search_tree(self) -> shapely.STRtree:
        """A tree of boxes, each of which holds one element."""
        low = self.corners.min(axis=1)
        high = self.corners.max(axis=1)
        margin = _EDGE_MARGIN * (high - low).max(axis=1, keepdims=True)
        # A bulge is known only at the nodes. Twice its largest value there leaves room for what lies between them.
        margin[self.curved, 0] += 2 * np.abs(self.bulges).max(axis=(1, 2), initial=0)
        return shapely.STRtree(shapely.box(*(low - margin).T, *(high + margin).T))


def _edge_bulges(mesh: SubdomainMesh, element: LagrangeTriangle, edge: int, followers: Integers) -> Floats:
    """Return the bulges (n, nodes, 2) that bend the local `edge` of n triangles onto their curves.

    `followers` are those edges' rows in `mesh.followers`. Let g(r) be the gap from the chord to the curve, at the share
    r of the way, and a and b the barycentric coordinates of the edge's ends. Szabo and Babuska's blend is

        a b g(r) / (r (1 - r)),  with r = (1 + b - a) / 2,

    which is g on this edge, and zero on the other two.
    """
    shares = element.lobatto[1:-1]
    scaled_gaps = mesh.curves.gaps(mesh.positions[followers], shares) / (shares * (1 - shares))[:, None]
    # A local edge runs from its lower vertex number to its higher, and the curve may run the other way.
    runs_with_curve = np.diff(mesh.followers[followers])[..., None] > 0
    scaled_gaps = np.where(runs_with_curve, scaled_gaps, scaled_gaps[:, ::-1])
    a, b = barycentric(element.nodes)[:, LOCAL_EDGES[edge]].T
    blend = (a * b)[:, None] * interpolation(shares, (1 + b - a) / 2)
    return blend @ scaled_gaps


def determinants(jacobians: Floats) -> Floats:
    """Return the determinant of each 2 x 2 matrix in the last two axes."""
    return jacobians[..., 0, 0] * jacobians[..., 1, 1] - jacobians[..., 0, 1] * jacobians[..., 1, 0]


@inline
def _solve_2x2(xs: float, ys: float, xt: float, yt: float, x: float, y: float) -> tuple[float, float]:
    """Return the (s, t) for which s (xs, ys) + t (xt, yt) = (x, y)."""
    determinant = xs * yt - ys * xt
    return (x * yt - y * xt) / determinant, (y * xs - x * ys) / determinant


@kernel(
    "void(i8, f8[::1], i8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[::1], f8[:, :, ::1], i8[::1], f8[:, ::1], f8[::1])"
)
def invert_maps(
    order: int,
    start: Floats,
    pairs: Integers,
    points: Floats,
    corners: Floats,
    bulge_rows: Integers,
    modal_bulges: Floats,
    elements: Integers,
    reference: Floats,
    depths: Floats,
) -> None:
    """Find the reference coordinates of `points[k]` in the element e, for each column (k, e) of `pairs`.

    If the point is deeper there than `depths[k]`, overwrite `elements[k]`, `reference[k]` and `depths[k]`.

    `modal_bulges` (curved, 2, modes) are the bulges in the orthogonal modes of this `order`. A curved map is inverted
    by Newton's method with a differenced Jacobian. That begins at the reference point `start` or, if this is empty,
    where the straight triangle has the point.
    """
    modes = np.empty(modal_bulges.shape[2])
    bulge = np.empty((3, 2))  # at (s, t), a short step along s, and one along t
    for pair in range(pairs.shape[1]):
        k = pairs[0, pair]
        element = pairs[1, pair]
        row = bulge_rows[element]
        x = points[k, 0] - corners[element, 0, 0]
        y = points[k, 1] - corners[element, 0, 1]
        xs = corners[element, 1, 0] - corners[element, 0, 0]
        ys = corners[element, 1, 1] - corners[element, 0, 1]
        xt = corners[element, 2, 0] - corners[element, 0, 0]
        yt = corners[element, 2, 1] - corners[element, 0, 1]
        s, t = _solve_2x2(xs, ys, xt, yt, x, y)
        converged = True

        if row >= 0:
            if len(start):
                s = start[0]
                t = start[1]
            for step in range(_NEWTON_STEPS):
                # Bring the first iterate into the triangle, and keep the later ones near it.
                reach = _NEWTON_REACH if step else 0.0
                s = max(s, -reach)
                t = max(t, -reach)
                shrink = (1 + reach) / max(s + t, 1 + reach)
                s *= shrink
                t *= shrink

                for shift in range(3):
                    step_s = _DIFFERENCE_STEP if shift == 1 else 0.0
                    step_t = _DIFFERENCE_STEP if shift == 2 else 0.0
                    fill_modes(order, s + step_s, t + step_t, modes)
                    bulge[shift, 0] = bulge[shift, 1] = 0.0
                    for mode in range(len(modes)):
                        bulge[shift, 0] += modal_bulges[row, 0, mode] * modes[mode]
                        bulge[shift, 1] += modal_bulges[row, 1, mode] * modes[mode]

                ds, dt = _solve_2x2(
                    xs + (bulge[1, 0] - bulge[0, 0]) * _INVERSE_DIFFERENCE_STEP,
                    ys + (bulge[1, 1] - bulge[0, 1]) * _INVERSE_DIFFERENCE_STEP,
                    xt + (bulge[2, 0] - bulge[0, 0]) * _INVERSE_DIFFERENCE_STEP,
                    yt + (bulge[2, 1] - bulge[0, 1]) * _INVERSE_DIFFERENCE_STEP,
                    x - s * xs - t * xt - bulge[0, 0],
                    y - s * ys - t * yt - bulge[0, 1],
                )
                s += ds
                t += dt
                converged = abs(ds) + abs(dt) < _CONVERGED
                if converged:
                    break

        depth = min(s, t, 1 - s - t)
        if not converged:
            depth -= 1.0  # so that it counts as outside, and any true find beats it
        if depth > depths[k]:
            depths[k] = depth
            elements[k] = element
            reference[k, 0] = s
            reference[k, 1] = t
