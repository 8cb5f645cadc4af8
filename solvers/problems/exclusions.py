"""Points where Dirichlet data jump, and point sources. No solution is accurate right up to one, so the error leaves
out a disc round each."""

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import nearest_points
from solvers.problems.domain import LIMITS
from solvers.problems.equation import Equation

_RADIUS, _LEAST_RADIUS = 0.005, 1e-6  # in local lengths
_SHARE = 0.1  # of the tolerance, below which a jump does no harm
_SOURCE_POWER = 3
_REACH = 0.5  # the error at a jump or a source lies within this share of its element


class Exclusions:
    """The discs have one `radius`, which leaves the `probes` (n, 2) outside if it can. Their centres are the `points`:
    first the `jumps`, then the sources. The error outside each falls as one of the `powers` of its elements' size."""

    def __init__(self, equation: Equation, tolerance: float, probes: Floats) -> None:
        self.jump_edges = _jumps(equation, tolerance)
        self.jumps: Floats = equation.domain.edges.ends[self.jump_edges]
        self.points: Floats = np.vstack([self.jumps, equation.sources[:, :2]])
        # An error at a corner of the angle w spreads as the power pi / w of the distance, if a is a constant scalar.
        plain = equation.a[0][0] is equation.a[1][1] and equation.a[0][0].constant is not None
        powers = np.minimum(np.pi / equation.domain.angles[self.jump_edges], 2 if plain else 1)
        self.powers = np.append(powers, np.full(len(equation.sources), _SOURCE_POWER))
        distances = self.distance(probes)
        self.radius = float((distances[distances > 2 * _LEAST_RADIUS] / 2).min(initial=_RADIUS))

    def distance(self, points: Floats) -> Floats:
        if not len(self.points) or not points.size:
            return np.full(points.shape[:-1], np.inf)
        return nearest_points(self.points, points.reshape(-1, 2))[0].reshape(points.shape[:-1])

    def weights(self, figures: Floats) -> Floats:
        """For boxes, triangles or segments (n, corners, 2): how much of an error in each shows outside the discs."""
        if not len(self.points) or not len(figures):
            return np.ones(len(figures))
        sizes = np.linalg.norm(np.ptp(figures, axis=1), axis=1)
        distances, nearest = nearest_points(self.points, figures.mean(axis=1))
        room = np.maximum(self.radius - distances - sizes, 0.01 * self.radius)
        shares = np.minimum(_REACH * sizes / room, 1) ** self.powers[nearest]
        return np.where(distances + sizes < self.radius, np.maximum(shares, 1e-16), 1)


def _jumps(equation: Equation, tolerance: float) -> Integers:
    """The edges at whose ends the data jump. The boundary has been cut at every such place.

    The values to either side of a jump differ by as much at any distance, and those at a cusp ever less. The longer
    distances pass a switch, as in "y < 1e-9", that is too near to a corner to have been cut at.
    """
    edges, boundary = equation.domain.edges, equation.boundary
    given = boundary.dirichlet[boundary.of_edges]
    before, after = np.flatnonzero(given & given[edges.following]), edges.following[given & given[edges.following]]
    for axis in equation.periodic:  # the walls that end on one side go on from the other
        sides = np.flatnonzero(np.ptp(edges.boxes[:, :, axis], axis=1) == 0)
        sides = sides[edges.loops[sides] == 0]
        ones, others = edges.preceding[sides], edges.following[sides][::-1]
        both = given[ones] & given[others] if len(sides) == 2 else np.zeros(len(sides), dtype=bool)
        before, after = np.append(before, ones[both]), np.append(after, others[both])
    nearest = 1e-12 + 8 * equation.frame.resolution
    distances = np.array([nearest, 300 * nearest, 2 * LIMITS.shortest_end, 20 * LIMITS.shortest_end])

    def values(which: Integers, from_end: bool) -> Floats:
        t = distances / np.maximum(edges.lengths[which, None], np.repeat(2 * distances[1::2], 2))
        return boundary.values(edges.at(which[:, None], 1 - t if from_end else t), boundary.of_edges[which, None])

    left, right = values(before, True), values(after, False)
    gaps, floors = np.abs(left - right), np.maximum(_SHARE * tolerance, 1e-12 * np.abs(left[:, ::2]))
    return before[((gaps[:, ::2] > floors) & (gaps[:, ::2] > [0.7, 0.9] * gaps[:, 1::2])).any(axis=1)]
