"""The Green's function G and the exit law H of each patch, at a few nodes of each panel.

The error e of a solution whose weak flux jump is rho solves (I - H) e = G rho. Walks find the smooth part of e, so a
few nodes on each panel are enough for them. They depend on neither the source nor the boundary data.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.equation import Equation
from solvers.walks.euler import TrappedWalks
from solvers.walks.patch_tables import boundary_walls, rim_walls, step_table
from solvers.walks.patch_walker import PatchGrid, walk_patch

WALK_NODES = 4  # on a panel, its ends included
_WALKS = 96  # from each node
_BLUR = 0.3  # G is averaged over this share of the distance from its node, as few walks meet a small, far panel
_WALLS_FOR_A_STEP = 32  # that cost as much as the rest of it
_CAUSES = ("the drift holds them in", "the diffusion is far weaker in some places or directions")
_MANY_WALLS = "each step must look at very many walls"
LITTLE_ABSORPTION = "the boundary hardly absorbs them"
_OFF_WALL = 0.25  # of the way to the next node, where the walks from a node on a wall start


@dataclass(frozen=True)
class PatchWalks:
    """What the walks from the nodes with these `keys` found. Row i of each array is for node i.

    `green` (nodes, panels, WALK_NODES) is G at the nodes of each panel of the `inner` interfaces, in order.
    `exits` (nodes, n) is H for the nodes with the `exit_keys`.
    """

    keys: Floats
    inner: list[int]
    green: Floats
    exit_keys: Floats
    exits: Floats
    steps: int


@dataclass(frozen=True)
class PatchTables:
    """The first `arguments` of `walk_patch`. Its panels are the skeleton's `panels`, each on one of the grid `lines`,
    and either `inner` or on the patch's edge."""

    arguments: tuple[PatchGrid, Floats, Floats, tuple[Integers, Floats]]
    wall_count: int
    panels: Integers
    lines: Integers
    inner: Mask


class PatchWalker:
    """Makes so many `walks` from each node of any patch. They may take `longest` steps on average."""

    def __init__(self, equation: Equation, partition: Partition, seed: int, longest: int, walks: int = _WALKS) -> None:
        self._walks = walks
        self._equation, self._partition, self._seed, self._longest = equation, partition, seed, longest
        self._walls: dict[int, Floats] = {}
        self._table: tuple[object, Floats, int] | None = None

    def tables(self, patch: Patch, skeleton: Skeleton, simplified: int = 0) -> PatchTables:
        """For a `skeleton` that has the patch's interfaces. `step_table` says what `simplified` means."""
        partition, cells = self._partition, np.subtract(patch.last, patch.first)
        members, corner = partition.members(patch), partition.bounds(patch)[0]
        panels = skeleton.panels_on(partition.interfaces_of(members))
        normals = 1 - skeleton.axes[panels]
        across = np.rint((skeleton.levels[panels] - corner[normals]) / partition.cell_size[normals]).astype(int)
        order = np.argsort(lines := across + normals * (cells[0] + 1), kind="stable")
        panels, lines, inner = panels[order], lines[order], ((across > 0) & (across < cells[normals]))[order]

        for number in members:
            if number not in self._walls:
                self._walls[number] = boundary_walls(self._equation, partition, number)
        walls = np.concatenate([rim_walls(partition, patch), *(self._walls[number] for number in members)])
        alike = tuple(cells) if self._equation.constant_coefficients else patch, simplified
        if self._table is None or self._table[0] != alike:
            inside = partition.middles(np.unique(skeleton.interfaces[panels]).tolist())
            self._table = alike, *step_table(self._equation, partition, patch, inside, simplified)
        grid = PatchGrid(*map(float, (*corner, *partition.cell_size, *cells, self._table[2])))
        by_line = np.searchsorted(lines, np.arange(cells.sum() + 3)), skeleton.positions[panels]
        return PatchTables((grid, self._table[1], walls, by_line), len(walls), panels, lines, inner)

    def __call__(self, patch: Patch, skeleton: Skeleton, nodes: Integers, starts: Floats, gaps: Floats) -> PatchWalks:
        """From these `nodes` of the skeleton, for which `starts_of` gives the other two.

        Raises TrappedWalks with the cause, which is what must be left out of the problem for the walks to end.
        """
        tables = self.tables(patch, skeleton)
        tallies = np.zeros((len(nodes), len(tables.panels), WALK_NODES))
        limit = int(self._longest * self._walks / (1 + tables.wall_count / _WALLS_FOR_A_STEP))

        def walk(given: PatchTables, count: int) -> int:
            return int(
                walk_patch(*given.arguments, starts[:count], gaps[:count], self._seed, self._walks, limit, tallies)
            )

        if (steps := walk(tables, len(nodes))) < 0:
            for simplified, cause in enumerate(_CAUSES, 1):
                if walk(self.tables(patch, skeleton, simplified), -steps) >= 0:
                    raise TrappedWalks(cause)
            raise TrappedWalks(_MANY_WALLS if tables.wall_count > 10 * _WALLS_FOR_A_STEP else LITTLE_ABSORPTION)

        inner, exit_nodes = tables.panels[tables.inner], skeleton.panel_nodes[tables.panels[~tables.inner]].ravel()
        green = _blurred(tallies[:, tables.inner], skeleton, inner, tables.lines[tables.inner], starts)
        green[:, np.isin(skeleton.panel_nodes[inner], exit_nodes, kind="table")] = 0
        interfaces, exits = np.unique(skeleton.interfaces[inner]).tolist(), tallies[:, ~tables.inner]
        green, exits = green[:, np.argsort(inner)], exits.reshape(len(nodes), -1)
        return PatchWalks(skeleton.keys[nodes], interfaces, green, skeleton.keys[exit_nodes], exits, steps)


