"""Edges where Dirichlet data jump, and point sources. No solution is accurate right up to one, so the error leaves
out a distance round each."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.problems.solid.equation import values_at
from solvers.problems.solid.layout import SAMPLES, SolidLayout

_RADIUS, _LEAST_RADIUS = 0.005, 1e-6  # of the domain's size
_SHARE = 0.1  # of the tolerance, below which a jump does no harm
_DISTANCES = np.array([4e-6, 4e-5])  # of the domain's size, from an edge, at which the data are compared
# What an element of size s at a jump or a source does beyond the radius R goes as a power of s / R.
_JUMP_POWER, _SOURCE_POWER, _SPREAD = 1.5, 8, 0.3


class SolidExclusions:
    """`places` (n, 2, 3) are the ends of each: first the `jumps`, then the sources.

    `jump_entries` (jumps, 2) are the boundary's entries to either side. The `radius` leaves the `probes` out if it can.
    """

    def __init__(self, layout: SolidLayout, tolerance: float, probes: Floats) -> None:
        self.jumps, self.jump_entries = _jumps(layout, tolerance)
        self.places = np.concatenate([self.jumps, np.repeat(layout.equation.sources[:, None, :3], 2, axis=1)])
        grid, distances = layout.grid, self.distance(probes)
        widest = min(_RADIUS * grid.size, 0.1 * np.ptp(grid.bounds, axis=0).min())
        self.radius = float((distances[distances > 2 * _LEAST_RADIUS * grid.size] / 2).min(initial=widest))

    def distance(self, points: Floats) -> Floats:
        gaps = points[:, None] - np.clip(points[:, None], self.places[:, 0], self.places[:, 1])
        return np.linalg.norm(gaps, axis=2).min(axis=1, initial=np.inf)

    def _near(self, lines: Sequence[Floats]) -> list[int]:
        low, high = ([each[end] for each in lines] for end in (0, -1))
        gaps = np.maximum(self.places[:, 0] - high, low - self.places[:, 1])
        return list(np.flatnonzero((gaps < self.radius).all(axis=1)).tolist())

    def _gaps(self, number: int, lines: Sequence[Floats]) -> list[Floats]:
        return [np.abs(each - np.clip(each, *ends)) for each, ends in zip(lines, self.places[number].T, strict=True)]

    def counted(self, lines: Sequence[Floats]) -> Mask:
        """Whether each point of the grid with these x, y and z is outside them all. It broadcasts to that grid."""
        found = np.ones((1, 1, 1), dtype=bool)
        for number in self._near(lines):
            found = found & (sum(each**2 for each in np.ix_(*self._gaps(number, lines))) >= self.radius**2)
        return found

    def weights(self, lines: Sequence[Floats], axis: int) -> Floats:
        """For each segment along an axis of the grid with these x, y and z: how much of its error shows outside."""
        found = np.ones((1, 1, 1))
        for number in self._near(lines):
            gaps = self._gaps(number, lines)
            farthest = np.ix_(*(np.maximum(each[1:], each[:-1]) if k == axis else each for k, each in enumerate(gaps)))
            share, power = (
                np.sqrt(sum(each**2 for each in farthest)) / self.radius,
                _JUMP_POWER if number < len(self.jumps) else _SOURCE_POWER,
            )
            found = np.minimum(found, np.where(share < 1, _SPREAD * share**power, 1))
        return found


def _jumps(layout: SolidLayout, tolerance: float) -> tuple[Floats, Floats]:
    """The values to either side of a jump differ by as much at any distance, and those at a cusp ever less."""
    grid, entries = layout.grid, layout.equation.conditions
    sides = dict[tuple[int, ...], list[tuple[Floats, int, Floats]]]()
    for number, axis, end in np.argwhere(layout.dirichlet).tolist():
        entry, cell = int(layout.walls[number, axis, end]), grid.cells[number]
        for across, side in product({0, 1, 2} - {axis}, (0, 1)):
            along, edge, entity = 3 - axis - across, cell.copy(), 2 * grid.places[number] + 1
            edge[:, axis], edge[:, across] = cell[end, axis], cell[side, across]
            entity[[axis, across]] += 2 * end - 1, 2 * side - 1
            entity[grid.periodic] %= 2 * np.array(grid.shape)[grid.periodic]
            place = list(edge[0])
            place[along] = cell[0, along] + np.ptp(cell[:, along]) * SAMPLES
            reach = _DISTANCES[:, None] * min(grid.size, np.ptp(cell[:, across]) / 2 / _DISTANCES[-1])
            place[across] = edge[0, across] + (1 - 2 * side) * reach
            values = np.broadcast_to(values_at(entries[entry].value, place), (2, len(SAMPLES)))
            sides.setdefault(tuple(entity), []).append((edge, entry, values))
    edges, pairs = [np.empty((0, 2, 3))], []
    for one, other in (each for each in sides.values() if len(each) == 2):
        near, far = np.abs(one[2] - other[2])
        if ((near > np.maximum(_SHARE * tolerance, 1e-12 * np.abs(one[2][0]))) & (near > 0.9 * far)).any():
            edges += [np.unique([one[0], other[0]], axis=0)]
            pairs += [[one[1], other[1]]] * len(edges[-1])
    return np.concatenate(edges), np.reshape(pairs, (-1, 2)).astype(int)
