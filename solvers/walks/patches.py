"""The Green's function G and the exit law H of each patch, at a few nodes of each panel.

A patch is a block of subdomains, and its rim is the interfaces on its edge. The error e of a solution whose weak flux
jump is rho solves (I - H) e = G rho. For walks X of the weight Y from node i, and the hat function phi_m of node m,

    G_im = E[int Y phi_m(X) dl] / int phi_m,    H_im = E[Y phi_m(X) at the exit through the rim],

where l is the local time on the interfaces inside the patch. Walks find only the smooth part of e, so a few nodes on
each panel are enough for them. They depend on neither the source nor the boundary data.

This file sets a patch up for the kernel in `patch_walker`, and turns the kernel's tallies into G and H.

A *panel* is a stretch of an interface, with one interpolant through its *nodes*. The *skeleton* is all the panels, and
a node's *key* identifies it in any skeleton. A node's *gap* is the distance to its nearest neighbour. The *local time*
of a walk is its time at a line, for each unit of distance across it. A *tally* is the mean of the sums in G or H over
the walks from one node, before G is divided by int phi_m.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.plane.equation import PlaneEquation
from solvers.walks.endings import LITTLE_ABSORPTION, TrappedWalks
from solvers.walks.patch_tables import Simplification, StepTable, boundary_walls, rim_walls, step_table
from solvers.walks.patch_walker import LinePanels, PatchGrid, walk_patch

WALK_NODES = 4  # the nodes on a panel, with its ends, at which G and H are found; chosen by trial

# The other causes that TrappedWalks may name. The first two are keyed by what must be left out for the walks to end.
_CAUSES = {
    Simplification.NO_DRIFT: "the drift holds them in",
    Simplification.PLAIN_DIFFUSION: "the diffusion is far weaker in some places or directions",
}
_MANY_WALLS = "each step must look at very many walls"

# A local domain is at most 1 wide, and a blur reaches less far than its diagonal. So no blur spans this distance.
_FAR_APART = 4


@dataclass(frozen=True)
class WalkTuning:
    """How many walks are made, and how their tallies are smoothed. The values were chosen by trial."""

    walks: int = 96  # from each node; their noise only slows the rounds
    # G is averaged over this share of the distance from its start, as few walks meet a small, far panel. Without that,
    # meshes refined at a peak or a short wall take 13% to 20% more rounds. Uniform ones do not notice.
    blur: float = 0.3
    walls_for_a_step: int = 32  # looking at so many walls costs as much as the rest of a step
    many_walls: int = 320  # with more walls than this, they are named as the cause of walks that cost too much


TUNING = WalkTuning()


@dataclass(frozen=True)
class PatchWalks:
    """The rows of G and H for the nodes with these `keys`, which took so many `steps` to find.

    `green` (nodes, panels, WALK_NODES) is G at the nodes of each panel of the `inner` interfaces, in their order.
    `exits` (nodes, n) is H at the nodes with the n `exit_keys`, among which a node that two panels share comes twice.
    """

    keys: Integers
    inner: list[int]
    green: Floats
    exit_keys: Integers
    exits: Floats
    steps: int


@dataclass(frozen=True)
class PatchTables:
    """A patch as `walk_patch` reads it, and how its panels map to those of the skeleton.

    The kernel's panel k is the skeleton's `panels[k]`, and lies on the grid line `lines[k]`. It is on the rim unless
    `inner[k]` holds.
    """

    grid: PatchGrid
    steps: Floats
    walls: Floats
    line_panels: LinePanels
    panels: Integers
    lines: Integers
    inner: Mask

    @property
    def arguments(self) -> tuple[PatchGrid, Floats, Floats, LinePanels]:
        """The first four arguments of `walk_patch`."""
        return self.grid, self.steps, self.walls, self.line_panels


class PatchWalker:
    """Finds G and H on any patch of a partition, by so many `walks` from each node, or by default TUNING.walks.

    The walks are given up if they take more than about `longest` steps on average.
    """

    def __init__(
        self, equation: PlaneEquation, partition: Partition, seed: int, longest: int, walks: int | None = None
    ) -> None:
        self._equation = equation
        self._partition = partition
        self._seed = seed
        self._longest = longest
        self._walks = TUNING.walks if walks is None else walks
        self._subdomain_walls: dict[int, Floats] = {}
        self._last_table: dict[object, StepTable] = {}  # it has at most one entry

    def __call__(self, patch: Patch, skeleton: Skeleton, nodes: Integers, gaps: Floats) -> PatchWalks:
        """Walk from these `nodes` of the skeleton, whose `gaps` come from `node_gaps`.

        Raises TrappedWalks, with the cause, if the walks are too long.
        """
        starts = skeleton.points[nodes]
        tables = self.tables(patch, skeleton)
        step_cost = 1 + len(tables.walls) / TUNING.walls_for_a_step
        limit = int(self._longest * self._walks / step_cost)
        tallies = np.zeros((len(nodes), len(tables.panels), WALK_NODES))
        steps = int(walk_patch(*tables.arguments, starts, gaps, self._seed, self._walks, limit, tallies))
        if steps < 0:
            tried = -steps
            raise TrappedWalks(self._cause(patch, skeleton, starts[:tried], gaps[:tried], limit))

        inner_panels = tables.panels[tables.inner]
        rim_nodes = skeleton.panel_nodes[tables.panels[~tables.inner]].ravel()
        green = _blurred(tallies[:, tables.inner], skeleton, inner_panels, tables.lines[tables.inner], starts)
        green[:, np.isin(skeleton.panel_nodes[inner_panels], rim_nodes, kind="table")] = 0  # G vanishes on the rim
        return PatchWalks(
            keys=skeleton.keys[nodes],
            inner=np.unique(skeleton.interfaces[inner_panels]).tolist(),
            green=green[:, np.argsort(inner_panels)],
            exit_keys=skeleton.keys[rim_nodes],
            exits=tallies[:, ~tables.inner].reshape(len(nodes), -1),
            steps=steps,
        )

    def tables(
        self, patch: Patch, skeleton: Skeleton, simplification: Simplification = Simplification.NONE
    ) -> PatchTables:
        """Set a patch up for the kernel. The `skeleton` must have all the interfaces of the patch's subdomains."""
        partition = self._partition
        members = partition.members(patch)
        corner = partition.bounds(patch)[0]
        cells = np.subtract(patch.last, patch.first)

        panels = skeleton.panels_on(partition.interfaces_of(members))
        normal_axes = 1 - skeleton.axes[panels]
        offsets = skeleton.levels[panels] - corner[normal_axes]
        cells_from_corner = np.rint(offsets / partition.cell_size[normal_axes]).astype(int)
        inner = (cells_from_corner > 0) & (cells_from_corner < cells[normal_axes])
        first_lines = np.array([0, cells[0] + 1])  # the vertical grid lines are numbered first
        lines = first_lines[normal_axes] + cells_from_corner
        order = np.argsort(lines, kind="stable")
        line_count = (cells + 1).sum()
        firsts = np.searchsorted(lines[order], np.arange(line_count + 1))

        table = self._step_table(patch, skeleton.interfaces[panels], simplification)
        grid = PatchGrid(
            left=float(corner[0]),
            bottom=float(corner[1]),
            width=float(partition.cell_size[0]),
            height=float(partition.cell_size[1]),
            cells_x=float(cells[0]),
            cells_y=float(cells[1]),
            table_cells=float(table.cells_across),
        )
        return PatchTables(
            grid=grid,
            steps=table.rows,
            walls=np.concatenate([rim_walls(partition, patch), *map(self._walls_in, members)]),
            line_panels=LinePanels(firsts, skeleton.positions[panels[order]]),
            panels=panels[order],
            lines=lines[order],
            inner=inner[order],
        )

    def _walls_in(self, subdomain: int) -> Floats:
        if subdomain not in self._subdomain_walls:
            self._subdomain_walls[subdomain] = boundary_walls(self._equation, self._partition, subdomain)
        return self._subdomain_walls[subdomain]

    def _step_table(self, patch: Patch, interfaces: Integers, simplification: Simplification) -> StepTable:
        """Return the table of a patch with these `interfaces`. Under constant coefficients only its shape matters."""
        shape = tuple(np.subtract(patch.last, patch.first))
        key = (shape if self._equation.constant_coefficients else patch, simplification)
        if key not in self._last_table:
            inside = self._partition.middles(np.unique(interfaces).tolist())
            self._last_table = {key: step_table(self._equation, self._partition, patch, inside, simplification)}
        return self._last_table[key]

    def _cause(self, patch: Patch, skeleton: Skeleton, starts: Floats, gaps: Floats, limit: int) -> str:
        """Say why the walks from these `starts` passed the `limit`, by trying them on ever simpler equations."""
        for simplification, cause in _CAUSES.items():
            tables = self.tables(patch, skeleton, simplification)
            tallies = np.zeros((len(starts), len(tables.panels), WALK_NODES))
            if walk_patch(*tables.arguments, starts, gaps, self._seed, self._walks, limit, tallies) >= 0:
                return cause
        if len(tables.walls) > TUNING.many_walls:
            return _MANY_WALLS
        return LITTLE_ABSORPTION