def starts_of(skeleton: Skeleton, equation: Equation) -> tuple[Floats, Floats]:
    """For each node: where its walks start, and the distance to the nearest other node on its panels."""
    nodes = skeleton.panel_nodes
    ones = np.concatenate([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()])
    others = np.roll(ones, len(ones) // 2)
    steps = skeleton.keys[others] - skeleton.keys[ones]
    order = np.lexsort((steps.real, steps.imag, np.abs(steps), ones))
    nearest = steps[order[np.searchsorted(ones[order], np.arange(len(skeleton.keys)))]]
    on_wall = equation.domain.distance(skeleton.points) < 1e-3 * np.abs(nearest)
    return (skeleton.keys + _OFF_WALL * nearest * on_wall).view(float).reshape(-1, 2), np.abs(nearest)


def _blurred(tallies: Floats, skeleton: Skeleton, panels: Integers, lines: Integers, starts: Floats) -> Floats:
    """G from the local times at the nodes of some `panels`, each divided by the length that it was gathered on.

    The average reaches along a grid line, but not across a gap in it, beyond which G may be quite different.
    """
    positions = skeleton.positions[panels]
    apart = (lines[1:] != lines[:-1]) | (positions[1:, 0] != positions[:-1, -1])
    places = (positions + 4 * np.cumsum([0, *apart])[:, None]).ravel()  # a local domain is at most 1 wide
    edges = np.hstack([positions[:, :1], (positions[:, 1:] + positions[:, :-1]) / 2, positions[:, -1:]])
    points = skeleton.keys[skeleton.panel_nodes[panels].ravel()]
    reach = _BLUR * np.abs(points - starts.view(complex))
    low, high = np.searchsorted(places, places - reach), np.searchsorted(places, places + reach, side="right")
    times = np.zeros((len(starts), len(places) + 1))
    np.cumsum(tallies.reshape(len(starts), -1), axis=1, out=times[:, 1:])
    lengths, rows = np.concatenate([[0], np.cumsum(np.diff(edges))]), np.arange(len(starts))[:, None]
    return ((times[rows, high] - times[rows, low]) / (lengths[high] - lengths[low])).reshape(tallies.shape)
