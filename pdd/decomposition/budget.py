"""The sources of error, their sum, and the words for the one that limits."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdd.decomposition.settings import Setup
from solvers.arrays import Floats
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.fem.adaptivity.refinement import most_elements

_EPSILON = 2.0**-52
_BASIS_ROUNDING = {8: 400, 10: 400, 12: 2000, 14: 9000}  # by order: over twice the units of roundoff that we have seen
_THIN_ELEMENTS = 1e3  # the condition number below which no part of the equation is blamed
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
        if not setup.amplifies and not self.rounding <= _ILL_CONDITIONED * report.largest_value + rounding_of_data(
            setup, report
        ):
            return f"the problem is too ill-conditioned for double precision, as {_ill_conditioning(setup)}"
        if self.rounding > 0.3 * setup.tolerance and self.total < 100 * self.rounding:
            return f"double precision limits this solution to about {self.total:.0e}; ask for a larger tolerance"
        if largest == "interpolation" and setup.method.nodes_per_interface:
            return "the interfaces have too few nodes; raise method.nodes_per_interface, or leave it out"
        if largest == "quadrature" and report.full:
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
        point = report.stuck_at if report.stuck > self.total / 10 else report.worst
        if setup.equation.boundary.openings(setup.equation.domain.project(point)):
            limit = "the faces of a slit are moved apart by 4e-9 of the domain"
        elif setup.layout.slack and setup.exclusions.distance(point) > setup.exclusions.radius:
            limit = "a curved seam is traced only so closely, or u is singular there"
        else:
            limit = "u is singular there, and the smallest elements are 4e-9 of the domain"
        where = setup.equation.frame.describe(point)
        return f"the error near {where} stops at about {self.total:.0e}, as {limit}; ask for a larger tolerance"


def rounding_of_data(setup: Setup, report: ErrorReport) -> float:
    """The rounding in the values themselves, in the positions at which the data are evaluated, and in the offset."""
    equation = setup.equation
    relative = _BASIS_ROUNDING[setup.order] * _EPSILON + 10 * equation.frame.resolution
    return report.largest_value * relative + 4 * _EPSILON * abs(equation.offset)


def _ill_conditioning(setup: Setup) -> str:
    """What in the problem makes it ill-conditioned, and what to do: the largest of a few rough condition numbers."""
    equation, points = setup.equation, setup.layout.samples
    data, (edges, walls) = equation.coefficients(points, weak=True), equation.domain.sample(256)
    diffusion, numbers = np.broadcast_to((data.a11 + data.a22) / 2, len(points)), equation.boundary.of_edges[edges]
    absorbed = np.where(
        equation.boundary.dirichlet[numbers], np.inf, equation.robin(walls, numbers)[0]
    ).mean() - np.mean(data.c)
    drift = float(np.mean(np.hypot(data.b1, data.b2) / diffusion))
    with np.errstate(divide="ignore"):
        causes = {
            "the boundary hardly absorbs; add absorption, by a Robin condition or c < 0": diffusion.max()
            / abs(absorbed),
            "the drift leads away from the boundary; weaken it, or add absorption (c < 0)": math.expm1(
                min(drift / 4, 700)
            ),
            "the diffusion is far weaker in some places or directions; lessen that contrast": max(
                setup.contrast, equation.anisotropy
            ),
            "the elements are very thin; widen the thinnest layer or gap": _THIN_ELEMENTS,
        }
    return max(causes, key=lambda cause: causes[cause])


def merged(reports: Iterable[ErrorReport | None]) -> Any:
    """Of some ranks, from each one's. Ranks that own no subdomain report None."""
    found = [each for each in reports if each]
    return ErrorReport.of_all(found) if found else None


@dataclass(frozen=True)
class Outcome:
    """What a method found. `cause` says why the tolerance was missed, if it was. `details` go into the summary.

    `nodes` (n, 2) are the free nodes of the interfaces, in local coordinates, and `nodal_values` u - offset there.
    They are None if the workers hold them.
    """

    rounds: list[dict[str, Any]]
    budget: Budget
    steps: int
    cause: str | None
    nodes: Floats | None
    nodal_values: Floats | None
    details: dict[str, Any] = field(default_factory=dict)
