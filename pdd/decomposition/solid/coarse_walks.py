"""The smooth part of a correction on boxes, by random walks from the nodes of a coarse lattice (see `coarse.py`).

Its nodes are the boxes' corners, and the middles of their edges and faces. A node's *patch* is the block of 2 x 2 x 2
boxes round its nearest corner. Its walks stop at the rim of that, and the patch's first box *hosts* them. They estimate
the patch's Green's function G and its exit law H, and the correction e solves (I - H) e = G rho, where rho is the jump
of the flux. Across each face, e is the tensor product of two RBF interpolants.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A box's *model* is the separable operator nearest to its own, which fast diagonalisation can solve.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A node's *key* is a number that names it alike on every rank.
- Row i of H has the weights with which the walks from node i end at the nodes on the rim.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.decomposition.rounds.system import CoarseCorrection
from pdd.decomposition.rounds.tree_solve import MatrixBlock, TreeSolve
from pdd.decomposition.solid.coarse import CUTS, LineFunctions, coarse_lattice
from pdd.decomposition.subdomains.worker import State
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.separable import Separable
from solvers.interfaces.rbf import multiquadric
from solvers.problems.solid.layout import SolidLayout
from solvers.walks.box_walker import StepTables, walk_boxes
from solvers.walks.endings import LITTLE_ABSORPTION, TrappedWalks

_MEMBERS = np.argwhere(np.ones((2, 2, 2)))  # the steps from the first cell of a patch to each of its cells


@dataclass(frozen=True)
class BoxWalkPolicy:
    """The walks on boxes. All of these were chosen by trial, and set only the speed of the rounds."""

    # From each node.
    walks: int = 128
    # They start this share of a box away from the node, so that they are inside one box.
    off_face: float = 1e-3
    # With more boxes than this, only their corners are nodes, as the solve of I - H would outlast the other work.
    most_with_face_nodes: int = 600


BOX_WALKS = BoxWalkPolicy()


class _PatchRows(NamedTuple):
    """The rows of the nodes whose walks stay on one patch.

    Attributes:
        block: Their rows of I - H. Its columns are those nodes, and then the nodes on the patch's rim.
        green: Their rows of G.
        sources: For each column of G, the place of its node among the lattice's nodes in the known boxes.
    """

    block: MatrixBlock
    green: Floats
    sources: Integers


class WalkCoarse:
    """The walks of the patches that one rank hosts, in the known boxes' separable `models`.

    The walks from a node may take `longest` steps on average. If they would take more, this raises TrappedWalks, on
    some ranks alone. Otherwise all ranks must go on to `factor`.

    `kept` may hold, for each own box, what a checkpoint keeps of this mesh. New walks are added to that, and those
    that it has are not made again.

    Attributes:
        steps: Those of this rank's walks.
    """

    def __init__(
        self,
        halo: Halo,
        layout: SolidLayout,
        models: Mapping[int, Separable],
        seed: int,
        longest: int,
        kept: Mapping[int, State],
    ) -> None:
        self._halo = halo
        self._grid = grid = layout.grid
        self._models = models
        self._seed = seed
        self._kept = kept
        self._longest = longest
        self.intervals = 2 if len(grid) <= BOX_WALKS.most_with_face_nodes else 1
        self._lattice = coarse_lattice(grid, self.intervals)
        self._is_free = layout.on_interfaces & ~layout.held
        self._reach = grid.reach(1)
        self._last_corner = np.maximum(np.array(grid.shape) - 2, 0)  # the first cell of the last patch along each axis
        self._tables = StepTables(grid, models)

        # For G the tested jump at a node is spread over the volume that is nearer to it than to any other.
        keys = np.concatenate([np.empty(0, int), *map(self._box_keys, halo.known)])
        self._known_keys, self._known_places = np.unique(keys, return_inverse=True)
        along_side = np.full(self.intervals + 1, 1 / self.intervals)
        along_side[[0, -1]] /= 2
        shares = np.einsum("i,j,k->ijk", along_side, along_side, along_side).ravel()
        box_volumes = np.ptp(grid.cells[halo.known], axis=1).prod(axis=1)
        self._volumes = np.bincount(self._known_places, np.outer(box_volumes, shares).ravel())

        self.steps = 0
        self._patches: dict[int, list[_PatchRows]] = {}  # by host
        for host in halo.own:
            walked = [self._walk(corner, host) for corner in self._hosted_corners(host)]
            self._patches[host] = [rows for rows in walked if rows is not None]

    def factor(self) -> bool:
        """Factor I - H. Return whether this rank finds it to be singular, as no walk lost any weight."""
        halo = self._halo
        blocks = []
        for host in halo.own:
            keys = self._box_keys(host)
            reader = self._block(keys, np.empty((0, len(keys))), host)  # it has no rows, and only reads e in its box
            blocks.append([reader, *(rows.block for rows in self._patches[host])])
        self._factors = TreeSolve(halo, self._grid.tree, blocks, CUTS)
        self._exchange = halo.channel([self._nodes_in_box] * len(halo.own))
        return self._factors.singular

    def functions(self, line: Line) -> LineFunctions:
        """Return hats as the tests. The bases are the RBF's cardinal functions, or hats if there are only corners."""
        distances = np.abs(self.intervals * line.node_shares[:, None] - np.arange(self.intervals + 1))
        hats = np.maximum(1 - distances, 0)
        if self.intervals == 1:
            return LineFunctions(tests=hats, bases=hats)
        return LineFunctions(tests=hats, bases=multiquadric(self.intervals + 1).cardinal(2 * line.node_shares - 1))

    def solve(self, tested: Floats) -> CoarseCorrection:
        """Return e for the `tested` jump, with the variances of the walks. Every rank must call this at once.

        Both have an entry for each node of the lattice in each own box in turn, with z running fastest.
        """
        jump = np.bincount(self._known_places, self._exchange(tested), len(self._known_keys))
        loads = [np.empty(0)]
        for patches in self._patches.values():
            loads.append(np.zeros(self._nodes_in_box))
            for rows in patches:
                on_rim = np.zeros(len(rows.block.keys) - len(rows.green))
                loads += [rows.green @ jump[rows.sources], on_rim]
        solution = self._factors(np.concatenate(loads))

        in_boxes = [np.empty(0)]
        variances = np.zeros((len(self._patches), 2))
        for place, patches in enumerate(self._patches.values()):
            in_box, solution = np.split(solution, [self._nodes_in_box])
            in_boxes.append(in_box)
            for rows in patches:
                starts = len(rows.green)
                _, on_rim, solution = np.split(solution, [starts, len(rows.block.keys)])
                law = -rows.block.matrix[:, starts:]
                variances[place] += np.maximum(law @ on_rim**2 - (law @ on_rim) ** 2, 0).sum(), starts
        return CoarseCorrection(np.concatenate(in_boxes), variances)

    @property
    def _nodes_in_box(self) -> int:
        return (self.intervals + 1) ** 3

    def _box_keys(self, number: int) -> Integers:
        """Return the keys of the lattice's nodes in one box."""
        return self._lattice.keys(self._lattice.indices(number)).ravel()

    def _hosted_corners(self, host: int) -> list[Integers]:
        """Return the place of the first cell of each patch whose first box is this one. A cell may be a hole."""
        grid = self._grid
        corners = np.unique(np.clip(grid.places[host] - _MEMBERS, 0, self._last_corner), axis=0)
        members = grid.number_at(corners[:, None] + _MEMBERS)
        first_members = np.where(members >= 0, members, len(grid)).min(axis=1)
        return list(corners[first_members == host])

    def _block(self, keys: Integers, matrix: Floats, host: int) -> MatrixBlock:
        """Return a `matrix` on the nodes with these `keys` as a block of I - H, without the nodes that are held."""
        x, y, z = self._lattice.entities(keys)
        reach = np.where(self._is_free[x, y, z], self._reach[:, x, y, z], -1)
        return MatrixBlock(keys, reach, matrix, centre=self._grid.places[host].astype(float))

    def _walk(self, corner: Integers, host: int) -> _PatchRows | None:
        """Walk from the free nodes whose patch has its first cell at `corner`. Return None if there are none."""
        grid = self._grid
        intervals = self.intervals
        # The lattice's nodes on the patch: their indices within it, and in the whole lattice.
        within = np.argwhere(np.ones(np.minimum(grid.shape, 2) * intervals + 1))
        indices = intervals * corner + within
        keys = np.ravel_multi_index(tuple(indices.T), self._lattice.shape)
        is_free = self._is_free[self._lattice.entities(keys)] & np.isin(keys, self._known_keys)
        nearest_planes = (2 * indices + intervals) // (2 * intervals)
        is_start = is_free & (np.clip(nearest_planes - 1, 0, self._last_corner) == corner).all(axis=1)
        if not is_start.any():
            return None

        kept = self._kept.get(host, {})
        name = f"walks from {corner.tolist()}"
        if name not in kept:
            starts = self._beside_in_best_conductor(corner, within[is_start] / intervals)
            kept[name], kept[f"steps of {name}"] = self._tallies(corner, starts, streams=keys[is_start])
        times, exits = kept[name]
        self.steps += int(kept[f"steps of {name}"][0])

        on_low_rim = (within == 0) & (corner > 0)
        on_high_rim = (within == 2 * intervals) & (corner < self._last_corner)
        on_rim = (on_low_rim | on_high_rim).any(axis=1)
        is_exit = is_free & on_rim
        is_source = is_free & ~on_rim
        matrix = np.hstack([np.eye(len(exits)), -exits[:, *within[is_exit].T]])
        sources = self._known_keys.searchsorted(keys[is_source])
        return _PatchRows(
            block=self._block(np.append(keys[is_start], keys[is_exit]), matrix, host),
            green=times[:, *within[is_source].T] / self._volumes[sources],
            sources=sources,
        )

    def _tallies(self, corner: Integers, starts: Floats, streams: Integers) -> tuple[Floats, Integers]:
        """Walk on a patch from some `starts` (n, 3), on these random `streams`. Return the tallies, and the steps.

        The tallies (2, n, m, m, m) are at the patch's nodes: the time that a walk spends nearest to each, and the
        weight with which it ends there.
        """
        tables, time_unit = self._tables(corner)
        across = 2 * self.intervals + 1
        times = np.zeros((len(starts), across, across, across))
        exits = np.zeros_like(times)
        most_steps = self._longest * BOX_WALKS.walks
        steps = walk_boxes(tables, starts, streams, self._seed, BOX_WALKS.walks, most_steps, times, exits)
        if steps < 0:
            raise TrappedWalks(LITTLE_ABSORPTION)
        return np.array([time_unit * times, exits]), np.array([steps])

    def _beside_in_best_conductor(self, corner: Integers, nodes: Floats) -> Floats:
        """Return a point beside each of the `nodes` (n, 3), in whichever box there conducts best.

        Both are in units of boxes, from the patch's first cell at `corner`.
        """
        candidates = nodes[:, None] + BOX_WALKS.off_face * (2 * _MEMBERS - 1)
        boxes = self._grid.number_at(corner + np.floor(candidates).astype(int))
        conductivities = np.zeros(boxes.shape)
        for number in np.unique(boxes[boxes >= 0]).tolist():
            conductivities[boxes == number] = self._models[number].a.trace()
        return candidates[np.arange(len(nodes)), conductivities.argmax(axis=1)]