def node_gaps(skeleton: Skeleton) -> Floats:
    """Return the distance from each node of the `skeleton` to its nearest neighbour on a panel."""
    lower = skeleton.panel_nodes[:, :-1].ravel()
    upper = skeleton.panel_nodes[:, 1:].ravel()
    distances = np.hypot(*(skeleton.points[upper] - skeleton.points[lower]).T)
    gaps = np.full(len(skeleton.points), np.inf)
    np.minimum.at(gaps, lower, distances)
    np.minimum.at(gaps, upper, distances)
    return gaps


def _blurred(tallies: Floats, skeleton: Skeleton, panels: Integers, lines: Integers, starts: Floats) -> Floats:
    """Return G from the local times in `tallies` (starts, panels, nodes), for `panels` that are sorted along `lines`.

    G at a node is the sum of the tallies within TUNING.blur times its distance from the start, divided by the length on
    which those were gathered. The sum reaches along a grid line, but not across a gap in it, beyond which G may be
    quite different.
    """
    # Lay all unbroken runs of panels along one axis, far apart, so that the nodes within any reach are consecutive.
    positions = skeleton.positions[panels]
    begins_run = (lines[1:] != lines[:-1]) | (positions[1:, 0] != positions[:-1, -1])
    runs = np.cumsum([0, *begins_run])
    places = (positions + _FAR_APART * runs[:, None]).ravel()

    points = skeleton.points[skeleton.panel_nodes[panels].ravel()]
    reach = TUNING.blur * np.hypot(points[:, 0] - starts[:, :1], points[:, 1] - starts[:, 1:])
    first = np.searchsorted(places, places - reach)
    stop = np.searchsorted(places, places + reach, side="right")

    midpoints = (positions[:, 1:] + positions[:, :-1]) / 2
    hat_integrals = np.diff(np.hstack([positions[:, :1], midpoints, positions[:, -1:]]))
    summed_lengths = np.concatenate([[0], np.cumsum(hat_integrals)])
    summed_times = np.zeros((len(starts), len(places) + 1))
    np.cumsum(tallies.reshape(len(starts), -1), axis=1, out=summed_times[:, 1:])

    rows = np.arange(len(starts))[:, None]
    times = summed_times[rows, stop] - summed_times[rows, first]
    lengths = summed_lengths[stop] - summed_lengths[first]
    return (times / lengths).reshape(tallies.shape)
