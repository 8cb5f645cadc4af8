"""The user's outputs and the gradients at the probes, each with an estimate of its error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.budget import Budget
from pdd.decomposition.settings import Setup
from pdd.sampling.ownership import PartialSums, partial_sums
from solvers.arrays import Floats
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.fem.functionals import Contribution, contribution, integrals
from solvers.interfaces.subdomain import Subdomain
from solvers.problems.outputs import Functional

_TINY = np.finfo(float).tiny


class OutputParts:
    """A rank's part in the outputs, from its own `subdomains` once they have been compared with their checks. They
    stand at the positions from `first` on."""

    def __init__(self, setup: Setup, subdomains: Mapping[int, Subdomain], first: int) -> None:
        self._setup, self._subdomains, self._first = setup, subdomains, first
        self._parts: dict[int, list[Contribution]] = {
            number: [
                contribution(setup.equation, output, each.solved, each.errors) for output in setup.equation.outputs
            ]
            for number, each in subdomains.items()
        }

    def sums(self) -> PartialSums:
        """Row 0 is of the subdomains as a whole, and then each output has one. `estimate_outputs` names the columns."""
        equation, rows = self._setup.equation, []
        for number, subdomain in self._subdomains.items():
            errors = subdomain.errors
            volume = integrals(equation, subdomain.solution, np.ones(1)).sum() * equation.volume_unit
            whole = [
                volume,
                errors.energy.sum(),
                errors.energy @ errors.difference.factors,
                self._lost(subdomain).sum(),
            ]
            own = ([each.value, each.change, each.doubts.sum(), each.sensitivity] for each in self._parts[number])
            rows.append([whole, *own])
        return partial_sums(np.reshape(rows, (-1, 1 + len(equation.outputs), 4)), self._first)

    @staticmethod
    def _lost(subdomain: Subdomain) -> Floats:
        """The energy that the solution itself is off by in each element."""
        errors, ranges = subdomain.errors, np.ptp(subdomain.solution.values, axis=1)
        moved = subdomain.main.substructure.stiffness * errors.slack.sum(axis=0) * ranges
        return np.minimum(errors.difference.factors, 1) ** 2 * errors.energy + moved

    def weigh(self, weights: Floats) -> float:
        """Give each element its part in the errors, from the `weights` of an Estimate. Returns the largest."""
        largest = 0.0
        for number, subdomain in self._subdomains.items():
            errors = subdomain.errors
            doubts = np.array([each.doubts for each in self._parts[number]])
            errors.in_outputs = (
                weights[:, 0] @ doubts
                + weights[:, 1].sum() * errors.energy
                + weights[:, 2].sum() * self._lost(subdomain)
            )
            largest = max(largest, errors.in_outputs[errors.open].max(initial=0))
        return largest


@dataclass(frozen=True)
class OutputEstimate:
    """`floor` is the part of the `error` that refinement cannot lower. `weights` turn an element's doubts, its energy
    and its lost energy into its part of the rest."""

    output: Functional
    value: float
    error: float
    floor: float
    weights: Floats

    @property
    def excess(self) -> float:
        """The error over the tolerance, or 0 without one."""
        return self.error / self.output.tolerance if self.output.tolerance else 0.0


def estimate_outputs(
    setup: Setup, sums: Floats, budget: Budget, report: ErrorReport, rounding: float
) -> list[OutputEstimate]:
    """From the total of `OutputParts.sums`, and the mass of the `rounding`.

    The lower order's change is about its own error. The solution's is less, unless singular points dominate: so it is
    scaled by one more than the mean of the elements' factors. Parts that cannot cancel guard against a lucky change.
    """
    (volume, energy, factors, lost), found = sums[0], []
    scale, unit = 1 + factors / (energy + _TINY), setup.equation.flux_unit
    for output, (value, change, doubts, sensitivity) in zip(setup.equation.outputs, sums[1:], strict=True):
        floor = sensitivity * (budget.nodes + budget.interpolation + budget.rounding * (output.part is None))
        if output.part is None:
            doubts, of_lost = doubts + sensitivity * budget.quadrature, 0.0
        else:
            floor += unit * rounding + 1e-15 * sensitivity * report.largest_value
            of_lost = unit / (report.largest_value + _TINY)
        size, error = volume if output.mean else 1.0, scale * abs(change) + doubts + of_lost * lost + floor
        weights = np.array([1, scale * abs(change) / (energy + _TINY), of_lost]) / size
        if ends_at_jump(setup, output) or not error < math.inf:
            error = floor = math.inf
        found.append(OutputEstimate(output, float(value / size), float(error / size), float(floor / size), weights))
    return found


def ends_at_jump(setup: Setup, output: Functional) -> bool:
    """Whether it is a flux through a part that ends where the Dirichlet data jump. That is infinite."""
    edges = setup.exclusions.jump_edges
    return output.part is not None and bool(
        (output.part[edges] != output.part[setup.equation.domain.edges.following[edges]]).any()
    )


def output_warnings(setup: Setup) -> list[str]:
    found = []
    for output in setup.equation.outputs:
        if ends_at_jump(setup, output):
            found.append(
                f"the flux '{output.name}' is infinite, as its part ends where the Dirichlet data jump; the value is "
                "only that of this mesh. Leave an insulated gap between the two values"
            )
        elif len(setup.exclusions.points) and output.takes_gradient:
            found.append(
                f"'{output.name}' takes the gradient, which is infinite at a point source or a jump; an integral of "
                "its square is infinite too, whatever the value says"
            )
    return found


def gradient_errors(subdomain: Subdomain, points: Floats) -> Floats:
    """For local (n, 2) points: from the most that the check's gradient differs by in each one's element."""
    elements = subdomain.maps.locate(points).elements
    main, check = (each.function.select(elements) for each in subdomain.solved)
    reference = main.element.nodes * 0.999 + 0.001 / 3
    differences = np.linalg.norm(main.gradients(reference) - check.gradients(reference), axis=2).max(axis=1)
    errors = subdomain.errors
    rounding = 1e-13 * np.abs(main.values).max(axis=1) + errors.slack[:, elements].sum(axis=0)
    scales = np.maximum(2 * errors.difference.factors[elements], 0.5)
    return scales * differences + rounding * main.element.order**2 / subdomain.mesh.heights[elements]
