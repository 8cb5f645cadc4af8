"""Refusals of quantities that have no finite value, and of data that have no solution.

The estimator could not be left to find these: their corrections may shrink slowly enough to pass for convergence.

A *probe* is a point at which u is wanted. An *output* is the flux through a `part` of the boundary, or the integral of
an `integrand`. The *exclusions* are the point sources and the jumps in the Dirichlet data. *Local* coordinates are
those in which the domain has about unit size.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.expressions.expression import Expression, substitute
from solvers.problems.plane.exclusions import Exclusions
from solvers.problems.random.equation import RandomEquation
from solvers.problems.random.forms import values_at


@dataclass(frozen=True)
class RefusalPolicy:
    """The thresholds of the refusals. A value was chosen by trial unless its comment derives it."""

    # A probe within this share of the domain's size from a singular point is at that point.
    at_point: float = 1e-9
    # An integrand shows its growth at a gradient this steep. Its uy is this share of its ux, so that neither cancels.
    steep_slope: float = 1e6
    slant: float = 0.7
    # The gradient goes as 1 / r at a singular point, so its square has no integral. An integrand grows as fast as that
    # square if it grows by 4, less a margin for lower terms, when the gradient is doubled.
    quadratic_growth: float = 3.99
    # An imbalance under this share of the flows is rounding.
    balanced_within: float = 1e-9
    # An imbalance that comes from the quadrature falls to at most this share on the next level. At a jump in the data
    # the quadrature is of the first order, and gives 1/2.
    quadrature_shrinks: float = 0.6


REFUSALS = RefusalPolicy()


def refuse_infinite(random: RandomEquation, exclusions: Exclusions, probes: Floats) -> None:
    """Refuse a probe or an output that has no finite value, because of a point source or a jump in the Dirichlet data.

    `probes` (n, 2) are in the equation's local frame.
    """
    at_singular_points = np.flatnonzero(exclusions.distance(probes) < REFUSALS.at_point)
    if len(at_singular_points):
        reason = "is at a point source or at a jump in the boundary data, where u has no value"
        raise InputError(f"probes[{at_singular_points[0]}]", f"{reason}; move it, to the well's radius for example")

    equation = random.typical
    # Each jump lies between two edges of the domain, and is listed once for either.
    edges_at_jumps = np.append(exclusions.jump_edges, equation.domain.edges.following[exclusions.jump_edges])
    for output in random.outputs:
        if output.part is not None and output.part[edges_at_jumps].any():
            jumps = np.tile(exclusions.jumps, (2, 1))
            place = equation.frame.describe(jumps[output.part[edges_at_jumps]][0])
            reason = f"is infinite, as the Dirichlet data jump at {place}"
            raise InputError(output.key, f"{reason}; make them continuous there")
        if output.integrand is not None and output.takes_gradient and len(exclusions.points):
            diverges = _grows_quadratically(random, output.integrand, exclusions.points)
            if diverges.any():
                place = equation.frame.describe(exclusions.points[diverges][0])
                reason = f"is infinite, as the gradient is at {place}"
                raise InputError(output.key, f"{reason}; leave that out with where(...)")


def _grows_quadratically(random: RandomEquation, integrand: Expression, points: Floats) -> Mask:
    """Return whether an integrand grows at least as the square of a steep gradient, at each of some local points."""
    slopes = REFUSALS.steep_slope * np.array([[1.0], [2.0]])
    variables = random.typical.frame.variables(points) | {"u": np.ones(()), "ux": slopes, "uy": REFUSALS.slant * slopes}
    values = substitute(integrand, values_at(random.inputs, 1)).evaluate(variables)
    at_steep, at_twice_as_steep = np.broadcast_to(np.abs(values), (2, len(points)))
    return at_twice_as_steep > REFUSALS.quadratic_growth * at_steep


def refuse_imbalance(coarse_shares: Floats, fine_shares: Floats) -> None:
    """Refuse sources and fluxes that do not balance, in a problem that gives only fluxes.

    The arguments have the imbalance of the same samples on two successive levels, as shares of all their flows.
    """
    coarse = float(coarse_shares.max())
    fine = float(fine_shares.max())
    if fine > max(REFUSALS.balanced_within, REFUSALS.quadrature_shrinks * coarse):
        raise InputError(
            "boundary",
            "gives only fluxes, and c is zero, so every sample needs the integral of f to equal that of the flux "
            f"out. They differ by {fine:.1e} of their size. Balance them, or give a Dirichlet or a Robin condition",
        )
