"""How much the surrogate's misfit in each leaf matters to the interface nodes."""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.partition import Partition
from solvers.problems.boundary import Boundary
from solvers.problems.jumps import Jumps

# At a wall that reflects, the residual and the flux are both large and nearly cancel, so the tables' errors tell more.
# In a corner they tell more again: a step sees only one of the two walls.
_WALL_WEIGHT, _CORNER_WEIGHT = 10, 25


@dataclass(frozen=True)
class Relevance:
    """`shares` of each misfit reach the nodes. `walls` multiply those, and are zero away from walls that reflect."""

    shares: Floats
    walls: Floats

    @classmethod
    def of(cls, boxes: Floats, boundary: Boundary, jumps: Jumps, partition: Partition) -> "Relevance":
        walls = np.select(
            [boundary.corners_within(boxes), boundary.reflects_within(boxes)], [_CORNER_WEIGHT, _WALL_WEIGHT]
        )
        return cls(jumps.weights(boxes) * _chances(boxes, boundary, partition), walls)


def _chances(boxes: Floats, boundary: Boundary, partition: Partition) -> Floats:
    """That a walk from an interface gets to each box: a power of its distance from a singular point that absorbs.

    No polynomial fits well there, so without this the leaves would be split to their limit.
    """
    chances, sizes = np.ones(len(boxes)), np.linalg.norm(np.ptp(boxes, axis=1), axis=1)
    for point, power in zip(*boundary.absorbing_singularities(), strict=True):
        clear = min(
            np.abs(lines[1:-1] - each).min(initial=1) for lines, each in zip(partition.lines, point, strict=True)
        )
        if clear > 0:
            reach = np.linalg.norm(boxes.mean(axis=1) - point, axis=1) + sizes / 2
            chances = np.minimum(chances, (reach / clear) ** power)
    return chances
