"""What limits the accuracy of a solution on triangles, and the words for it.

- An element's *mass* bounds the integral of a source that would make the same error as its quadrature or rounding.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
- A *seam* is a curve along which the data change their formula.
- A *wall* is a part of the domain's boundary.
- An error is *stuck* if refinement cannot lower it.
- The equation is div(a grad u) + b . grad u + c u = f.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.decomposition.core.budget import ADVICE, OFFSET_ROUNDING, POSITION_ROUNDING, Budget, Estimate, OutputEstimate
from pdd.decomposition.plane.setup import PlaneSetup
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.fem.adaptivity.refinement import most_elements

_EPSILON = float(np.finfo(float).eps)
# By the order of the elements: over twice the most units of roundoff that their bases have been seen to lose.
_BASIS_ROUNDING = {8: 400, 10: 400, 12: 2000, 14: 9000}
_WALL_SAMPLES = 256  # along the domain's size, for the mean absorption of the walls


@dataclass(frozen=True)
class CausePolicy:
    """When each cause is named. All of these were chosen by trial."""

    # The problem is called ill-conditioned if the solve's rounding is this share of the solution.
    ill_conditioned: float = 1e-6
    # Below this condition number no part of the equation is blamed for that, but thin elements are.
    thin_elements: float = 1e3
    # c is said to be near an eigenvalue from this amplification on.
    near_eigenvalue: float = 100.0
    # The error of quadrature counts as stuck if elements that cannot be refined have this many times the others' mass.
    stuck_mass_ratio: float = 10.0
    # The place that is named is where the error is stuck, if that is this share of all; else where it is largest.
    stuck_share: float = 0.1


CAUSES = CausePolicy()


def rounding_of_data(setup: PlaneSetup, report: ErrorReport) -> float:
    """Return the rounding in the values themselves, in the places at which data are evaluated, and in the offset."""
    equation = setup.equation
    relative = _BASIS_ROUNDING[setup.order] * _EPSILON + POSITION_ROUNDING * equation.frame.resolution
    return float(report.largest_value * relative + OFFSET_ROUNDING * _EPSILON * abs(equation.offset))


def estimate_of(
    setup: PlaneSetup,
    budget: Budget,
    errors: ErrorReport,
    report: Any = None,
    outputs: Sequence[OutputEstimate] = (),
    amplification: float = 0.0,
    unresolved: Sequence[str] = (),
) -> Estimate:
    """Return the estimate for a `budget`, with what the elements' `errors` say of its limits.

    Args:
        report: What refinement will need, which goes into the estimate unchanged.
        outputs: The estimates of the user's outputs, which also go into it unchanged.
        amplification: Where c is positive, its size over its distance from the nearest eigenvalue; else 0.
        unresolved: Messages for any features of the data that no mesh follows.
    """
    warnings = []
    obstacle = None
    if amplification > CAUSES.near_eigenvalue:
        warnings.append(
            f"c is near an eigenvalue, within about {1 / amplification:.0e} of its own size, so the solution is very "
            "sensitive to the data"
        )
        obstacle = f"{warnings[-1]}; at an eigenvalue there is no solution, so move c away from it"
    elif math.isfinite(errors.largest_value) and not setup.amplifies:
        usual_rounding = CAUSES.ill_conditioned * errors.largest_value + rounding_of_data(setup, errors)
        if not budget.rounding <= usual_rounding:
            obstacle = f"the problem is too ill-conditioned for double precision, as {_ill_conditioning(setup)}"
    stuck = budget.interpolation + errors.stuck
    if errors.stuck_mass > CAUSES.stuck_mass_ratio * errors.mass:
        stuck += budget.quadrature
    return Estimate(
        budget=budget,
        largest_value=errors.largest_value,
        worst=setup.equation.frame.describe(errors.worst),
        stuck=stuck,
        outputs=outputs,
        obstacle=unresolved[0] if unresolved else obstacle,
        warnings=warnings,
        report=report,
    )


def mesh_limit(setup: PlaneSetup, errors: ErrorReport, estimate: Estimate) -> str:
    """Return what has kept meshes with these `errors` from the tolerance, and what might help."""
    parts = estimate.budget.parts
    largest = max(parts, key=lambda name: parts[name])
    most = f"{most_elements(setup.order):,} elements"
    if largest == "interpolation" and setup.request.method.nodes_per_interface:
        return "the interfaces have too few nodes; raise method.nodes_per_interface, or leave it out"
    if largest == "quadrature" and errors.full:
        return (
            f"f, b, c or a flux is too rough to integrate with {most} in each subdomain; smooth its jumps, use more "
            f"subdomains, or {ADVICE}"
        )
    if largest == "nodes":
        return f"the values at the nodes are not accurate enough; {ADVICE}"
    if errors.full:
        return (
            f"the mesh near {estimate.worst} reached its limit of {most} in one subdomain; use more subdomains, or a "
            "larger tolerance"
        )
    equation = setup.equation
    total = estimate.budget.total
    point = errors.stuck_at if errors.stuck > CAUSES.stuck_share * total else errors.worst
    if equation.boundary.openings(equation.domain.project(point)):
        limit = "the faces of a slit are moved apart by 4e-9 of the domain"
    elif setup.layout.slack and setup.exclusions.distance(point) > setup.exclusions.radius:
        limit = "a curved seam is traced only so closely, or u is singular there"
    else:
        limit = "u is singular there, and the smallest elements are 4e-9 of the domain"
    return f"the error near {equation.frame.describe(point)} stops at about {total:.0e}, as {limit}; {ADVICE}"


def _ill_conditioning(setup: PlaneSetup) -> str:
    """Return what makes the problem ill-conditioned, and what to do, by some rough condition numbers."""
    equation = setup.equation
    points = setup.layout.samples
    data = equation.coefficients(points, weak=True)
    diffusion = np.broadcast_to((data.a11 + data.a22) / 2, len(points))
    edges, wall_points = equation.domain.sample(_WALL_SAMPLES)
    conditions = equation.boundary.of_edges[edges]
    kappa, _ = equation.robin(wall_points, conditions)
    absorption = np.where(equation.boundary.dirichlet[conditions], np.inf, kappa).mean() - np.mean(data.c)
    peclet = float(np.mean(np.hypot(data.b1, data.b2) / diffusion))
    with np.errstate(divide="ignore", over="ignore"):
        by_absorption = diffusion.max() / abs(absorption)
        by_drift = np.expm1(peclet / 4)  # the odds against a walk that must go a quarter of the domain upstream
    condition_numbers = {
        "the boundary hardly absorbs; add absorption, by a Robin condition or c < 0": by_absorption,
        "the drift leads away from the boundary; weaken it, or add absorption (c < 0)": by_drift,
        "the diffusion is far weaker in some places or directions; lessen that contrast": max(
            setup.contrast, equation.anisotropy
        ),
        "the elements are very thin; widen the thinnest layer or gap": CAUSES.thin_elements,
    }
    return max(condition_numbers, key=lambda cause: condition_numbers[cause])
