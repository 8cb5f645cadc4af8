"""Points where the Dirichlet data jump. No solution is accurate right up to one, so the error leaves out a disc."""

import numpy as np

from solvers.arrays import Floats
from solvers.problems.equation import Equation
from solvers.problems.survey import narrow_down

JUMP_RADIUS = 0.005  # in local lengths
_POINTS = 1025
_SHARE = 0.1  # of the tolerance, below which a jump does no harm
_MOST = 1000


class Jumps:
    def __init__(self, equation: Equation, tolerance: float) -> None:
        domain, boundary = equation.domain, equation.boundary
        curves = domain.curves(_POINTS)
        # Follow each loop of the boundary, round its corners too.
        heads = np.array([each[0] for each in curves])
        following = [int(np.linalg.norm(heads - each[-1], axis=1).argmin()) for each in curves]
        starts = domain.project(np.concatenate(curves))
        ends = domain.project(
            np.concatenate([np.vstack([each[1:], heads[k]]) for each, k in zip(curves, following, strict=True)])
        )
        given = boundary.is_dirichlet(starts) & boundary.is_dirichlet(ends)
        starts, ends = starts[given], ends[given]
        changes = np.abs(boundary.values(ends) - boundary.values(starts))
        slopes = changes / np.maximum(np.linalg.norm(ends - starts, axis=1), 1e-300)
        sudden = (changes > _SHARE * tolerance) & (slopes > 1.5 * np.minimum(np.roll(slopes, 1), np.roll(slopes, -1)))
        suspects = np.flatnonzero(sudden)[np.argsort(-changes[sudden])[:_MOST]]
        places, gaps = narrow_down(
            lambda points: boundary.values(domain.project(points)), starts[suspects], ends[suspects], _SHARE * tolerance
        )
        # A cusp, as of a square root, shrinks with the interval; a jump does not. Nor does the tiny interval
        # across a corner, so it is held against its neighbours.
        smooth = np.maximum(0.2 * changes, 0.05 * np.maximum(np.roll(changes, 1), np.roll(changes, -1)))
        found = domain.project(places[gaps > np.maximum(_SHARE * tolerance, smooth[suspects])])
        self.points: Floats = found[np.unique(found.round(5), axis=0, return_index=True)[1]].round(7)

    def distance(self, points: Floats) -> Floats:
        distances = np.full(points.shape[:-1], np.inf)
        for each in self.points:
            distances = np.minimum(distances, np.linalg.norm(points - each, axis=-1))
        return distances

    def weights(self, figures: Floats) -> Floats:
        """For boxes, triangles or segments (n, corners, 2): how much of an error in each shows outside the discs.

        One well inside a disc is felt beyond it in proportion to its size.
        """
        sizes = np.linalg.norm(np.ptp(figures, axis=1), axis=1)
        reach = self.distance(figures.mean(axis=1)) + sizes
        return np.where(
            reach < JUMP_RADIUS, np.clip(2 * sizes / (JUMP_RADIUS - np.minimum(reach, 0.99 * JUMP_RADIUS)), 1e-12, 1), 1
        )
