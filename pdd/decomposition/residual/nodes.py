"""The Monte Carlo of the residual rounds, as rank 0 directs it."""

import numpy as np

from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.interface_system import ExitMatrix
from pdd.decomposition.patches import Group, exit_matrix, group_nodes, positions_of
from pdd.decomposition.residual.worker import ResidualWorker, TableReport, TableTask, WalkTask
from pdd.sampling.batches import Batch, cut, share, stream_number
from pdd.sampling.moments import Moments
from solvers.arrays import Integers
from solvers.geometry.partition import Patch

_BATCH_STEPS = 4e6  # about 15 ms: long enough to hide a task's overhead and the lanes that idle at its end
_LEAST_WALK_COST = 30  # in steps; this also bounds the walks in a batch, and so its memory


class NodeSampler:
    """Serves the rounds for as long as the quadtree and the nodes stay as they are. Arrays run over the free nodes.

    G does not depend on the surrogate, so the walks of the first round make it, and the later ones reuse its factors.
    """

    def __init__(self, decomposition: Decomposition, walk_length: float) -> None:
        self._decomposition = decomposition
        skeleton, partition = decomposition.skeleton, decomposition.partition
        self._layout = len(decomposition.tree), len(skeleton.points)
        self._points = skeleton.points[skeleton.free]
        self._groups = group_nodes(decomposition)
        self._members = {group.patch: partition.members(group.patch) for group in self._groups}
        self._by_subdomain = positions_of(partition.locate(self._points), len(partition))
        self._exits: ExitMatrix | None = None
        self.walk_lengths = np.full(len(self._points), walk_length)

    @property
    def outdated(self) -> bool:
        return self._layout != (len(self._decomposition.tree), len(self._decomposition.skeleton.points))

    def start_round(self, number: int, step_scale: float) -> list[TableReport]:
        """Tabulate the current surrogate."""
        decomposition, count = self._decomposition, len(self._points)
        self._streams, self._step_scale = stream_number(number, np.arange(count)), step_scale
        self.moments, self.steps = Moments.empty(count), np.zeros(count, dtype=np.int64)
        tasks = [TableTask(subdomain, self._points[nodes]) for subdomain, nodes in enumerate(self._by_subdomain)]
        decomposition.share_values()
        decomposition.team.each(ResidualWorker.forget_tables)
        reports = decomposition.team.at(decomposition.homes, ResidualWorker.tabulate, tasks)
        self._holders = set(enumerate(decomposition.homes))
        self.surrogate = np.empty(count)
        self.surrogate[np.concatenate(self._by_subdomain)] = np.concatenate([each.surrogate for each in reports])
        return reports

    def sample(self, counts: Integers) -> None:
        """Bring each node up to `counts` walks."""
        more, costs = np.maximum(counts - self.moments.count, 0), np.maximum(self.walk_lengths, _LEAST_WALK_COST)
        work: list[tuple[Group, Batch]] = []
        for group in self._groups:
            nodes = group.nodes
            batches = cut(self._streams[nodes], self.moments.count[nodes], more[nodes], costs[nodes], _BATCH_STEPS)
            work += [(group, batch) for batch in batches]
        team, chosen = self._decomposition.team, [group.nodes[batch.places] for group, batch in work]
        tasks = [
            WalkTask(group.patch, None if self._exits else group.rim, self._points[nodes], batch, self._step_scale)
            for (group, batch), nodes in zip(work, chosen, strict=True)
        ]
        if len(self._groups) == 1:  # every rank needs the same tables, so any can take any batch
            self._ship([(self._groups[0].patch, rank) for rank in range(team.size)])
            tallies = team.map(ResidualWorker.walk, tasks)
        else:  # neighbouring patches go to one rank, which mostly owns their tables already
            ranks = share(
                np.array([task.batch.counts @ costs[nodes] for task, nodes in zip(tasks, chosen, strict=True)]),
                team.size,
            )
            self._ship([(task.patch, rank) for task, rank in zip(tasks, ranks, strict=True)])
            tallies = iter(team.at(ranks, ResidualWorker.walk, tasks))
        for (group, batch), nodes, tally in zip(work, chosen, tallies, strict=True):
            self.moments.merge_at(nodes, tally.moments)
            self.steps[nodes] += tally.steps
            if tally.cardinal_sums is not None:
                group.cardinal_sums[batch.places] += tally.cardinal_sums
        self.walk_lengths = self.steps / np.maximum(self.moments.count, 1)

    def _ship(self, needs: list[tuple[Patch, int]]) -> None:
        wanted = {(number, rank) for patch, rank in needs for number in self._members[patch]}
        if orders := sorted(wanted - self._holders):
            homes = self._decomposition.homes
            self._decomposition.team.at([homes[number] for number, _ in orders], ResidualWorker.ship, orders)
            self._holders |= wanted

    def exit_matrix(self) -> ExitMatrix:
        self._exits = self._exits or exit_matrix(self._decomposition, self._groups, self.moments.count)
        return self._exits
