"""The zones in a solid that the error leaves out: round each edge where the Dirichlet data jump, and each point source.

All is in the user's coordinates. A grid of points is given by its `lines`: the sorted x, y and z of its planes.

No solution is accurate right up to such a *place*, so the tolerance holds only outside the *zone* round it.
A *probe* is a point at which u is reported. An *entry* is a boundary condition.
An *entity* is a vertex, edge, face or cell of the layout's grid, indexed as in `geometry/cells.py`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.problems.excluded import RULES, excluded_radius, is_jump
from solvers.problems.solid.equation import values_at
from solvers.problems.solid.layout import SAMPLES, SolidLayout


@dataclass(frozen=True)
class ZoneTuning:
    """How jumps are found, and how much of an error inside a zone shows outside it. All were chosen by trial."""

    # The data are compared at these two distances from an edge, as shares of the domain's size. Both are beyond any
    # switch, such as "y < 1e-9", that was merged with the edge's plane.
    near: float = 4e-6
    far: float = 4e-5
    # In a thin plate the radius is at most this share of the thickness.
    share_of_thickness: float = 0.1
    # Of an error within the distance s of a jump or a source, spread (s / radius)^power shows beyond the radius.
    spread: float = 0.3
    jump_power: float = 1.5
    source_power: int = 8


_TUNING = ZoneTuning()


class _WallEdge(NamedTuple):
    """An edge of a Dirichlet face: its two `ends` (2, 3), and the number of the face's boundary `entry`.

    `near` and `far` are the face's data at some points along the edge, at two distances from it.
    """

    ends: Floats
    entry: int
    near: Floats
    far: Floats


class SolidExclusions:
    """The excluded zones of a `layout` that is solved to a `tolerance`, with its `probes` (n, 3).

    Attributes:
        jumps: The two ends of each edge at which the Dirichlet data jump, (n, 2, 3).
        jump_entries: The numbers of the boundary conditions on the two sides of each, (n, 2).
        places: The `jumps`, and then each source as an edge of no length.
        radius: A zone holds all within this distance of its place. It leaves the probes outside if it can.
    """

    def __init__(self, layout: SolidLayout, tolerance: float, probes: Floats) -> None:
        self.jumps, self.jump_entries = _find_jumps(layout, tolerance)
        sources = layout.equation.sources[:, :3]
        self.places = np.concatenate([self.jumps, np.stack([sources, sources], axis=1)])
        grid = layout.grid
        widest = min(RULES.radius * grid.size, _TUNING.share_of_thickness * np.ptp(grid.bounds, axis=0).min())
        self.radius = excluded_radius(self.distance(probes), grid.size, widest)

    def distance(self, points: Floats) -> Floats:
        """Return the distance from each of (n, 3) points to the nearest place, or infinity if there is none."""
        nearest = np.clip(points[:, None], self.places[:, 0], self.places[:, 1])
        return np.linalg.norm(points[:, None] - nearest, axis=2).min(axis=1, initial=np.inf)

    def counted(self, lines: Sequence[Floats]) -> Mask:
        """Mark the points of a grid that are outside all the zones. The result broadcasts to that grid."""
        is_outside = np.ones((1, 1, 1), dtype=bool)
        for number in self._places_near(lines):
            is_outside = is_outside & (_squared_lengths(self._gaps(number, lines)) >= self.radius**2)
        return is_outside

    def weights(self, lines: Sequence[Floats], axis: int) -> Floats:
        """Return the share of an error that shows outside the zones, for each segment of a grid along this `axis`.

        The result broadcasts to the grid, with one entry fewer along that axis.
        """
        weights = np.ones((1, 1, 1))
        for number in self._places_near(lines):
            gaps = self._gaps(number, lines)
            gaps[axis] = np.maximum(gaps[axis][1:], gaps[axis][:-1])  # that of each segment's farther end
            reach = np.sqrt(_squared_lengths(gaps)) / self.radius
            power = _TUNING.jump_power if number < len(self.jumps) else _TUNING.source_power
            weights = np.minimum(weights, np.where(reach < 1, _TUNING.spread * reach**power, 1))
        return weights

    def _places_near(self, lines: Sequence[Floats]) -> Integers:
        """Return the numbers of the places whose zones may reach into a grid."""
        lower = [planes[0] for planes in lines]
        upper = [planes[-1] for planes in lines]
        gaps = np.maximum(self.places[:, 0] - upper, lower - self.places[:, 1])
        return np.flatnonzero((gaps < self.radius).all(axis=1))

    def _gaps(self, number: int, lines: Sequence[Floats]) -> list[Floats]:
        """Return for each axis the distances from a grid's planes to the place with this `number`."""
        lower, upper = self.places[number]
        return [np.abs(planes - np.clip(planes, lower[axis], upper[axis])) for axis, planes in enumerate(lines)]


