"""The sources of error, their sum, and the words for the one that limits."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pdd.decomposition.settings import Setup
from solvers.arrays import Floats
from solvers.fem.refinement import most_elements
from solvers.interfaces.subdomain import ErrorReport

_EPSILON = 2.0**-52
_BASIS_ROUNDING = {8: 400, 10: 400, 12: 2000, 14: 9000}  # by order: over twice the units of roundoff that we have seen
_MORE_ABSORPTION = "weaken that, or add absorption (c < 0)"
_ILL_CONDITIONED = 1e-6  # the share of the solution that rounding must be for the problem to be blamed


@dataclass(frozen=True)
class Budget:
    """By the maximum principle an error on the interfaces does not grow inside the subdomains, so the parts add."""

    nodes: float
    interpolation: float
    elements: float
    quadrature: float
    rounding: float

    @property
    def parts(self) -> dict[str, float]:
        return dataclasses.asdict(self)

    @property
    def total(self) -> float:
        total = sum(self.parts.values())
        return math.inf if math.isnan(total) else total

    def explain(self, setup: Setup, report: ErrorReport) -> str | None:
        """Why the tolerance was missed, and what might help. None if it was met."""
        if self.total <= setup.tolerance:
            return None
        parts, where = self.parts, setup.equation.frame.describe(report.worst)
        largest = max(parts, key=lambda name: parts[name])
        if not math.isfinite(report.largest_value):
            return f"the solution is not finite near {where}; look for data there that overflow, and rescale them"
        if not self.rounding <= _ILL_CONDITIONED * report.largest_value + rounding_of_data(setup, report):
            return f"the problem is too ill-conditioned for double precision, as {_trapping(setup)}; {_MORE_ABSORPTION}"
        if self.rounding > 0.3 * setup.tolerance and self.total < 100 * self.rounding:
            return f"double precision limits this solution to about {self.total:.0e}; ask for a larger tolerance"
        if largest == "interpolation" and setup.method.nodes_per_interface:
            return "the interfaces have too few nodes; raise method.nodes_per_interface, or leave it out"
        if largest == "quadrature":
            return (
                f"f, b, c or a flux is too rough to integrate with {most_elements(setup.order):,} elements in each "
                "subdomain; smooth its jumps, use more subdomains, or ask for a larger tolerance"
            )
        if largest == "nodes":
            return "the values at the nodes are not accurate enough; ask for a larger tolerance"
        if report.full:
            return (
                f"the mesh near {where} reached its limit of {most_elements(setup.order):,} elements in one "
                "subdomain; use more subdomains, or a larger tolerance"
            )
        return (
            f"the solution is not resolved near {where} even by the smallest elements; "
            "the boundary data may jump there, or the solution be singular"
        )


def rounding_of_data(setup: Setup, report: ErrorReport) -> float:
    """The rounding in the values themselves, in the positions at which the data are evaluated, and in the offset."""
    equation = setup.equation
    relative = _BASIS_ROUNDING[setup.order] * _EPSILON + 10 * equation.frame.resolution
    return report.largest_value * relative + 4 * _EPSILON * abs(equation.offset)


def _trapping(setup: Setup) -> str:
    """What in the problem could make it ill-conditioned."""
    equation = setup.equation
    diffusion = [*equation.a[0], *equation.a[1]]
    suspects = {
        "the boundary hardly absorbs": not equation.boundary.dirichlet.all(),
        "the drift leads away from the boundary": any(each.constant != 0 for each in equation.b),
        "the diffusion is far weaker in some places or directions": any(each.constant is None for each in diffusion)
        or equation.anisotropy > 10,
    }
    return " or ".join(cause for cause, possible in suspects.items() if possible) or "the elements are too thin"


def merged(reports: Iterable[ErrorReport | None]) -> ErrorReport:
    """Of all subdomains, from those of some. A rank that owns none reports None."""
    return ErrorReport.of_all([each for each in reports if each])


@dataclass(frozen=True)
class Outcome:
    """What a method found. `cause` says why the tolerance was missed, if it was. `details` go into the summary.

    `nodes` (n, 2) are the free nodes of the interfaces, in local coordinates, and `nodal_values` u - offset there.
    """

    rounds: list[dict[str, Any]]
    budget: Budget
    steps: int
    cause: str | None
    nodes: Floats
    nodal_values: Floats
    details: dict[str, Any] = field(default_factory=dict)
