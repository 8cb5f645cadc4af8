"""The discs in the plane that the error leaves out: round each jump of the Dirichlet data, and each point source.

No solution is accurate right up to such a point, so the tolerance holds only outside the discs.
A *probe* is a point at which u is reported.
All points and lengths are *local*: scaled so that the domain lies in the unit square.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import nearest_points
from solvers.problems.domain import LIMITS
from solvers.problems.excluded import RULES, excluded_radius, is_jump
from solvers.problems.plane.equation import PlaneEquation


@dataclass(frozen=True)
class DiscTuning:
    """How jumps are found, and how much of an error inside a disc shows outside it. All were chosen by trial."""

    # The data are first compared at this distance to each side of a corner, plus so many floating-point spacings.
    nearest: float = 1e-12
    nearest_spacings: int = 8
    # They are compared again at this multiple of that distance. A jump keeps this share of the gap found there.
    farther: int = 300
    persistence: float = 0.7
    # They are also compared at these multiples of the distance from a corner in which no condition can change.
    past_end: int = 2
    far_past_end: int = 20
    # The error of an element at a jump or a source lies within this share of the element's size.
    reach: float = 0.5
    # Away from a source that error falls as this power of the distance.
    source_power: int = 3
    # An element is taken to be at least this share of the radius from the rim of its disc.
    least_room: float = 0.01
    # No error counts for less than this share, which is about eps.
    least_weight: float = 1e-16


_TUNING = DiscTuning()


class Exclusions:
    """The excluded discs of an `equation` that is solved to a `tolerance`, with its `probes` (n, 2).

    Attributes:
        jump_edges: The edges of the domain at whose ends the Dirichlet data jump.
        jumps: Those ends, (n, 2).
        points: The centres of the discs: first the jumps, and then the sources.
        powers: The error outside each disc falls as this power of the size of the elements at its centre.
        radius: The radius of every disc. It leaves the probes outside if it can.
    """

    def __init__(self, equation: PlaneEquation, tolerance: float, probes: Floats) -> None:
        self.jump_edges = _jump_edges(equation, tolerance)
        self.jumps: Floats = equation.domain.edges.ends[self.jump_edges]
        self.points: Floats = np.vstack([self.jumps, equation.sources[:, :2]])
        source_powers = np.full(len(equation.sources), _TUNING.source_power)
        self.powers = np.append(_jump_powers(equation, self.jump_edges), source_powers)
        self.radius = excluded_radius(self.distance(probes), size=1, widest=RULES.radius)

    def distance(self, points: Floats) -> Floats:
        """Return the distance from each of (..., 2) points to the nearest centre, or infinity if there is none."""
        if not len(self.points) or not points.size:
            return np.full(points.shape[:-1], np.inf)
        distances, _ = nearest_points(self.points, points.reshape(-1, 2))
        return distances.reshape(points.shape[:-1])

    def weights(self, figures: Floats) -> Floats:
        """Return for each figure the factor, at most 1, by which an error within it shows outside the discs, (n,).

        The figures are boxes, triangles or segments, (n, corners, 2). A figure that is not wholly in a disc gets 1.
        """
        if not len(self.points) or not len(figures):
            return np.ones(len(figures))
        sizes = np.linalg.norm(np.ptp(figures, axis=1), axis=1)
        distances, nearest = nearest_points(self.points, figures.mean(axis=1))
        to_rim = np.maximum(self.radius - distances - sizes, _TUNING.least_room * self.radius)
        shares = np.minimum(_TUNING.reach * sizes / to_rim, 1) ** self.powers[nearest]
        is_inside = distances + sizes < self.radius
        return np.where(is_inside, np.maximum(shares, _TUNING.least_weight), 1)


def _jump_powers(equation: PlaneEquation, jump_edges: Integers) -> Floats:
    """Return the power of the distance by which an error falls, away from the end of each of these edges.

    In a corner of the angle w it is pi / w, if a is a constant scalar. At most 2 is trusted then, and otherwise 1.
    """
    (a11, _), (_, a22) = equation.a
    is_laplacian = a11 is a22 and a11.constant is not None
    return np.minimum(np.pi / equation.domain.angles[jump_edges], 2 if is_laplacian else 1)


def _jump_edges(equation: PlaneEquation, tolerance: float) -> Integers:
    """Return the edges at whose ends the Dirichlet data jump. The boundary has been cut at every such place."""
    before, after = _dirichlet_neighbours(equation)

    def jumps_between(near: float, far: float, persistence: float) -> Mask:
        left = _data_near_ends(equation, before, near, far, at_start=False)
        right = _data_near_ends(equation, after, near, far, at_start=True)
        near_gaps, far_gaps = np.abs(left - right).T
        return is_jump(near_gaps, far_gaps, left[:, 0], tolerance, persistence)

    nearest = _TUNING.nearest + _TUNING.nearest_spacings * equation.frame.resolution
    jumps_at_corner = jumps_between(nearest, _TUNING.farther * nearest, _TUNING.persistence)
    # A switch such as "y < 1e-9" is too near to a corner to have been cut at, so look from beyond it too.
    end = LIMITS.shortest_end
    jumps_beside_corner = jumps_between(_TUNING.past_end * end, _TUNING.far_past_end * end, RULES.persistence)
    return before[jumps_at_corner | jumps_beside_corner]


def _dirichlet_neighbours(equation: PlaneEquation) -> tuple[Integers, Integers]:
    """Return the pairs of Dirichlet edges of which the second goes on from the end of the first."""
    edges = equation.domain.edges
    is_fixed = equation.boundary.dirichlet[equation.boundary.of_edges]
    before = np.arange(len(edges))
    after = edges.following
    for axis in equation.periodic:  # a wall that ends on one periodic side goes on from the other
        is_across_axis = np.ptp(edges.boxes[:, :, axis], axis=1) == 0
        sides = np.flatnonzero(is_across_axis & (edges.loops == 0))
        if len(sides) == 2:
            before = np.append(before, edges.preceding[sides])
            after = np.append(after, edges.following[sides][::-1])
    both_fixed = is_fixed[before] & is_fixed[after]
    return before[both_fixed], after[both_fixed]


def _data_near_ends(equation: PlaneEquation, chosen: Integers, near: float, far: float, at_start: bool) -> Floats:
    """Return the data at the distances `near` and `far` from the start or the end of each `chosen` edge, (n, 2).

    On a short edge both distances shrink, so that `far` reaches only its middle.
    """
    edges = equation.domain.edges
    column = chosen[:, None]
    shares = np.array([near, far]) / np.maximum(edges.lengths[column], 2 * far)
    points = edges.at(column, shares if at_start else 1 - shares)
    return equation.boundary.values(points, equation.boundary.of_edges[column])
