"""The solves on one mesh: of the user's problem, and of those that estimate its error. All use one operator."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pdd.decomposition.budget import Budget, merged, rounding_of_data
from pdd.decomposition.flux.driver import GAIN
from pdd.decomposition.flux.operator import InterfaceOperator, OperatorWorker, Pose
from pdd.decomposition.flux.outputs import OutputEstimate, OutputParts, estimate_outputs, gradient_errors
from pdd.decomposition.flux.rounds import Round
from pdd.decomposition.settings import Setup, stretches
from pdd.sampling.ownership import PartialSums, merged_sums, partial_sums, total
from pdd.sampling.pool import WorkerPool, largest
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.adaptivity.marking import ErrorReport, Marking
from solvers.fem.adaptivity.refinement import part_stretched
from solvers.interfaces.subdomain import Subdomain

_NODAL_SHARE = 1e-3  # of the tolerance, or of the error that is expected: rounds are cheap, so they go far below it
_OUTPUT_SHARE = 1e-3  # of that again, if there are outputs, which may be far more accurate than u; twice for u itself
_PRECISION = 1e-14  # of the solution's size, below which a correction is rounding
_ESTIMATE_SHARE = 0.03  # the accuracy of the solves that estimate the error
_REDUCTION = 0.01  # of the flux jump, without which a small correction is not trusted
_POLISHED_FROM, _MOST_POLISHES = 0.03, 4  # the share of the tolerance at which rounding is worked on, and how often
_POWER_STEPS = 5
_IMBALANCE = 0.01  # of the tolerance or the error: how far u may move at the anchor


class AdaptiveWorker(OperatorWorker):
    """What follows each solve on a mesh, and its refinement."""

    def take_problem(self) -> None:
        self.solved_edges = dict(self.edges)
        self.values = {number: self.nodal_values(number) for number in self.halo.own}
        for number, values in self.values.items():
            self.subdomains[number].take_problem(values)

    def take(self, method: Callable[[Subdomain, Floats], float | None]) -> float:
        """Give each subdomain the nodal values of the last solve. Returns the largest number that one returns."""
        return float(np.max([0, *(method(self.subdomains[k], self.nodal_values(k)) or 0 for k in self.halo.own)]))

    def sums(self, method: Callable[[Subdomain], Floats]) -> PartialSums:
        return partial_sums(np.array([method(self.subdomains[k]) for k in self.halo.own]), self.halo.first)

    def shift(self, constant: float) -> None:
        for number in self.halo.own:
            self.subdomains[number].shift(constant)
            self.values[number] = self.values[number] + constant * (len(self.subdomains[number].solved) == 1)

    def compare(self) -> Floats:
        found = [self.subdomains[k].compare(self.setup.exclusions, self.setup.layout.slack) for k in self.halo.own]
        return np.max([np.zeros(2), *found], axis=0)

    def report(self, differences: Floats) -> ErrorReport | None:
        reports = [self.subdomains[number].errors.report(differences) for number in self.halo.own]
        return ErrorReport.of_all(reports) if reports else None

    def interpolation_error(self) -> float:
        skeletons = ((self.subdomains[number].skeleton, values) for number, values in self.values.items())
        errors = [
            each.interpolation_errors(values, 0 * values) * each.weights(self.setup.exclusions)
            for each, values in skeletons
        ]
        return float(np.concatenate([[0], *errors]).max())

    def output_sums(self) -> PartialSums:
        self._outputs = OutputParts(
            self.setup, {number: self.subdomains[number] for number in self.halo.own}, self.halo.first
        )
        return self._outputs.sums()

    def weigh_outputs(self, weights: Floats) -> float:
        return self._outputs.weigh(weights)

    def gradient_errors(self, task: tuple[int, Floats]) -> Floats:
        return gradient_errors(self.subdomains[task[0]], task[1])

    def beyond_grading(self, marking: Marking) -> Floats:
        found = (self.subdomains[k].errors.beyond_grading(marking, self.setup.singular_points) for k in self.halo.own)
        return np.concatenate([np.empty((0, 2)), *found])

    def refine(self, marking: Marking, stretched: Floats, new: Floats) -> bool:
        """With stretched elements at these points (n, 2), of which some are `new`. Returns whether any mesh changed."""
        for number in self.halo.own:
            self.meshes[number] = self.subdomains[number].errors.refined(marking, self.setup.singular_points, new)
        if len(new):
            self.stretch(stretched)
        return any(self.meshes[number] is not self.subdomains[number].mesh for number in self.halo.own)

    def stretch(self, points: Floats) -> None:
        rows = stretches(self.setup.layout, self.setup.exclusions, points)
        curves = dataclasses.replace(self.setup.mesher.curves, stretches=rows)
        for number, mesh in self.meshes.items():
            if ((other := dataclasses.replace(mesh, curves=curves)).stretches != mesh.stretches).any():
                self.meshes[number] = part_stretched(other)


@dataclass(frozen=True)
class MeshEstimate:
    """Where c is positive, `amplification` is its size over its distance from the nearest eigenvalue."""

    budget: Budget
    report: ErrorReport
    outputs: list[OutputEstimate] = field(default_factory=list)
    amplification: float = 0.0

    def unbounded(self) -> "MeshEstimate":
        """For data with a feature that the mesh does not resolve."""
        outputs = [dataclasses.replace(each, error=math.inf) for each in self.outputs]
        return dataclasses.replace(self, budget=dataclasses.replace(self.budget, quadrature=math.inf), outputs=outputs)


class MeshSolver:
    """After the `rounds` on the user's problem, `estimate` solves two more.

    One has a source that bounds the errors of quadrature and rounding, and so by the maximum principle its solution
    bounds what they do to u. The other is the user's again, two orders lower.
    """

    def __init__(self, pool: WorkerPool[Any], setup: Setup, operator: InterfaceOperator) -> None:
        self._pool, self._setup, self._operator = pool, setup, operator
        self._share = _OUTPUT_SHARE if setup.equation.outputs else 1

    def nodal_tolerance(self, last_error: float) -> float:
        """For the rounds on a mesh, after one with this error."""
        if any(each.tolerance for each in self._setup.equation.outputs):
            last_error = 0
        return _NODAL_SHARE * self._share**2 * max(self._setup.tolerance, min(last_error, 1e300) / GAIN**2)

    def rounds(self, tolerance: float) -> Iterator[Round]:
        return self._operator.solve(Subdomain.pose_problem, tolerance, _PRECISION, _REDUCTION)

    def _solve(self, pose: Pose, take: Callable[..., float | None], tolerance: float = 0, share: float = 1) -> float:
        """Returns what `AdaptiveWorker.take` does."""
        list(self._operator.solve(pose, tolerance, share * _ESTIMATE_SHARE, _REDUCTION))
        return float(self._pool.reduce(largest, AdaptiveWorker.take, take))

    def _sum(self, method: Callable[[Subdomain], Floats]) -> Floats:
        return total(self._pool.reduce(merged_sums, AdaptiveWorker.sums, method))

    def estimate(self, tolerance: float, nodes: float) -> MeshEstimate:
        """Once rounds to this `tolerance` have left this error at the `nodes`."""
        setup, pool = self._setup, self._pool
        pool.run(AdaptiveWorker.take_problem)
        masses, (quadrature, rounding) = self._bound()
        polishes = (
            rounding > _POLISHED_FROM * self._share * setup.tolerance and rounding > 100 * _PRECISION * self._size()
        )
        if polishes:
            nodes = self._polish()
            masses, (quadrature, rounding) = self._bound()
        amplification, resonance = self._nearest_mode() if setup.amplifies else (0.0, [0.0, 0.0])
        imbalance = self._centre()
        self._solve(Subdomain.pose_check, Subdomain.take_check, tolerance, self._share)
        if polishes:
            self._polish()
        self._centre()
        report = pool.reduce(merged, AdaptiveWorker.report, pool.reduce(largest, AdaptiveWorker.compare))
        assert report is not None
        self._require_balance(*imbalance, masses.sum(), report.error)
        interpolation = pool.reduce(max, AdaptiveWorker.interpolation_error) if setup.fixed_panel_nodes else 0.0
        # Sources of one sign may miss the mode that c is nearest to, so its part is added.
        quadrature += resonance[0]
        rounding += resonance[1] + rounding_of_data(setup, report)
        budget = Budget(nodes, interpolation, report.error, quadrature, rounding)
        if not setup.equation.outputs:
            return MeshEstimate(budget, report, [], amplification)
        sums = total(pool.reduce(merged_sums, AdaptiveWorker.output_sums))
        return MeshEstimate(budget, report, estimate_outputs(setup, sums, budget, report, masses[1]), amplification)

    def _size(self) -> float:
        return float(self._pool.reduce(largest, AdaptiveWorker.take, _largest_value))

    def _bound(self) -> tuple[Floats, list[float]]:
        """The masses of the errors of quadrature and of rounding, and what each may do to u."""
        masses = self._sum(Subdomain.masses)
        bound = self._solve(Subdomain.pose_bound, Subdomain.take_bound)
        return masses, (bound * masses / max(masses.sum(), np.finfo(float).tiny)).tolist()

    def _polish(self) -> float:
        """Iterative refinement of the latest solution. Returns what may be left of its error."""
        last, goal = math.inf, _NODAL_SHARE * self._share * self._setup.tolerance
        for _ in range(_MOST_POLISHES):
            before, last = last, self._solve(Subdomain.pose_polish, Subdomain.take_polish, goal / 10)
            if last < goal or not last < before / 2:
                break
        return last

    def _nearest_mode(self) -> tuple[float, list[float]]:
        """By inverse iteration: its amplification, and how far the two kinds of masses can excite it."""
        size = 0.0
        for _ in range(_POWER_STEPS):
            size = self._solve(partial(Subdomain.pose_power, size=size), Subdomain.take_bound)
        sums = self._sum(Subdomain.mode_sums)
        return size, (size**2 * sums[1:] / (sums[0] or 1)).tolist()

    def _centre(self) -> tuple[float, float]:
        """If any constant can be added to the latest solution, make its mean zero.

        Returns by how much its data fail to balance, and how far that moves u at the anchor.
        """
        if not self._setup.layout.floats:
            return 0, 0
        integral, volume, force, moved = self._sum(Subdomain.balance)
        self._pool.run(AdaptiveWorker.shift, -integral / volume)
        return force, moved

    def _require_balance(self, force: float, moved: float, doubt: float, error: float) -> None:
        """Refuse an imbalance that neither the `doubt` in the data's integrals nor the mesh's `error` explains."""
        setup, equation = self._setup, self._setup.equation
        if (
            abs(force) <= 10 * doubt
            or not abs(moved) > _IMBALANCE * max(setup.tolerance, error)
            or setup.layout.unresolved
        ):
            return
        drifts = any(each.constant != 0 for each in equation.b) or not (
            equation.divergence_form or equation.constant_coefficients
        )
        raise InputError(
            "boundary",
            "gives only fluxes, and c is zero, so a solution needs the integral of f to equal that of the flux "
            f"out. They differ by {-force * equation.flux_unit:.4g}{', as weighted by the drift' * drifts}. "
            "Balance them, or give a Dirichlet or a Robin condition somewhere",
        )


def _largest_value(subdomain: Subdomain, _: Floats) -> float:
    return float(np.abs(subdomain.solution.values).max())
