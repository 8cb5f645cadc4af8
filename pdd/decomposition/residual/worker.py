"""A rank's part in the Monte Carlo of a residual round: it tabulates its subdomains, and walks on any patch."""

from dataclasses import dataclass

import numpy as np

from pdd.decomposition.region import Region
from pdd.decomposition.settings import Setup
from pdd.sampling.batches import Batch
from pdd.sampling.moments import Moments
from pdd.sampling.pool import Mailbox
from solvers.arrays import Floats
from solvers.elliptic.tables import Tabulator
from solvers.elliptic.terrain import Terrain
from solvers.elliptic.walker import walk
from solvers.geometry.partition import Patch
from solvers.geometry.quadtree import Leaf
from solvers.walks.exits import PatchBoundary


@dataclass(frozen=True)
class TableTask:
    """`nodes` (n, 2) are the interface nodes at which this subdomain evaluates the surrogate."""

    subdomain: int
    nodes: Floats


@dataclass(frozen=True)
class TableReport:
    """`quadrature` is the error that rough data may cause, most of it in the leaves `rough`."""

    surrogate: Floats
    quadrature: float
    rough: list[Leaf]
    steep: list[Leaf]


@dataclass(frozen=True)
class WalkTask:
    patch: Patch
    rim: PatchBoundary | None
    starts: Floats
    batch: Batch
    step_scale: float


@dataclass(frozen=True)
class Tally:
    """For each node of a batch: the moments of its scores, its steps, and its sums of Y H_j over the rim's nodes."""

    moments: Moments
    steps: Floats
    cardinal_sums: Floats | None


class ResidualWorker(Region):
    def __init__(self, setup: Setup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self._tabulators: dict[int, Tabulator] = {}
        self._holders: dict[int, tuple[tuple[list[Leaf], int], Floats]] = {}  # the leaf of each node
        self._terrain: tuple[Patch, Terrain] | None = None

    def forget_tables(self) -> None:
        self._terrain = None
        for key in [key for key in self.mailbox.received if isinstance(key, tuple) and key[0] == "tables"]:
            del self.mailbox.received[key]

    def tabulate(self, task: TableTask) -> TableReport:
        number, leaves = task.subdomain, self.fits[task.subdomain].leaves
        tabulator = self._tabulators.get(number)
        if tabulator is None or tabulator.leaves != leaves:
            tabulator = self._tabulators[number] = Tabulator(self.setup.equation, self.tree, number)
        surrogate = self.surrogate(number)
        self.mailbox.received["tables", number], roughness = tabulator(surrogate, self.traces[number])
        known, holders = self._holders.get(number, (None, np.empty(0)))
        if known != (leaves, len(task.nodes)):
            places = {leaf: k for k, leaf in enumerate(leaves)}
            holders = np.array([places[leaf] for leaf in self.tree.containing(task.nodes)], dtype=np.int64)
            self._holders[number] = (leaves, len(task.nodes)), holders
        return TableReport(
            surrogate=surrogate.at(holders, task.nodes)[0],
            quadrature=float(roughness.sum()),
            rough=[leaves[k] for k in np.flatnonzero(roughness > 0.15 * roughness.max())],
            steep=[leaves[k] for k in np.flatnonzero(tabulator.steep)],
        )

    def ship(self, order: tuple[int, int]) -> None:
        """Send a subdomain's tables to a rank."""
        number, rank = order
        self.mailbox.send(rank, ("tables", number), self.mailbox.received["tables", number])

    def walk(self, task: WalkTask) -> Tally:
        if self._terrain is None or self._terrain[0] != task.patch:
            tables = [self.mailbox.received["tables", number] for number in self.setup.partition.members(task.patch)]
            self._terrain = task.patch, Terrain(self.tree, task.patch, tables, task.step_scale)
        batch = task.batch
        walks = walk(self._terrain[1], task.starts, self.setup.seed, batch.streams, batch.firsts, batch.counts)
        steps = np.add.reduceat(walks.steps, np.cumsum(batch.counts) - batch.counts, dtype=np.int64)
        sums = task.rim.cardinal_sums(walks.walls, walks.positions, walks.weights, batch.counts) if task.rim else None
        return Tally(Moments.of(walks.scores, batch.counts), steps, sums)
