"""A rank's part in the published methods: Euler walks from any node, and gradients of its subdomains' solutions."""

import time
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.core.worker import SOLUTION, Iterate
from pdd.decomposition.plane.subdomains import TriangleWorker
from pdd.decomposition.published.setup import PublishedSetup
from pdd.sampling import moments as moment_kernels
from pdd.sampling.batches import Batch
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.moments import Moments
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.adaptivity.marking import ElementErrors, ErrorReport, Marking
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.two_orders import Subdomain, largest_differences
from solvers.kernels import random
from solvers.kernels.jit import Kernel
from solvers.walks.euler import CURVE, GradientControl, euler_kernel, euler_walk
from solvers.walks.exits import PatchBoundary, bin_exits
from solvers.walks.sde_coefficients import SDECoefficients, sde_coefficients


@dataclass(frozen=True)
class TraceTask:
    """Solve a `subdomain` to an `accuracy`, with nodal `values` on the `panels` round it, of `count` nodes each."""

    subdomain: int
    panels: dict[int, Floats]
    count: int
    values: Floats
    accuracy: float


@dataclass(frozen=True)
class EulerTask:
    """`starts` and `step_sizes` have an entry for each stream of the batch. `rim_values` are the rim's nodal values."""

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
    """For each node of a batch: the moments of (phi, xi, phi + xi), the steps, and the sums of Y psi_j."""

    moments: Moments
    steps: Floats
    cardinal_sums: Floats
    seconds: float


class PublishedWorker(TriangleWorker):
    setup: PublishedSetup
    _coefficients: SDECoefficients
    _control: GradientControl

    def kernels(self) -> list[Kernel]:
        return [bin_exits, random.fill_states, *moment_kernels.KERNELS, *super().kernels()]

    def gradients(self, number: int, points: Floats) -> Floats:
        """Return the solution's gradient at some local points of an own subdomain, in local units."""
        solution = self.function(SOLUTION, number)
        return solution.gradient_at(solution.maps.locate(points))

    def prepare(self, nodal_tolerance: float) -> int:
        """Returns the cost of the coefficients in one step."""
        self._coefficients = sde_coefficients(self.setup.equation, nodal_tolerance)
        compile_kernels(
            [euler_kernel(self._coefficients, controlled) for controlled in (False, True)], turn=self.mailbox.rank
        )
        return self._coefficients.cost

    def set_control(self, control: GradientControl) -> None:
        self._control = control

    def narrow_features(self) -> Floats:
        """Make the meshes. Returns the places that they are graded toward, with a width for each, (n, 3)."""
        rows = [self.make_meshes().spots, self.setup.data_seeds * [1, 1, 4]]
        for mesh in self.meshes.values():
            beside = np.append(mesh.follower_labels < 0, False)[mesh.follower_rows[mesh.triangle_edges]].any(axis=1)
            rows.append(
                np.c_[mesh.corners.mean(axis=1), 4 * mesh.heights][
                    beside & (mesh.heights < self.setup.survey.feature_size)
                ]
            )
        return np.concatenate(rows)

    def elements(self) -> int:
        return sum(map(len, self.meshes.values()))

    def solve(self, task: TraceTask) -> ErrorReport:
        """The subdomains do not depend on each other here, so each refines its own mesh as it needs."""
        setup, number, skeleton = self.setup, task.subdomain, Skeleton(self.setup.partition, task.panels, task.count)
        while True:
            known = self.subdomains.get(number)
            if known is None or known.mesh is not self.meshes[number] or len(known.skeleton.keys) != len(task.values):
                known = self.factor_subdomain(number, skeleton)
                self.factorisations[number] += 1
            errors = self._solve_alone(number, known, task.values)
            report = errors.report(largest_differences(errors))
            if (report.local if report.stuck > task.accuracy else report.error) > task.accuracy:
                self.meshes[number] = errors.refined(Marking.of(report, task.accuracy), setup.singular_points)
            if self.meshes[number] is known.mesh:
                return report

    def _solve_alone(self, number: int, subdomain: Subdomain, nodal_values: Floats) -> ElementErrors:
        """Solve an own subdomain, and return its errors as if these `nodal_values` were exact."""
        nodal_values = subdomain.with_data(nodal_values)
        space, operator = subdomain.main
        self.iterates[SOLUTION][number] = Iterate(space, operator, subdomain.main.solve_alone(nodal_values))
        solution = self.function(SOLUTION, number)
        check = subdomain.check.space.function(subdomain.check.solve_alone(nodal_values))
        return subdomain.compare(solution, check, subdomain.masses(solution), self.setup.exclusions, seam_slack=0)

    def walk(self, task: EulerTask) -> EulerTally:
        equation, batch, begun = self.setup.equation, task.batch, time.perf_counter()
        assert equation.convex
        control, samples, steps, sums = self._control if task.controlled else None, [], [], []
        for k, (start, step) in enumerate(zip(task.starts, task.step_sizes, strict=True)):
            one = slice(k, k + 1)
            states = random.states(self.setup.seed, batch.streams[one], batch.firsts[one], batch.counts[one])
            walks = euler_walk(self._coefficients, equation.convex, task.box, start, step, states, control)
            data = task.rim.interpolate(task.rim_values, walks.walls, walks.positions)
            data[walks.walls == CURVE] = equation.boundary_values(walks.exits[walks.walls == CURVE])
            scores = walks.integrals + walks.weights * data
            samples.append(np.stack([scores, walks.controls, scores + walks.controls]))
            if not np.isfinite(samples[-1]).all():
                where = equation.frame.describe(start)
                raise InputError(
                    "equation", f"a walk from {where} met a coefficient that is not finite; guard it with where"
                )
            steps.append(walks.steps.sum())
            sums.append(task.rim.cardinal_sums(walks.walls, walks.positions, walks.weights, batch.counts[one]))
        moments = Moments.of(np.hstack(samples), batch.counts)
        return EulerTally(moments, np.array(steps), np.concatenate(sums), time.perf_counter() - begun)
