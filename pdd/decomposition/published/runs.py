"""Runs of Euler walks, and their control variates, as rank 0 directs them.

A *run* is a set of walks from every free node, with one time step for each node. It can be extended by more walks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.patches import ExitMatrix, group_nodes
from pdd.decomposition.published.worker import QUANTITIES, EulerTally, EulerTask, PublishedWorker
from pdd.progress import Progress
from pdd.sampling.batches import cut, stream_number
from pdd.sampling.moments import Moments
from solvers.arrays import Floats, Integers
from solvers.problems.fields import Field
from solvers.walks.euler import GradientControl
from solvers.walks.grids import Grid, bilinear_records


@dataclass(frozen=True)
class RunTuning:
    """The sizes of batches of walks, and of the table of the control's gradient. All were chosen by trial."""

    batches: int = 24  # are aimed at whenever a run is extended, within the next two limits
    least_batch_steps: float = 4e5  # keeps the overheads small
    most_batch_steps: float = 1e7  # keeps the ranks level
    walk_overhead: int = 60  # the cost of a walk's start and end, in steps; this also bounds a batch's memory

    cells_per_element: int = 72  # of the first meshes, in the table, within the next two limits
    least_cells: int = 128**2
    most_cells: int = 768**2


TUNING = RunTuning()


class Sampler:
    """What all runs of a job share: the control variate, the random streams, and the count of steps.

    Attributes:
        runs: The number of runs begun so far.
        steps: The steps of all those runs.
        expected_steps: The predicted steps of the whole job, for the progress bar.
    """

    def __init__(self, decomposition: Decomposition, progress: Progress) -> None:
        self.decomposition = decomposition
        self.progress = progress
        self.runs = 0
        self.steps = 0
        self.expected_steps = np.inf
        elements = sum(decomposition.pool.each(PublishedWorker.elements))
        cells = min(max(TUNING.least_cells, TUNING.cells_per_element * elements), TUNING.most_cells)
        self._grid = Grid.with_cells(decomposition.partition.domain, cells)

    def new_streams(self) -> Integers:
        """Count one more run, and return its random stream for each free node."""
        streams: Integers = stream_number(self.runs, np.arange(len(self.decomposition.free)))
        self.runs += 1
        return streams

    def gradient(self) -> Floats:
        """Return the gradient of the latest subdomain solutions at the table's vertices, in local units."""
        vertices = self._grid.vertices
        located = self.decomposition.setup.locate_local(vertices.reshape(-1, 2))
        slopes = self.decomposition.solution.evaluate_located(PublishedWorker.gradients, located)
        return slopes.reshape(vertices.shape)

    def gradient_of(self, field: Field) -> Floats:
        """Return the gradient of a user's `field` at the table's vertices, in local units."""
        equation = self.decomposition.setup.equation
        vertices = self._grid.vertices
        slopes = np.empty(vertices.shape)
        for axis in (0, 1):
            slopes[..., axis] = equation.values(field.derivative(axis), vertices)
        return equation.frame.scale * slopes

    def set_control(self, gradient: Floats) -> None:
        """Have all controlled walks from now on use this `gradient`, which is given at the table's vertices."""
        control = GradientControl(self._grid.layout, bilinear_records(gradient)[0])
        self.decomposition.pool.each(PublishedWorker.set_control, control)


