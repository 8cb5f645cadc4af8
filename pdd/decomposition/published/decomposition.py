"""Rank 0's view of the decomposition in the published methods: every node, its value, and the subdomain solves."""

from dataclasses import dataclass

import numpy as np

from pdd.decomposition.core.budget import Budget
from pdd.decomposition.plane.causes import rounding_of_data
from pdd.decomposition.published.setup import PublishedSetup
from pdd.decomposition.published.worker import PublishedWorker, SubdomainTask
from pdd.decomposition.subdomains.distributed import DistributedField
from solvers.arrays import Floats, Mask
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.geometry.boxes import nearest_points
from solvers.interfaces.skeleton import Skeleton


@dataclass(frozen=True)
class PanelTuning:
    """How the interfaces are cut into panels. The values were chosen by trial."""

    nodes: int = 12  # on a panel, with its ends, unless the user has fixed their number
    # A panel is at most so many times as long as its distance from a narrow feature, or as the narrowest feature if
    # that is more. A longer one could step over the feature.
    features_across: float = 4
    # Only a panel longer than this share of a subdomain's longer side is halved, as Euler walks hold their positions
    # in single precision. It lies between two powers of two, so that rounding does not decide.
    shortest_halved: float = 1.5 * 2.0**-16


TUNING = PanelTuning()


class Decomposition:
    """The nodes of all interfaces and the present estimate of u at them. Making it has the workers make their meshes.

    Attributes:
        solution: The subdomains' solutions, which stay on the ranks that own them.
        skeleton: The panels and the nodes of all the interfaces.
        values: The estimate of u at each node.
        free: The numbers of the nodes that are unknowns. The others lie on the boundary, and have its values.
        feature_size: The width of the narrowest feature of the data, or infinity if they have none.
    """

    def __init__(self, solution: DistributedField) -> None:
        assert isinstance(solution.setup, PublishedSetup)
        self.solution = solution
        self.setup: PublishedSetup = solution.setup
        self.pool = solution.pool
        self.partition = self.setup.partition
        skeleton = Skeleton.whole(self.partition, self.setup.fixed_panel_nodes or TUNING.nodes)
        self._use_skeleton(skeleton, np.zeros(len(skeleton.points)))

        features = np.concatenate(self.pool.each(PublishedWorker.narrow_features))
        places, widths = features[:, :2], features[:, 2]
        self.feature_size = float(widths.min(initial=np.inf))
        if len(features):
            self._split_panels_near(places)

    def _use_skeleton(self, skeleton: Skeleton, values: Floats) -> None:
        """Take up a `skeleton` and the `values` at its nodes, in which those on the boundary are then set."""
        fixed, boundary_values = skeleton.fixed_nodes(self.setup.equation)
        values[fixed] = boundary_values
        self.skeleton = skeleton
        self.values = values
        self.free = np.flatnonzero(skeleton.free_nodes(self.setup.equation))

    def _split_panels_near(self, places: Floats) -> None:
        """Halve panels until they are graded toward the narrow features at these `places` (n, 2)."""
        while True:
            node_distances, _ = nearest_points(places, self.skeleton.points)
            panel_distances = node_distances[self.skeleton.panel_nodes].min(axis=1)
            too_long = self.skeleton.lengths > TUNING.features_across * np.maximum(panel_distances, self.feature_size)
            if not (too_long & self.can_split_panels()).any():
                return
            self.split_panels(too_long)

    @property
    def free_points(self) -> Floats:
        """The local coordinates of the free nodes, (n, 2)."""
        return self.skeleton.points[self.free]

    def can_split_panels(self) -> Mask:
        """Return whether each panel may be halved. None may if the user has fixed the nodes."""
        if self.setup.fixed_panel_nodes is not None:
            return np.zeros(len(self.skeleton.spans), dtype=bool)
        return self.skeleton.lengths > TUNING.shortest_halved * self.partition.cell_size.max()

    def split_panels(self, marked: Mask) -> None:
        """Halve those of the `marked` panels that may be halved, and interpolate the values to the new nodes."""
        finer = self.skeleton.halved(marked & self.can_split_panels())
        self._use_skeleton(finer, self.skeleton.carry(self.values, finer))

    def solve_subdomains(self, accuracy: float) -> ErrorReport:
        """Solve every subdomain to this `accuracy`, with the interpolant of the present values on its interfaces."""
        skeleton = self.skeleton
        tasks = []
        for number in range(len(self.partition)):
            interfaces = self.partition.interfaces_of([number])
            task = SubdomainTask(
                subdomain=number,
                panels={interface: skeleton.spans[skeleton.panels[interface]] for interface in interfaces},
                nodes_per_panel=skeleton.rbf.count,
                values=self.values[skeleton.nodes_on(interfaces)],
                accuracy=accuracy,
            )
            tasks.append(task)
        owners = self.solution.ownership.owners(range(len(tasks)))
        return ErrorReport.of_all(self.pool.at(owners, PublishedWorker.solve, tasks))

    def interpolation_errors(self, deviations: Floats) -> Floats:
        """Estimate each panel's error of interpolation, given the standard `deviations` of the noise in the values."""
        errors = self.skeleton.interpolation_errors(self.values, deviations)
        return errors * self.skeleton.weights(self.setup.exclusions)

    def budget(self, nodal_error: float, panel_errors: Floats, report: ErrorReport) -> Budget:
        """Return the parts of the error, from those of the nodes, of each panel's interpolant, and of the subdomains.

        A nodal tolerance concerns only the nodes. The elements then do not count, and the interpolant counts only if
        walks end on it.
        """
        interpolation = float(panel_errors.max(initial=0))
        elements = report.error
        if self.setup.request.nodal:
            elements = 0.0
            patches_have_rims = self.setup.walks == "patch" and max(self.partition.shape) > 2
            if not patches_have_rims:
                interpolation = 0.0
        rounding = rounding_of_data(self.setup, report)
        return Budget(nodes=nodal_error, interpolation=interpolation, elements=elements, rounding=rounding)
