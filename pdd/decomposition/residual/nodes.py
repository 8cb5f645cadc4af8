"""The Monte Carlo of one residual round, as rank 0 directs it."""

import numpy as np
from scipy import sparse

from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.patches import Group, exit_matrix, group_nodes, positions_of
from pdd.decomposition.residual.worker import ResidualWorker, TableTask, WalkTask
from pdd.sampling.batches import Batch, cut, share, stream_numbers
from pdd.sampling.moments import Moments
from solvers.arrays import Integers
from solvers.geometry.partition import Patch

_BATCH_STEPS = 4e6  # about 15 ms: long enough to hide a task's overhead and the lanes that idle at its end
_LEAST_WALK_COST = 30  # in steps; this also bounds the walks in a batch, and so its memory


class NodeSampler:
    """Tabulates the current surrogate, then adds walks from the free nodes on request. Arrays run over free nodes."""

    def __init__(self, decomposition: Decomposition, round_number: int, step_scale: float, walk_length: float) -> None:
        self._decomposition, self._step_scale = decomposition, step_scale
        skeleton = decomposition.skeleton
        self._points = skeleton.points[skeleton.free]
        count = len(self._points)
        self._streams = stream_numbers(round_number, np.arange(count))
        self.moments = Moments.empty(count)
        self.steps = np.zeros(count, dtype=np.int64)
        self.walk_lengths = np.full(count, walk_length)
        self._groups = group_nodes(decomposition)
        self._tabulate()

    def _tabulate(self) -> None:
        decomposition = self._decomposition
        by_subdomain = positions_of(decomposition.partition.locate(self._points), len(decomposition.partition))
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
        work: list[tuple[Group, Batch]] = []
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
        return exit_matrix(self._decomposition, self._groups, self.moments.count)