class Run:
    """Walks from every free node. It has none until it is extended. Arrays have an entry for each free node.

    Args:
        sampler: The job's sampler.
        step_sizes: The time step h.
        exit_times: A guess of how long a walk lasts, which only sizes the batches.
        controlled: Whether the walks sum the sampler's control variate. If not, xi is zero.

    Attributes:
        start_values: The values of all nodes, free or not, when the run began. A walk that ends on the rim of its
            patch scores their interpolant.
        moments: The moments of phi, xi and phi + xi, (nodes, QUANTITIES).
        steps: The steps taken so far.
    """

    def __init__(self, sampler: Sampler, step_sizes: Floats, exit_times: Floats, controlled: bool) -> None:
        self._sampler = sampler
        self._controlled = controlled
        self._walk_costs = exit_times / step_sizes + TUNING.walk_overhead
        self._streams = sampler.new_streams()
        self._groups = group_nodes(sampler.decomposition)
        self._seconds = np.zeros(1)  # an array, so that a checkpoint can fill it in place
        self.step_sizes = step_sizes
        self.start_values = sampler.decomposition.values.copy()
        self.moments = Moments.empty(len(step_sizes), QUANTITIES)
        self.steps = np.zeros(len(step_sizes), dtype=np.int64)

    def extend(self, counts: Integers | int) -> None:
        """Bring each node up to so many `counts` of walks. Those that a checkpoint holds are not made again."""
        sampler = self._sampler
        firsts = self.counts
        missing = np.maximum(counts - firsts, 0)
        steps_of_other_runs = sampler.steps - int(self.steps.sum())

        def merge(task: EulerTask, tally: EulerTally) -> None:
            self._add(task, tally)
            steps = steps_of_other_runs + int(self.steps.sum())
            sampler.progress.advance(min(steps / sampler.expected_steps, 1), f"{steps:.1e} steps")

        # Checkpoints store the state in this order, and know it again by the request.
        cardinal_sums = [group.cardinal_sums for group in self._groups]
        state = [self.moments.table, self.steps, *cardinal_sums, self._seconds]
        request = [self._streams, missing, self.step_sizes, self.start_values]
        sampler.decomposition.pool.fold(state, request, PublishedWorker.walk, self._tasks(firsts, missing), merge)
        sampler.steps = steps_of_other_runs + int(self.steps.sum())

    def _tasks(self, firsts: Integers, counts: Integers) -> Iterator[EulerTask]:
        """Cut `counts` walks from each node, numbered from `firsts` on, into batches that each keep to one patch."""
        decomposition = self._sampler.decomposition
        points = decomposition.free_points
        total_steps = counts @ self._walk_costs
        batch_steps = float(np.clip(total_steps / TUNING.batches, TUNING.least_batch_steps, TUNING.most_batch_steps))
        for number, group in enumerate(self._groups):
            nodes = group.nodes
            box = decomposition.partition.bounds(group.patch)
            rim_values = self.start_values[decomposition.skeleton.panel_nodes[group.rim.panels]]
            for batch in cut(self._streams[nodes], firsts[nodes], counts[nodes], self._walk_costs[nodes], batch_steps):
                batch_nodes = nodes[batch.places]
                yield EulerTask(
                    group=number,
                    box=box,
                    rim=group.rim,
                    rim_values=rim_values,
                    starts=points[batch_nodes],
                    step_sizes=self.step_sizes[batch_nodes],
                    batch=batch,
                    controlled=self._controlled,
                )

    def _add(self, task: EulerTask, tally: EulerTally) -> None:
        """Add the walks of one batch to the run's sums."""
        group = self._groups[task.group]
        nodes = group.nodes[task.batch.places]
        self.moments.absorb(tally.moments, nodes)
        self.steps[nodes] += tally.steps
        group.cardinal_sums[task.batch.places] += tally.cardinal_sums
        self._seconds += tally.seconds

    @property
    def seconds(self) -> float:
        """The time that the walks took, summed over the ranks. It serves reports, and must decide nothing."""
        return float(self._seconds[0])

    @property
    def counts(self) -> Integers:
        """The number of walks so far."""
        return self.moments.count[:, 0]

    @property
    def exit_times(self) -> Floats:
        """The mean time that a walk has lasted."""
        return self.steps * self.step_sizes / self.counts

    @property
    def correlations(self) -> Floats:
        """The sample correlation of phi and xi, from V[phi + xi] = V[phi] + V[xi] + 2 cov(phi, xi)."""
        of_score, of_control, of_sum = self.moments.variance.T
        twice_covariance = of_sum - of_score - of_control
        return twice_covariance / np.maximum(2 * np.sqrt(of_score * of_control), np.finfo(float).tiny)

    def exit_matrix(self) -> ExitMatrix:
        """Return H, as the walks so far estimate it."""
        return ExitMatrix(self._sampler.decomposition, self._groups, self.counts)
