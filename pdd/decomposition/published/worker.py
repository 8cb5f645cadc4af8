"""A rank's part in the published methods: Euler walks from any node, and the solves of its own subdomains.

Points, lengths and times are in local units. `solvers.walks.euler` defines the score phi, the control variate xi and
the weight Y of a walk.
"""

import time
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.plane.subdomains import TriangleWorker
from pdd.decomposition.published.setup import PublishedSetup
from pdd.decomposition.subdomains.worker import SOLUTION, Iterate
from pdd.sampling import moments as moment_kernels
from pdd.sampling.batches import Batch
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.moments import Moments
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.fem.adaptivity.marking import ElementErrors, ErrorReport, Marking
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.two_orders import Subdomain, largest_differences
from solvers.kernels import random
from solvers.kernels.jit import Kernel
from solvers.walks.euler import CURVE, EulerWalks, GradientControl, euler_kernel, euler_walk
from solvers.walks.exits import PatchBoundary, bin_exits
from solvers.walks.sde_coefficients import SDECoefficients, sde_coefficients

# The quantities whose moments are kept, in this order: phi, xi and phi + xi.
QUANTITIES = 3
SCORE, CONTROL, CONTROLLED = range(QUANTITIES)

_ELEMENTS_ACROSS_FEATURE = 4  # a feature is taken to be as wide as so many of the elements on it; chosen by trial


@dataclass(frozen=True)
class SubdomainTask:
    """An order to solve one subdomain to an `accuracy`, with given values on its interfaces.

    Attributes:
        panels: The spans (n, 2) of the panels on each of its interfaces, under the interface's number.
        values: The value at each node of the skeleton of those panels.
    """

    subdomain: int
    panels: dict[int, Floats]
    nodes_per_panel: int
    values: Floats
    accuracy: float


@dataclass(frozen=True)
class EulerTask:
    """An order for a `batch` of walks from some nodes of one patch. Each node has one stream of the batch.

    Attributes:
        group: The number of those nodes' group in their run.
        box: The lower and the upper corner of the patch.
        rim: The panels on the edge of the patch.
        rim_values: The nodal values on those, (panels, nodes of a panel).
        starts: The place of each node, (nodes, 2).
        step_sizes: The time step of each node.
        controlled: Whether the walks sum the control variate.
    """

    group: int
    box: Floats
    rim: PatchBoundary
    rim_values: Floats
    starts: Floats
    step_sizes: Floats
    batch: Batch
    controlled: bool


@dataclass(frozen=True)
class EulerTally:
    """The sums over the walks from each node of a batch, and the `seconds` that the whole batch took.

    Attributes:
        moments: Those of phi, xi and phi + xi, (nodes, QUANTITIES).
        steps: The number of steps from each node.
        cardinal_sums: The sums of Y psi_j at the exits, for the cardinal function psi_j of each node of the rim,
            (nodes, panels, nodes of a panel).
    """

    moments: Moments
    steps: Integers
    cardinal_sums: Floats
    seconds: float


