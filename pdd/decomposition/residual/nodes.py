"""The Monte Carlo of the residual rounds, as rank 0 directs it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.interface_system import ExitMatrix
from pdd.decomposition.patches import Group, exit_matrix, group_nodes, positions_of, tallies
from pdd.decomposition.residual.worker import ResidualWorker, TableReport, TableTask, Tally, WalkTask
from pdd.sampling.batches import cut, share, stream_number
from pdd.sampling.moments import Moments
from solvers.arrays import Integers
from solvers.geometry.partition import Patch
from solvers.geometry.shapes import Shape

_BATCH_STEPS = 4e6  # about 15 ms: long enough to hide a task's overhead and the lanes that idle at its end
_BATCH_WALKS, _MOST_BATCH_STEPS = 2000, 1e8  # long walks need larger batches, or most lanes wait for the longest one
_DEPTH = 5e-7  # inside a wall, at which walks start: on it, single precision could put them where there is no leaf
_WAVE = 48  # batches of each patch, between which the job can be checkpointed
_LEAST_WALK_COST = 30  # in steps; this also bounds the walks in a batch, and so its memory


class _Work(NamedTuple):
    group: Group
    nodes: Integers
    task: WalkTask


class NodeSampler:
    """Serves the rounds for as long as the quadtree and the nodes stay as they are. Arrays run over the free nodes.

    G does not depend on the surrogate, so the walks of the first round make it, and the later ones reuse its factors.
    """

    def __init__(self, decomposition: Decomposition, walk_length: float) -> None:
        self._decomposition = decomposition
        skeleton, partition = decomposition.skeleton, decomposition.partition
        self._layout = decomposition.tree.splits, len(skeleton.points)
        self._points = skeleton.points[skeleton.free]
        domain = partition.domain
        self._starts = domain.off_boundary(self._points, _DEPTH) if isinstance(domain, Shape) else self._points
        self._groups = group_nodes(decomposition)
        self._members = {group.patch: partition.members(group.patch) for group in self._groups}
        self._by_subdomain = positions_of(partition.locate(self._points), len(partition))
        self._exits: ExitMatrix | None = None
        self.walk_lengths = np.full(len(self._points), walk_length)

    @property
    def outdated(self) -> bool:
        return self._layout != (self._decomposition.tree.splits, len(self._decomposition.skeleton.points))

    def start_round(self, number: int, step_scale: float) -> list[TableReport]:
        """Tabulate the current surrogate."""
        decomposition, count = self._decomposition, len(self._points)
        self._streams, self._step_scale = stream_number(number, np.arange(count)), step_scale
        self.moments, self.steps = Moments.empty(count), np.zeros(count, dtype=np.int64)
        tasks = [TableTask(subdomain, self._points[nodes]) for subdomain, nodes in enumerate(self._by_subdomain)]
        decomposition.share_values()
        decomposition.pool.each(ResidualWorker.forget_tables)
        reports = decomposition.pool.at(decomposition.owners, ResidualWorker.tabulate, tasks)
        self._holders = set(enumerate(decomposition.owners))
        self.surrogate = np.empty(count)
        self.surrogate[np.concatenate(self._by_subdomain)] = np.concatenate([each.surrogate for each in reports])
        return reports

    def sample(self, counts: Integers) -> None:
        """Bring each node up to `counts` walks."""
        firsts = self.moments.count
        more, costs = np.maximum(counts - firsts, 0), np.maximum(self.walk_lengths, _LEAST_WALK_COST)
        waves: defaultdict[int, list[_Work]] = defaultdict(list)
        for group in self._groups:
            nodes = group.nodes
            budget = float(np.clip(_BATCH_WALKS * costs[nodes].mean(), _BATCH_STEPS, _MOST_BATCH_STEPS))
            batches = cut(self._streams[nodes], firsts[nodes], more[nodes], costs[nodes], budget)
            for number, batch in enumerate(batches):
                task = WalkTask(
                    group.patch,
                    None if self._exits else group.rim,
                    self._starts[nodes[batch.places]],
                    batch,
                    self._step_scale,
                )
                waves[number // _WAVE].append(_Work(group, nodes[batch.places], task))
        pool, request = self._decomposition.pool, [self._streams, more, self.surrogate]
        state = tallies(self.moments, self.steps, [] if self._exits else self._groups)
        for wave in pool.resumable(state, request, waves.values()):
            tasks = [each.task for each in wave]
            if len(self._groups) == 1:  # every rank needs the same tables, so any can take any batch
                self._ship([(self._groups[0].patch, rank) for rank in range(pool.size)])
                found = list(pool.map(ResidualWorker.walk, tasks))
            else:  # neighbouring patches go to one rank, which mostly owns their tables already
                ranks = share(np.array([each.task.batch.counts @ costs[each.nodes] for each in wave]), pool.size)
                self._ship([(task.patch, rank) for task, rank in zip(tasks, ranks, strict=True)])
                found = pool.at(ranks, ResidualWorker.walk, tasks)
            self._merge(wave, found)
        self.walk_lengths = self.steps / np.maximum(self.moments.count, 1)

    def _merge(self, wave: list[_Work], found: list[Tally]) -> None:
        for work, tally in zip(wave, found, strict=True):
            self.moments.absorb(tally.moments, work.nodes)
            self.steps[work.nodes] += tally.steps
            if tally.cardinal_sums is not None:
                work.group.cardinal_sums[work.task.batch.places] += tally.cardinal_sums

    def _ship(self, needs: list[tuple[Patch, int]]) -> None:
        wanted = {(number, rank) for patch, rank in needs for number in self._members[patch]}
        if orders := sorted(wanted - self._holders):
            owners = self._decomposition.owners
            self._decomposition.pool.at([owners[number] for number, _ in orders], ResidualWorker.ship, orders)
            self._holders |= wanted

    def exit_matrix(self) -> ExitMatrix:
        self._exits = self._exits or exit_matrix(self._decomposition, self._groups, self.moments.count)
        return self._exits
