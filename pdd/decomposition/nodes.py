"""The Monte Carlo of one residual round, as rank 0 directs it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.residual_worker import ResidualWorker, TableTask, WalkTask
from pdd.sampling.batches import Batch, cut, share, stream_numbers
from pdd.sampling.moments import Moments
from solvers.arrays import Floats, Integers
from solvers.elliptic.exits import Rim
from solvers.geometry.partition import Patch

_BATCH_STEPS = 4e6  # about 15 ms: long enough to hide a task's overhead and the lanes that idle at its end
_LEAST_WALK_COST = 30  # in steps; this also bounds the walks in a batch, and so its memory


@dataclass(frozen=True)
class _Group:
    """The free nodes that walk on one patch, and their sums of Y H_j so far."""

    patch: Patch
    nodes: Integers
    rim: Rim
    cardinal_sums: Floats


class NodeSampler:
    """Tabulates the current surrogate, then adds walks from the free nodes on request. Arrays run over free nodes."""

    def __init__(self, decomposition: Decomposition, round_number: int, step_scale: float, walk_length: float) -> None:
        self._decomposition, self._step_scale = decomposition, step_scale
        skeleton, partition = decomposition.skeleton, decomposition.partition
        self._points = skeleton.points[skeleton.free]
        count = len(self._points)
        self._streams = stream_numbers(round_number, np.arange(count))
        self.moments = Moments.empty(count)
        self.steps = np.zeros(count, dtype=np.int64)
        self.walk_lengths = np.full(count, walk_length)
        if decomposition.setup.method.walks == "free":
            patches, which = [partition.whole], np.zeros(count, dtype=int)
        else:
            patches, which = partition.patches_around(self._points)
        self._groups = []
        leaf_sizes = decomposition.tree.sizes_at(skeleton.points[skeleton.panel_nodes[:, skeleton.rbf.count // 2]])
        for patch, nodes in zip(patches, _grouped(which, len(patches)), strict=True):
            rim = Rim.of(skeleton, patch, leaf_sizes)
            self._groups.append(_Group(patch, nodes, rim, np.zeros((len(nodes), *rim.nodes.shape), dtype=np.float32)))
        self._tabulate()

    def _tabulate(self) -> None:
        decomposition = self._decomposition
        by_subdomain = _grouped(decomposition.partition.locate(self._points), len(decomposition.partition))
        traces = decomposition.traces()
        tasks = [TableTask(number, traces[number], self._points[nodes]) for number, nodes in enumerate(by_subdomain)]
        decomposition.team.each(ResidualWorker.forget_tables)
        self.reports = decomposition.team.at(decomposition.homes, ResidualWorker.tabulate, tasks)
        self._holders = set(enumerate(decomposition.homes))
        self.surrogate = np.empty(len(self._points))
        for nodes, report in zip(by_subdomain, self.reports, strict=True):
            self.surrogate[nodes] = report.surrogate

    def sample(self, counts: Integers) -> None:
        """Bring each node up to `counts` walks."""
        more, costs = np.maximum(counts - self.moments.count, 0), np.maximum(self.walk_lengths, _LEAST_WALK_COST)
        work: list[tuple[_Group, Batch]] = []
        for group in self._groups:
            nodes = group.nodes
            batches = cut(self._streams[nodes], self.moments.count[nodes], more[nodes], costs[nodes], _BATCH_STEPS)
            work += [(group, batch) for batch in batches]
        team = self._decomposition.team
        tasks = [
            WalkTask(group.patch, group.rim, self._points[group.nodes[batch.places]], batch, self._step_scale)
            for group, batch in work
        ]
        if len(self._groups) == 1:  # every rank needs the same tables, so any can take any batch
            self._ship([(self._groups[0].patch, rank) for rank in range(team.size)])
            tallies = team.map(ResidualWorker.walk, tasks)
        else:  # neighbouring patches go to one rank, which mostly owns their tables already
            ranks = share(
                np.array([batch.counts @ costs[group.nodes[batch.places]] for group, batch in work]), team.size
            )
            self._ship([(task.patch, rank) for task, rank in zip(tasks, ranks, strict=True)])
            tallies = iter(team.at(ranks, ResidualWorker.walk, tasks))
        for (group, batch), tally in zip(work, tallies, strict=True):
            nodes = group.nodes[batch.places]
            self.moments.merge_at(nodes, tally.moments)
            self.steps[nodes] += tally.steps
            group.cardinal_sums[batch.places] += tally.cardinal_sums
        self.walk_lengths = self.steps / np.maximum(self.moments.count, 1)

    def _ship(self, needs: list[tuple[Patch, int]]) -> None:
        decomposition = self._decomposition
        wanted = {(number, rank) for patch, rank in set(needs) for number in decomposition.partition.members(patch)}
        if orders := sorted(wanted - self._holders):
            decomposition.team.at([decomposition.homes[number] for number, _ in orders], ResidualWorker.ship, orders)
            self._holders |= wanted

    def exit_matrix(self) -> sparse.csc_array:
        """G, between the free nodes."""
        skeleton = self._decomposition.skeleton
        rows = np.concatenate([np.repeat(group.nodes, group.rim.nodes.size) for group in self._groups])
        columns = np.concatenate([np.tile(group.rim.nodes.ravel(), len(group.nodes)) for group in self._groups])
        means = np.concatenate([group.cardinal_sums.ravel() for group in self._groups]) / self.moments.count[rows]
        return sparse.csc_array((means, (rows, columns)), shape=(len(self._points), len(skeleton.points)))[
            :, skeleton.free
        ]


def _grouped(labels: Integers, count: int) -> list[Integers]:
    """The positions that carry each label from 0 to `count` - 1."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count)))[:-1]