class PublishedWorker(TriangleWorker):
    """A rank's subdomains, and its copy of what walks need: the compiled coefficients and the control's gradient."""

    setup: PublishedSetup

    def __init__(self, setup: PublishedSetup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self._coefficients: SDECoefficients | None = None
        self._control: GradientControl | None = None

    def kernels(self) -> list[Kernel]:
        return [bin_exits, random.fill_states, *moment_kernels.KERNELS, *super().kernels()]

    def narrow_features(self) -> Floats:
        """Make the first meshes. Return the places that they are graded toward, as rows of x, y and a width."""
        spots = self.make_meshes().spots
        seeds = self.setup.data_seeds.copy()
        seeds[:, 2] *= _ELEMENTS_ACROSS_FEATURE  # from the size of an element to the width of the feature
        layers = [self._thin_layers(mesh) for mesh in self.meshes.values()]
        return np.concatenate([spots, seeds, *layers])

    def _thin_layers(self, mesh: SubdomainMesh) -> Floats:
        """Return a row of x, y and a width for each thin triangle that has an edge on a curve inside the domain."""
        is_inner_curve = mesh.follower_labels < 0  # seams and guides have negative labels
        edge_is_on_curve = np.append(is_inner_curve, False)[mesh.follower_rows]  # the row -1 is of no curve
        is_beside_curve = edge_is_on_curve[mesh.triangle_edges].any(axis=1)
        is_thin = mesh.heights < self.setup.survey.feature_size
        rows = np.column_stack([mesh.corners.mean(axis=1), _ELEMENTS_ACROSS_FEATURE * mesh.heights])
        return rows[is_beside_curve & is_thin]

    def elements(self) -> int:
        """Return the number of triangles in the own subdomains."""
        return sum(len(mesh) for mesh in self.meshes.values())

    def solve(self, task: SubdomainTask) -> ErrorReport:
        """Solve an own subdomain, and refine its mesh until the error is within the task's accuracy or cannot fall.

        The subdomains do not depend on each other here, so their meshes need not match.
        """
        number = task.subdomain
        skeleton = Skeleton(self.setup.partition, task.panels, task.nodes_per_panel)
        while True:
            subdomain = self._factored(number, skeleton)
            errors = self._solve_alone(number, subdomain, task.values)
            report = errors.report(largest_differences(errors))
            # If some error that refinement cannot lower is already too large, only the local errors are pursued.
            pursued_error = report.local if report.stuck > task.accuracy else report.error
            if pursued_error > task.accuracy:
                self.meshes[number] = errors.refined(Marking.of(report, task.accuracy), self.setup.singular_points)
            if self.meshes[number] is subdomain.mesh:
                return report

    def _factored(self, number: int, skeleton: Skeleton) -> Subdomain:
        """Return the factors of an own subdomain. They are made anew only if its mesh or its panels have changed."""
        last = self.subdomains.get(number)
        # Panels are only ever halved, so the number of nodes tells whether they have changed.
        if last is not None and last.mesh is self.meshes[number] and len(last.skeleton.points) == len(skeleton.points):
            return last
        subdomain = self.factor_subdomain(number, skeleton)
        self.factorisations[number] += 1
        return subdomain

    def _solve_alone(self, number: int, subdomain: Subdomain, nodal_values: Floats) -> ElementErrors:
        """Solve an own subdomain, and return its errors as if these `nodal_values` were exact."""
        nodal_values = subdomain.with_data(nodal_values)
        space, operator = subdomain.main
        self.iterates[SOLUTION][number] = Iterate(space, operator, subdomain.main.solve_alone(nodal_values))
        solution = self.function(SOLUTION, number)
        check = subdomain.check.space.function(subdomain.check.solve_alone(nodal_values))
        return subdomain.compare(solution, check, subdomain.masses(solution), self.setup.exclusions, seam_slack=0)

    def gradients(self, number: int, points: Floats) -> Floats:
        """Return the solution's gradient at some `points` (n, 2) of an own subdomain."""
        solution = self.function(SOLUTION, number)
        return solution.gradient_at(solution.maps.locate(points))

    def prepare(self, nodal_tolerance: float) -> int:
        """Compile the walks, with coefficients that are accurate enough for this `nodal_tolerance`.

        Return the rough count of vector instructions that the coefficients add to a step.
        """
        coefficients = sde_coefficients(self.setup.equation, nodal_tolerance)
        kernels = [euler_kernel(coefficients, controlled) for controlled in (False, True)]
        compile_kernels(kernels, turn=self.mailbox.rank)
        self._coefficients = coefficients
        return coefficients.cost

    def set_control(self, control: GradientControl) -> None:
        self._control = control

    def walk(self, task: EulerTask) -> EulerTally:
        """Make a batch of walks, node by node."""
        begun = time.perf_counter()
        setup = self.setup
        batch = task.batch
        domain = setup.equation.convex
        control = self._control if task.controlled else None
        assert domain is not None, "the set-up refuses all other domains"
        assert self._coefficients is not None, "the driver prepares the workers when it is made"

        samples = []
        steps = []
        cardinal_sums = []
        for k, (start, step_size) in enumerate(zip(task.starts, task.step_sizes, strict=True)):
            node = slice(k, k + 1)
            states = random.states(setup.seed, batch.streams[node], batch.firsts[node], batch.counts[node])
            walks = euler_walk(self._coefficients, domain, task.box, start, step_size, states, control)
            samples.append(self._samples(task, walks, start))
            steps.append(walks.steps.sum())
            cardinal_sums.append(
                task.rim.cardinal_sums(walks.walls, walks.positions, walks.weights, batch.counts[node])
            )
        return EulerTally(
            moments=Moments.of(np.hstack(samples), batch.counts),
            steps=np.array(steps),
            cardinal_sums=np.concatenate(cardinal_sums),
            seconds=time.perf_counter() - begun,
        )

    def _samples(self, task: EulerTask, walks: EulerWalks, start: Floats) -> Floats:
        """Return phi, xi and phi + xi for the `walks` from one `start`, (QUANTITIES, walks)."""
        equation = self.setup.equation
        exit_values = task.rim.interpolate(task.rim_values, walks.walls, walks.positions)
        on_boundary = walks.walls == CURVE
        exit_values[on_boundary] = equation.boundary_values(walks.exits[on_boundary])
        scores = walks.integrals + walks.weights * exit_values
        samples = np.stack([scores, walks.controls, scores + walks.controls])
        if not np.isfinite(samples).all():
            place = equation.frame.describe(start)
            raise InputError(
                "equation", f"a walk from {place} met a coefficient that is not finite; guard it with where"
            )
        return samples
