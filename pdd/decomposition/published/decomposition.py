"""Rank 0's view of the decomposition in the published methods: every node, its value, and the subdomain solves."""

import numpy as np

from pdd.decomposition.core.budget import Budget
from pdd.decomposition.core.distributed import DistributedField
from pdd.decomposition.plane.causes import rounding_of_data
from pdd.decomposition.published.setup import PublishedSetup
from pdd.decomposition.published.worker import PublishedWorker, TraceTask
from solvers.arrays import Floats, Mask
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.geometry.boxes import nearest_points
from solvers.interfaces.skeleton import Skeleton

_PANEL_NODES = 12
_FEATURES_ACROSS = 4  # a longer panel could step over a narrow feature
_SHORTEST_PANEL = 2.0**-16  # of a subdomain; Euler walks hold their positions in single precision


class Decomposition:
    """`values` are the solution at the skeleton's nodes, of which those numbered in `free` are unknowns.

    `feature_size` is that of the narrow features in the data, if any. `report` describes the latest subdomain solves.
    """

    report: ErrorReport

    def __init__(self, solution: DistributedField) -> None:
        assert isinstance(solution.setup, PublishedSetup)
        self.solution = solution
        self.setup: PublishedSetup = solution.setup
        self.pool = solution.pool
        self.partition = partition = self.setup.partition
        self.skeleton = Skeleton.whole(partition, self.setup.fixed_panel_nodes or _PANEL_NODES)
        self.values = np.zeros(len(self.skeleton.keys))
        self._fix_nodes()
        features = np.concatenate(self.pool.each(PublishedWorker.narrow_features))
        self.feature_size = float(features[:, 2].min(initial=np.inf))
        while len(features):
            skeleton = self.skeleton
            distances = nearest_points(features[:, :2], skeleton.points)[0][skeleton.panel_nodes].min(axis=1)
            wide = skeleton.lengths > _FEATURES_ACROSS * np.maximum(distances, self.feature_size)
            if not (wide & self.can_split_panels()).any():
                break
            self.split_panels(wide)

    def _fix_nodes(self) -> None:
        fixed, values = self.skeleton.fixed_nodes(self.setup.equation)
        self.values[fixed], self.free = values, np.flatnonzero(self.skeleton.free_nodes(self.setup.equation))

    def solve_subdomains(self, accuracy: float) -> None:
        skeleton, tasks = self.skeleton, []
        for number in range(len(self.partition)):
            interfaces = self.partition.interfaces_of([number])
            panels = {each: skeleton.spans[skeleton.panels[each]] for each in interfaces}
            values = self.values[skeleton.nodes_on(interfaces)]
            tasks.append(TraceTask(number, panels, skeleton.rbf.count, values, accuracy))
        self.report = ErrorReport.of_all(
            self.pool.at(self.solution.ownership.owners(range(len(tasks))), PublishedWorker.solve, tasks)
        )

    def interpolation_errors(self, deviations: Floats) -> Floats:
        """For each panel, given the standard `deviations` of the nodes."""
        return self.skeleton.interpolation_errors(self.values, deviations) * self.skeleton.weights(
            self.setup.exclusions
        )

    def can_split_panels(self) -> Mask:
        long = self.skeleton.lengths > 1.5 * _SHORTEST_PANEL * self.partition.cell_size.max()
        return long & (self.setup.fixed_panel_nodes is None)

    def split_panels(self, marked: Mask) -> None:
        finer = self.skeleton.halved(marked & self.can_split_panels())
        self.skeleton, self.values = finer, self.skeleton.carry(self.values, finer)
        self._fix_nodes()

    def budget(self, nodes: float, panels: Floats) -> Budget:
        """From the error of the `nodes`, and that of the interpolation on each of the `panels`."""
        setup, interpolation, elements = self.setup, float(panels.max(initial=0)), self.report.error
        if setup.request.nodal:  # the subdomains do not count, and the interpolation only where walks end on it
            interpolation, elements = interpolation * (setup.walks == "patch" and max(self.partition.shape) > 2), 0.0
        return Budget(
            nodes=nodes, interpolation=interpolation, elements=elements, rounding=rounding_of_data(setup, self.report)
        )