def _squared_lengths(gaps: Sequence[Floats]) -> Floats:
    """Return dx^2 + dy^2 + dz^2 on the grid of all combinations of these `gaps` along x, y and z."""
    dx, dy, dz = np.ix_(*gaps)
    return dx**2 + dy**2 + dz**2


def _find_jumps(layout: SolidLayout, tolerance: float) -> tuple[Floats, Integers]:
    """Return the edges (n, 2, 3) at which the Dirichlet data jump, and the entries (n, 2) on their two sides."""
    edges: list[Floats] = []
    entries = []
    for meeting in _dirichlet_edges(layout).values():
        if len(meeting) != 2:
            continue
        one, other = meeting
        if is_jump(np.abs(one.near - other.near), np.abs(one.far - other.far), one.near, tolerance).any():
            for ends in np.unique([one.ends, other.ends], axis=0):  # across periodic sides the edge has two images
                edges.append(ends)
                entries.append([one.entry, other.entry])
    return np.reshape(edges, (-1, 2, 3)), np.reshape(entries, (-1, 2)).astype(int)


def _dirichlet_edges(layout: SolidLayout) -> dict[tuple[int, ...], list[_WallEdge]]:
    """Return the four edges of every Dirichlet face, grouped by the entity of the grid that each lies on."""
    grid = layout.grid
    entities_in_period = 2 * np.array(grid.shape)
    by_entity = defaultdict(list)
    for cell, normal, end in np.argwhere(layout.dirichlet).tolist():
        in_face = [axis for axis in range(3) if axis != normal]
        for across, side in product(in_face, (0, 1)):
            entity = 2 * grid.places[cell] + 1
            entity[normal] += 2 * end - 1
            entity[across] += 2 * side - 1
            entity[grid.periodic] %= entities_in_period[grid.periodic]
            by_entity[tuple(entity)].append(_wall_edge(layout, cell, normal, end, across, side))
    return by_entity


def _wall_edge(layout: SolidLayout, cell: int, normal: int, end: int, across: int, side: int) -> _WallEdge:
    """Sample the data beside one edge of a cell's face.

    The face is at the low or high `end`, 0 or 1, of the axis `normal`. The edge is at the low or high `side`, 0 or 1,
    of the axis `across`.
    """
    box = layout.grid.cells[cell]
    widths = box[1] - box[0]
    ends = box.copy()
    ends[:, normal] = box[end, normal]
    ends[:, across] = box[side, across]

    along = 3 - normal - across
    size = min(layout.grid.size, widths[across] / 2 / _TUNING.far)  # the far points stay in this half of the face
    distances = np.array([[_TUNING.near], [_TUNING.far]]) * size
    coordinates = list(ends[0])
    coordinates[along] = box[0, along] + widths[along] * SAMPLES
    coordinates[across] = ends[0, across] + (distances if side == 0 else -distances)

    entry = int(layout.walls[cell, normal, end])
    values = values_at(layout.equation.conditions[entry].value, coordinates)
    near, far = np.broadcast_to(values, (2, len(SAMPLES)))
    return _WallEdge(ends, entry, near, far)
