"""Euler runs from every free node, and their controls, as rank 0 directs them."""

from collections.abc import Iterator

import numpy as np

from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.patches import ExitMatrix, group_nodes, tallies
from pdd.decomposition.published.worker import EulerTally, EulerTask, PublishedWorker
from pdd.progress import Progress
from pdd.sampling.batches import cut, stream_number
from pdd.sampling.moments import Moments
from solvers.arrays import Floats, Integers
from solvers.problems.fields import Field
from solvers.walks.euler import GradientControl
from solvers.walks.grids import Grid, bilinear_records

SCORE, CONTROL, CONTROLLED = range(3)  # the quantities phi, xi and phi + xi
_BATCH_STEPS = (4e5, 1e7)  # the least keeps overheads small, the most keeps the ranks level
_BATCHES = 24  # aimed at between those
_WALK_COST = 60  # in steps, for its start and end; this also bounds a batch's memory
_GRID_CELLS = (128**2, 72, 768**2)  # of a gradient table: at least, for each element, and at most


class Sampler:
    """Gives each run streams of its own, and counts all steps. `expected` is their predicted total, for the bar."""

    def __init__(self, decomposition: Decomposition, progress: Progress) -> None:
        self.decomposition, self.progress = decomposition, progress
        self.steps, self.expected, self.runs = 0, np.inf, 0
        least, each, most = _GRID_CELLS
        cells = min(max(least, each * sum(decomposition.pool.each(PublishedWorker.elements))), most)
        self._grid = Grid.with_cells(decomposition.partition.domain, cells)

    def gradient(self) -> Floats:
        """Of the latest subdomain solutions, at the grid's vertices."""
        vertices = self._grid.vertices
        slopes = self.decomposition.solution.evaluate_located(
            PublishedWorker.gradients, self.decomposition.setup.locate_local(vertices.reshape(-1, 2))
        )
        return slopes.reshape(vertices.shape)

    def gradient_of(self, field: Field) -> Floats:
        equation, vertices = self.decomposition.setup.equation, self._grid.vertices
        slopes = (np.broadcast_to(equation.values(field.derivative(k), vertices), vertices.shape[:2]) for k in (0, 1))
        return equation.frame.scale * np.stack(list(slopes), axis=-1)

    def set_control(self, gradient: Floats) -> None:
        control = GradientControl(self._grid.layout, bilinear_records(gradient)[0])
        self.decomposition.pool.each(PublishedWorker.set_control, control)


class Run:
    """Walks with each node's own step size. Arrays run over the free nodes. `exit_times` is a guess, for batch sizes.

    A walk that ends on the rim of its patch takes the interpolant of `start_values`, the nodal values at the start.
    """

    def __init__(self, sampler: Sampler, step_sizes: Floats, exit_times: Floats, controlled: bool) -> None:
        self._sampler, self.step_sizes, self._controlled = sampler, step_sizes, controlled
        self._costs = exit_times / step_sizes + _WALK_COST
        self._streams = stream_number(sampler.runs, np.arange(len(step_sizes)))
        sampler.runs += 1
        self._groups = group_nodes(sampler.decomposition)
        self.start_values = sampler.decomposition.values.copy()
        self.moments = Moments.empty(len(step_sizes), 3)
        self.steps = np.zeros(len(step_sizes), dtype=np.int64)
        self._seconds = np.zeros(1)

    def extend(self, counts: Integers | int) -> "Run":
        """Bring each node up to `counts` walks."""
        sampler, firsts = self._sampler, self.counts
        decomposition, more = sampler.decomposition, np.maximum(counts - firsts, 0)
        points = decomposition.skeleton.points[decomposition.free]
        budget = float(np.clip(more @ self._costs / _BATCHES, *_BATCH_STEPS))

        def tasks() -> Iterator[EulerTask]:
            for number, group in enumerate(self._groups):
                nodes, box = group.nodes, decomposition.partition.bounds(group.patch)
                values = self.start_values[decomposition.skeleton.panel_nodes[group.rim.panels]]
                for batch in cut(self._streams[nodes], firsts[nodes], more[nodes], self._costs[nodes], budget):
                    chosen = nodes[batch.places]
                    yield EulerTask(
                        number, box, group.rim, values, points[chosen], self.step_sizes[chosen], batch, self._controlled
                    )

        def merge(task: EulerTask, tally: EulerTally) -> None:
            group, places = self._groups[task.group], task.batch.places
            self.moments.absorb(tally.moments, group.nodes[places])
            self.steps[group.nodes[places]] += tally.steps
            group.cardinal_sums[places] += tally.cardinal_sums
            self._seconds += tally.seconds
            steps = others + int(self.steps.sum())
            sampler.progress.advance(min(steps / sampler.expected, 1), f"{steps:.1e} steps")

        others = sampler.steps - int(self.steps.sum())
        state = [*tallies(self.moments, self.steps, self._groups), self._seconds]
        request = [self._streams, more, self.step_sizes, self.start_values]
        decomposition.pool.fold(state, request, PublishedWorker.walk, tasks(), merge)
        sampler.steps = others + int(self.steps.sum())
        return self

    @property
    def seconds(self) -> float:
        """Summed over ranks; for reports only."""
        return float(self._seconds[0])

    @property
    def counts(self) -> Integers:
        return self.moments.count[:, 0]

    @property
    def exit_times(self) -> Floats:
        return self.steps * self.step_sizes / self.counts

    @property
    def correlations(self) -> Floats:
        """Of phi and xi."""
        score, control, both = self.moments.variance.T
        return (both - score - control) / np.maximum(2 * np.sqrt(score * control), np.finfo(float).tiny)

    def exit_matrix(self) -> ExitMatrix:
        return ExitMatrix(self._sampler.decomposition, self._groups, self.counts)
